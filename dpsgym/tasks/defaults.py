"""The benchmark of a bare plant, derived from its behaviour near the middle inputs."""

import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from dpsgym._support import cache
from dpsgym._support.arrays import Array, Interval
from dpsgym._support.digests import digest
from dpsgym._support.files import Json
from dpsgym.analysis.linear import Linearisation, linearise
from dpsgym.analysis.steady import SteadySolver, within_bounds
from dpsgym.discretise.sections import whole_fields
from dpsgym.model import Plant
from dpsgym.model.symbols import norm
from dpsgym.tasks.benchmark import INPUT_FRACTION, Benchmark
from dpsgym.tasks.sensors import evenly_spaced
from dpsgym.tasks.settling_time import typical_settling_time
from dpsgym.tasks.starts import Steady

SAMPLES_TO_SETTLE = 25
SENSORS_PER_FIELD = 5
# If no parameter has a spread, each gets this fraction of its value as one.
DEFAULT_SPREAD = 0.05
# The setpoints of `robust` span this fraction of those of `track`, to leave room for mismatch.
ROBUST_FRACTION = 0.6
# An unstable branch of steady states soon turns back, and stabilising it takes most of the inputs'
# range. Its setpoints therefore stay this many times nearer.
_UNSTABLE_NARROWING = 3.0
# Starts whose fields would lie this many half-ranges from the middle are drawn nearer.
_FARTHEST_START = 5


@functools.lru_cache(maxsize=64)
def default_benchmark(name: str, plant: Plant) -> Benchmark:
    """Return a benchmark for a plant that was declared without one.

    Each field gets five sensors and each lumped state one. The setpoints are those that moderate
    inputs can reach. An output that is a norm is instead to be brought toward 0, from the steady
    state of a random input.
    """
    if not any(parameter.spread for parameter in plant.parameters):
        spreads = {entry.name: DEFAULT_SPREAD * abs(entry.value) for entry in plant.parameters}
        plant = plant.with_spreads(spreads)
    file_name = f"defaults-{digest(repr(plant.structure))}.choice"
    derived = cache.remembered(file_name, plant, lambda: _derived_arguments(plant))
    return Benchmark(name, plant, sensors=_default_sensors(plant), **derived)


def _derived_arguments(plant: Plant) -> Json:
    """Return the arguments of `Benchmark` that follow from the plant's behaviour."""
    solver = SteadySolver(plant)
    model = linearise(plant, within_bounds(plant, solver.near_middle()))
    sample_time = typical_settling_time(plant, model) / SAMPLES_TO_SETTLE
    sample_time = _round(sample_time, sample_time)

    # An output is either a norm or "signed", which means that it can pass its setpoint.
    names = plant.output_names
    signed = [k for k, output in enumerate(plant.outputs) if not isinstance(output, norm)]
    norms = [output for k, output in enumerate(names) if k not in signed]

    setpoints: dict[str, Interval | float] = dict.fromkeys(norms, 0.0)
    robust_setpoints = {}
    if signed:
        for k, span in zip(signed, _setpoint_ranges(solver, model, signed), strict=True):
            half_width = np.ptp(span) / 2
            setpoints[names[k]] = _rounded_interval(span.mean(), half_width)
            robust_setpoints[names[k]] = _rounded_interval(
                span.mean(), ROBUST_FRACTION * half_width
            )

    start = None
    output_ranges = {}
    if norms:
        start_inputs = _start_inputs(plant, model)
        start = Steady(inputs=start_inputs)
        output_ranges = _norm_ranges(solver, start_inputs, norms)

    return {
        "sample_time": sample_time,
        "settling_time": round(SAMPLES_TO_SETTLE * sample_time, 12),
        "setpoints": setpoints,
        "robust_setpoints": robust_setpoints,
        "output_ranges": output_ranges,
        "unmeasured": norms,
        "start": start,
        "operate": {"start": None} if signed and norms else {},
    }


def _round(value: float, size: float) -> float:
    """Round to two digits of `size`, so that the benchmark is the same on every machine."""
    decimals = 1 - math.floor(math.log10(size))
    return round(float(value), decimals) + 0.0  # Adding 0 turns -0.0 into 0.0.


def _rounded_interval(middle: float, half_width: float) -> Interval:
    return _round(middle - half_width, half_width), _round(middle + half_width, half_width)


def _default_sensors(plant: Plant) -> dict[str, Sequence[float] | bool]:
    sensors: dict[str, Sequence[float] | bool] = {}
    for name in whole_fields(plant):
        row = plant.rows_of(name)[0]  # which is the centre of a field that varies across
        field = plant.fields[row]
        if field.is_lumped:
            sensors[field.name] = True
        else:
            backward = plant.terms[row].direction < 0
            length = plant.length_of(row)
            sensors[field.name] = evenly_spaced(SENSORS_PER_FIELD, length, backward=backward)
    return sensors


def _steady_moves(plant: Plant, model: Linearisation) -> Array:
    """Return changes (dz, du) that lead from the model's steady state to others within reach.

    Each is a column that solves A dz + B du = 0, so the shape is (states + inputs, inputs).
    """
    state_count = len(model.A)
    spreads = plant.field_spreads.repeat(model.grid.intervals + 1)
    # This matrix takes a move to the change of the flat profile, in half-ranges.
    to_profile = np.hstack([model.profile_from_states, model.profile_from_inputs])
    to_profile = to_profile / spreads[:, None]

    if model.integrators:
        # A is singular, so the moves come from the null space of the scaled [A B].
        scales = np.append(spreads[model.state_entries] * state_count**0.5, plant.input_spreads)
        _, _, right_vectors = np.linalg.svd(np.hstack([model.A, model.B]) * scales)
        moves = right_vectors[state_count:].T * scales[:, None]
        input_changes = moves[state_count:] / plant.input_spreads[:, None]
        sizes = np.abs(np.vstack([to_profile @ moves, input_changes]))
        return INPUT_FRACTION * moves / sizes.sum(axis=1).max()

    moves = np.vstack([-np.linalg.solve(model.A, model.B), np.eye(len(plant.inputs))])
    moves *= INPUT_FRACTION * plant.input_spreads
    if model.growth_rate > 0:
        farthest = np.abs(to_profile @ moves).sum(axis=1).max()
        moves /= _UNSTABLE_NARROWING * max(1.0, farthest)
    return moves


def _setpoint_ranges(solver: SteadySolver, model: Linearisation, signed: list[int]) -> Array:
    """Return ranges of setpoints that need no more than `INPUT_FRACTION` of any input's range.

    There is a row (low, high) for each output whose index is in `signed`.
    """
    plant = solver.model.plant
    steady = model.steady
    moves = _steady_moves(plant, model)
    gains = np.hstack([model.C, model.D])[signed] @ moves
    half_widths = np.abs(gains).sum(axis=1)
    if (half_widths <= 1e-9 * np.abs(steady.outputs[signed])).any():
        raise ValueError("The inputs do not move an output's steady value. Declare a Benchmark.")

    if len(plant.inputs) == 1 and not model.integrators:
        # One input's true steady states can be followed. Each solve starts from the last.
        input_move = moves[-1]
        outputs = [
            solver.for_inputs(steady.inputs + fraction * input_move).outputs
            for fraction in (-0.5, -1, 0, 0.5, 1)
        ]
        return np.array([np.min(outputs, axis=0), np.max(outputs, axis=0)]).T[signed]

    # Shrink the box of setpoints until none of its corners needs more than one whole move.
    half_widths /= np.abs(np.linalg.pinv(gains / half_widths[:, None])).sum(axis=1).max()
    return steady.outputs[signed, None] + np.outer(half_widths, [-1, 1])


def _start_inputs(plant: Plant, model: Linearisation) -> dict[str, Interval]:
    """Return the range of each input whose steady states the episodes start from.

    The ranges are narrower than usual if the usual ones would take the fields far out of theirs.
    """
    if model.integrators:
        raise ValueError(
            "The plant integrates and an output is a norm. Declare a Benchmark, with a start."
        )
    through_states = model.profile_from_states @ np.linalg.solve(model.A, model.B)
    gains = model.profile_from_inputs - through_states
    reaches = (np.abs(gains) @ plant.input_spreads).reshape(len(plant.fields), -1)
    farthest = float((reaches / plant.field_spreads).max())  # in half-ranges, at full inputs
    fraction = INPUT_FRACTION if INPUT_FRACTION * farthest < _FARTHEST_START else 1 / farthest
    return {
        entry.name: _rounded_interval(entry.value, fraction * entry.spread)
        for entry in plant.inputs
    }


def _norm_ranges(
    solver: SteadySolver, start_inputs: Mapping[str, Interval], norms: Sequence[str]
) -> dict[str, Interval]:
    """Return a range about 0 for each norm, which reaches its value at the extreme starts."""
    names = solver.model.plant.output_names
    lowest, highest = np.array(list(start_inputs.values())).T
    at_lowest = solver.for_inputs(lowest).outputs
    at_highest = solver.for_inputs(highest).outputs
    return {
        name: _rounded_interval(0, max(at_lowest[k], at_highest[k]))
        for k, name in enumerate(names)
        if name in norms
    }
