"""Sensors, timing and setpoints for a bare plant, from its behaviour at the middle inputs."""

import functools
import math

import numpy as np
import scipy.linalg

from dpsgym.analysis.linear import Linearisation, linearise
from dpsgym.analysis.steady import SteadySolver
from dpsgym.arrays import Array, Interval
from dpsgym.model import Plant
from dpsgym.model.symbols import norm
from dpsgym.scenarios.benchmark import Benchmark
from dpsgym.scenarios.sensors import evenly_spaced
from dpsgym.scenarios.starts import Steady

SAMPLES_TO_SETTLE = 25
DEFAULT_SPREAD = 0.05  # of each parameter's value, if none has a spread of its own
INPUT_FRACTION = 0.6  # of the inputs' ranges that the setpoints may need


def _round(value: float, size: float) -> float:
    """To two digits of `size`, so that the benchmark is the same on every machine."""
    return round(float(value), 1 - math.floor(math.log10(size))) + 0.0


def _settling_time(model: Linearisation) -> float:
    """When a step's effect on the profiles stays within 5 %, or else four times to grow by e."""
    slowest = model.eigenvalues[0].real
    if abs(slowest) < 1e-12 * np.abs(model.eigenvalues).max():
        raise ValueError("The plant integrates, so it has no time to settle. Declare a Benchmark.")
    if slowest > 0:
        return 4 / slowest
    distance, step = np.linalg.solve(model.A, model.B), -0.002 / slowest
    first, time = np.linalg.norm(distance), 0.0
    # In steps that double, since transport takes longer than its eigenvalues say.
    for _ in range(14):
        transition, step = scipy.linalg.expm(model.A * step), step * 2
        for _ in range(25):
            distance, time = transition @ distance, time + step / 2
            if np.linalg.norm(distance) < 0.05 * first:
                return 1.5 * time
    return time


def _setpoint_ranges(solver: SteadySolver, model: Linearisation, signed: list[int]) -> Array:
    """Low and high setpoints (columns) that need no more than `INPUT_FRACTION` of any input."""
    plant, steady = solver.model.plant, model.steady
    reach = INPUT_FRACTION * plant.input_spreads
    states = -np.linalg.solve(model.A, model.B)
    if model.eigenvalues[0].real > 0:
        # An unstable branch soon turns back, and stabilising it takes most of the inputs' range.
        profiles = model.profile_from_states @ states + model.profile_from_inputs
        reach /= max(3.0, 3 * (np.abs(profiles) @ reach / solver.model.scales).max())
    gains = (model.D + model.C @ states)[signed] * reach
    widths = np.abs(gains).sum(axis=1)
    if (widths < 1e-9 * (np.abs(steady.outputs[signed]) + 1e-3)).any():
        raise ValueError("The inputs do not move an output's steady value. Declare a Benchmark.")
    if len(plant.inputs) == 1:
        walk = [solver.for_inputs(steady.inputs + s * reach).outputs for s in (-0.5, -1, 0, 0.5, 1)]
        return np.array([np.min(walk, axis=0), np.max(walk, axis=0)]).T[signed]
    widths /= (np.abs(np.linalg.pinv(gains)) @ widths).max()
    return steady.outputs[signed, None] + np.outer(widths, [-1, 1])


def _interval(middle: float, half: float) -> Interval:
    return _round(middle - half, half), _round(middle + half, half)


@functools.lru_cache(maxsize=64)
def default_benchmark(name: str, plant: Plant) -> Benchmark:
    """Five sensors a field, and setpoints that the middle of the inputs' ranges can reach.

    An output that is a norm is brought toward 0 from the steady state of a random input.
    """
    if not any(parameter.spread for parameter in plant.parameters):
        plant = plant.with_spreads(
            {p.name: DEFAULT_SPREAD * abs(p.value) for p in plant.parameters}
        )
    solver = SteadySolver(plant)
    model = linearise(plant, solver.for_inputs(plant.bounds.mean(axis=0)))
    sample_time = _settling_time(model) / SAMPLES_TO_SETTLE
    sample_time = _round(sample_time, sample_time)
    names = plant.output_names
    signed = [k for k, output in enumerate(plant.outputs) if not isinstance(output, norm)]
    norms = [output for k, output in enumerate(names) if k not in signed]
    spans = _setpoint_ranges(solver, model, signed) if signed else np.empty((0, 2))
    halves = {
        names[k]: (span.mean(), np.ptp(span) / 2) for k, span in zip(signed, spans, strict=True)
    }
    starts = {u.name: _interval(u.value, INPUT_FRACTION * u.spread) for u in plant.inputs}
    corners = [
        solver.for_inputs(corner).outputs for corner in np.array(list(starts.values())).T if norms
    ]
    return Benchmark(
        name,
        plant,
        sample_time=sample_time,
        settling_time=round(SAMPLES_TO_SETTLE * sample_time, 12),
        sensors={
            field: evenly_spaced(5, plant.length, backward=term.direction < 0)
            for field, term in zip(plant.field_names, plant.terms, strict=True)
        },
        setpoints={
            **dict.fromkeys(norms, 0.0),
            **{n: _interval(*half) for n, half in halves.items()},
        },
        robust_setpoints={n: _interval(middle, 0.6 * half) for n, (middle, half) in halves.items()},
        output_ranges={n: _interval(0, max(c[names.index(n)] for c in corners)) for n in norms},
        unmeasured=norms,
        start=Steady(inputs=starts) if norms else None,
    )
