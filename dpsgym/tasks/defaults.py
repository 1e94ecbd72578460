"""Sensors, timing and setpoints for a bare plant, from its behaviour near the middle inputs."""

import contextlib
import functools
import math

import numpy as np
import scipy.linalg

from dpsgym._support.arrays import Array, Interval
from dpsgym.analysis.linear import Linearisation, linearise
from dpsgym.analysis.steady import NoSteadyState, SteadySolver, within_bounds
from dpsgym.discretise.flows import pure_delay
from dpsgym.discretise.grids import ChebyshevGrid
from dpsgym.model import Plant
from dpsgym.model.symbols import norm
from dpsgym.tasks.benchmark import INPUT_FRACTION, Benchmark
from dpsgym.tasks.sensors import evenly_spaced
from dpsgym.tasks.starts import Steady

SAMPLES_TO_SETTLE = 25
DEFAULT_SPREAD = 0.05  # of each parameter's value, if none has a spread of its own


def _round(value: float, size: float) -> float:
    """To two digits of `size`, so that the benchmark is the same on every machine."""
    return round(float(value), 1 - math.floor(math.log10(size))) + 0.0


def _weights(plant: Plant, model: Linearisation) -> Array:
    """Of the states in a distance. On cells, a lumped state counts as much as a whole field."""
    if isinstance(model.grid, ChebyshevGrid):
        return np.ones((len(model.A), 1))
    rows = model.state_entries // (model.grid.intervals + 1)
    return 1 / np.sqrt(np.bincount(rows)[rows, None]) / plant.field_spreads[rows]


def _decay_time(a: Array, b: Array, weights: Array) -> float:
    """1.5 times as long as a step's effect on the profiles takes to come within 5 %."""
    distance = np.linalg.solve(a, b)
    step = -0.002 / np.linalg.eigvals(a).real.max()
    first = np.linalg.norm(weights * distance)
    time = 0.0
    # In steps that double, since transport takes longer than its eigenvalues say.
    for _ in range(14):
        transition = scipy.linalg.expm(a * step)
        step = step * 2
        for _ in range(25):
            distance = transition @ distance
            time = time + step / 2
            if np.linalg.norm(weights * distance) < 0.05 * first:
                return 1.5 * time
    return time


def _crossing_time(plant: Plant, model: Linearisation) -> float:
    """In which the inputs at their bounds take an integrating plant through its whole range."""
    left, _, right = np.linalg.svd(model.A)
    left = left[:, -model.integrators :].T
    right = right[-model.integrators :].T
    rates = model.profile_from_states @ right @ np.linalg.solve(left @ right, left @ model.B)
    fastest = (np.abs(rates) @ plant.input_spreads).reshape(
        len(plant.fields), -1
    ) / plant.field_spreads
    if not fastest.max() > 1e-8 * np.abs(model.eigenvalues[-1]):
        raise ValueError(
            "The plant keeps something that no input can change, so its steady states depend on "
            "its start. Declare a Benchmark, with that start."
        )
    return 2 / float(fastest.max())


def _settling_time(plant: Plant, model: Linearisation) -> float:
    """By the rule for its kind of plant, and always well over its dead time."""
    values = model.eigenvalues
    slowest = values[np.argsort(np.abs(values))[min(model.integrators, len(values) - 1)]]
    period = 2 * np.pi / abs(slowest)
    if model.growth_rate > 1e-3 * abs(slowest):
        time = 4 / model.growth_rate
    elif model.integrators:
        time = max(_crossing_time(plant, model), period)
    elif model.growth_rate < -1e-3 * abs(slowest):
        time = _decay_time(model.A, model.B, _weights(plant, model))
    else:  # a wave that only a controller damps
        time = 2 * period
    return time if time > (delay := pure_delay(plant)) else 1.5 * delay


def _usual_settling_time(plant: Plant, model: Linearisation) -> float:
    """That at the middle inputs, unless the plant is far slower there than to either side, as it
    is where a flow that reverses stands still."""
    middle = _settling_time(plant, model)
    others = []
    for side in (-1, 1) if model.growth_rate < 0 else ():
        with contextlib.suppress(NoSteadyState):
            inputs = model.steady.inputs + side * INPUT_FRACTION * plant.input_spreads
            aside = linearise(plant, SteadySolver(plant).for_inputs(inputs))
            others.append(_settling_time(plant, aside))
    return max(others) if len(others) == 2 and middle > 3 * max(others) else middle


def _steady_moves(plant: Plant, model: Linearisation) -> Array:
    """Changes of the states and inputs (rows) from one steady state to others that are in reach."""
    count = len(model.A)
    spreads = plant.field_spreads.repeat(model.grid.intervals + 1)
    profiles = np.hstack([model.profile_from_states, model.profile_from_inputs]) / spreads[:, None]
    if model.integrators:
        scales = np.append(spreads[model.state_entries] * count**0.5, plant.input_spreads)
        moves = np.linalg.svd(np.hstack([model.A, model.B]) * scales)[2][count:].T * scales[:, None]
        sizes = np.abs(np.vstack([profiles @ moves, moves[count:] / plant.input_spreads[:, None]]))
        return INPUT_FRACTION * moves / sizes.sum(axis=1).max()
    moves = np.vstack([-np.linalg.solve(model.A, model.B), np.eye(len(plant.inputs))])
    moves *= INPUT_FRACTION * plant.input_spreads
    if model.growth_rate > 0:
        # An unstable branch soon turns back, and stabilising it takes most of the inputs' range.
        moves /= max(3.0, 3 * np.abs(profiles @ moves).sum(axis=1).max())
    return moves


def _setpoint_ranges(solver: SteadySolver, model: Linearisation, signed: list[int]) -> Array:
    """Low and high setpoints (columns) that need no more than `INPUT_FRACTION` of any input."""
    plant = solver.model.plant
    steady = model.steady
    moves = _steady_moves(plant, model)
    gains = np.hstack([model.C, model.D])[signed] @ moves
    widths = np.abs(gains).sum(axis=1)
    if (widths <= 1e-9 * np.abs(steady.outputs[signed])).any():
        raise ValueError("The inputs do not move an output's steady value. Declare a Benchmark.")
    if len(plant.inputs) == 1 and not model.integrators:
        walk = [
            solver.for_inputs(steady.inputs + s * moves[-1]).outputs for s in (-0.5, -1, 0, 0.5, 1)
        ]
        return np.array([np.min(walk, axis=0), np.max(walk, axis=0)]).T[signed]
    widths /= np.abs(np.linalg.pinv(gains / widths[:, None])).sum(axis=1).max()
    return steady.outputs[signed, None] + np.outer(widths, [-1, 1])


def _start_fraction(plant: Plant, model: Linearisation) -> float:
    """Of the inputs' ranges. Less than usual if that would take the fields far out of theirs."""
    moves = model.profile_from_inputs - model.profile_from_states @ np.linalg.solve(
        model.A, model.B
    )
    reaches = (np.abs(moves) @ plant.input_spreads).reshape(len(plant.fields), -1)
    farthest = float((reaches / plant.field_spreads).max())
    return INPUT_FRACTION if INPUT_FRACTION * farthest < 5 else 1 / farthest


def _interval(middle: float, half: float) -> Interval:
    return _round(middle - half, half), _round(middle + half, half)


@functools.lru_cache(maxsize=64)
def default_benchmark(name: str, plant: Plant) -> Benchmark:
    """Five sensors a field and one a lumped state, and setpoints that middling inputs can reach.

    An output that is a norm is brought toward 0 from the steady state of a random input.
    """
    if not any(parameter.spread for parameter in plant.parameters):
        plant = plant.with_spreads(
            {p.name: DEFAULT_SPREAD * abs(p.value) for p in plant.parameters}
        )
    solver = SteadySolver(plant)
    model = linearise(plant, within_bounds(plant, solver.near_middle()))
    sample_time = _usual_settling_time(plant, model) / SAMPLES_TO_SETTLE
    sample_time = _round(sample_time, sample_time)
    names = plant.output_names
    signed = [k for k, output in enumerate(plant.outputs) if not isinstance(output, norm)]
    norms = [output for k, output in enumerate(names) if k not in signed]
    spans = _setpoint_ranges(solver, model, signed) if signed else np.empty((0, 2))
    halves = {
        names[k]: (span.mean(), np.ptp(span) / 2) for k, span in zip(signed, spans, strict=True)
    }
    if norms and model.integrators:
        raise ValueError(
            "The plant integrates and an output is a norm. Declare a Benchmark, with a start."
        )
    fraction = _start_fraction(plant, model) if norms else INPUT_FRACTION
    starts = {u.name: _interval(u.value, fraction * u.spread) for u in plant.inputs}
    corners = [
        solver.for_inputs(corner).outputs for corner in np.array(list(starts.values())).T if norms
    ]
    return Benchmark(
        name,
        plant,
        sample_time=sample_time,
        settling_time=round(SAMPLES_TO_SETTLE * sample_time, 12),
        sensors={
            field.name: field.is_lumped
            or evenly_spaced(5, plant.length, backward=term.direction < 0)
            for field, term in zip(plant.fields, plant.terms, strict=True)
        },
        setpoints={
            **dict.fromkeys(norms, 0.0),
            **{n: _interval(*half) for n, half in halves.items()},
        },
        robust_setpoints={n: _interval(middle, 0.6 * half) for n, (middle, half) in halves.items()},
        output_ranges={n: _interval(0, max(c[names.index(n)] for c in corners)) for n in norms},
        unmeasured=norms,
        start=Steady(inputs=starts) if norms else None,
        operate={"start": None} if signed and norms else {},
    )
