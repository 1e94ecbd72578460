"""The error of a resolution, measured against one that is twice as fine.

Both resolutions simulate the same trial, in which the inputs step from bound to bound.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from dpsgym._support.arrays import Array, Mask
from dpsgym.discretise.flows import carries_jumps
from dpsgym.discretise.fourier import active_waves
from dpsgym.discretise.grids import Grid, grid_change
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.discretise.scheme import Discretisation
from dpsgym.discretise.schemes import default_grid, discretise
from dpsgym.discretise.sections import centre_weights, mean_weights, row_change
from dpsgym.discretise.volumes import breaks_of
from dpsgym.model import Plant

# The errors that are accepted, as fractions of the response's range.
RMS_LIMIT = 0.002
PEAK_LIMIT = 0.01

QUARTERS = 4  # parts of a sample, at which the fine solution is watched for jumps
FARTHEST = 30.0  # half-ranges from a field's middle, past which a plant that settles has failed

# These are counted in samples.
SHORTEST_HOLD = 25
LONGEST_HOLD = 50  # a slower plant gets longer samples instead
PERIODIC_HOLD = 10  # short, since a periodic plant may be chaotic
LONGEST_SETTLING = 4096

# A plant has settled when its latest movement is this fraction of its whole movement.
SETTLED_FRACTION = 0.02
COMPARED_POSITIONS = 6  # evenly spaced, at which the fields are compared
MOST_COMPARED_BREAKS = 8


class SampleStepper(Protocol):
    """A back end's simulator of one discretisation."""

    @property
    def operations(self) -> float:
        """The floating-point operations in one sample."""

    def step(self, state: Array, values: Array, steps: int = 1) -> Array:
        """Return the flat state `steps` samples later, under constant `Plant.values`."""


Backend: TypeAlias = Callable[[Discretisation], SampleStepper]


class Discrepancy(NamedTuple):
    """The RMS and the peak difference of two responses, as fractions of the response's range."""

    rms: float
    peak: float

    @property
    def size(self) -> float:
        """The larger of the two relative to its limit, so that up to 1 is accepted."""
        return max(self.rms / RMS_LIMIT, self.peak / PEAK_LIMIT)


class Trial(NamedTuple):
    """The step test on which two resolutions are compared.

    Attributes:
        sample_time: the length of a sample, which may be longer than the task's.
        hold: the number of samples for which each level of the inputs is held.
        start: a grid and the starting profiles on it, or None for a flat start.
        settles: whether the plant comes to rest at both bounds of its inputs.
    """

    sample_time: float
    hold: int = SHORTEST_HOLD
    start: tuple[Grid, Array] | None = None
    settles: bool = False


def _near_jumps(signals: Array, scales: Array) -> Mask:
    """Return whether each signal jumps within a quarter of a sample of each sample.

    No grid can say on which side of a jump such a sample lies. `signals` has a row for the start
    and for each quarter of a sample. The result has the shape (1 + samples, signals).
    """
    padded = np.pad(signals, [(2, 2), (0, 0)], "reflect", reflect_type="odd")
    changes = np.abs(np.diff(padded, axis=0))

    def change_in_quarter(offset: int) -> Array:
        """The offset 0 is the quarter that begins at a sample, and -1 the one that ends there."""
        first = offset + 2
        return changes[first : first + len(signals) : QUARTERS]

    adjacent = change_in_quarter(-1) + change_in_quarter(0)
    further = change_in_quarter(-2) + change_in_quarter(1)
    return adjacent > 1.5 * further + PEAK_LIMIT * scales


def error_between(
    actual: Array, expected: Array, scales: Array, exempt: Mask | bool = False
) -> Discrepancy:
    """Return the largest RMS and peak error of any signal, each divided by the signal's scale.

    The responses have the shape (samples, signals). Entries that are `exempt` count as exact. The
    error is infinite if there are no samples, or if one is not finite.
    """
    errors = np.where(exempt, 0.0, (actual - expected) / np.maximum(scales, 1e-300))
    if not errors.size or not np.isfinite(errors).all():
        return Discrepancy(math.inf, math.inf)
    rms = np.sqrt((errors**2).mean(axis=0)).max()
    peak = np.abs(errors).max()
    return Discrepancy(float(rms), float(peak))


def _parameter_corners(plant: Plant) -> list[Array]:
    """Return the nominal `Plant.values`, then up to four corners of the parameters' ranges."""
    uncertain = [parameter for parameter in plant.parameters if parameter.spread]
    # Each pair has the end of the range for the even-numbered parameters, and for the odd ones.
    patterns = [(0, 0), (1, 1), (0, 1), (1, 0)]
    corners = [plant.values()]
    for ends in patterns[: 2 * len(uncertain)]:
        corner = {entry.name: entry.span[ends[k % 2]] for k, entry in enumerate(uncertain)}
        corners.append(plant.values(parameters=corner))
    return corners


def _deviations(plant: Plant, profiles: Array) -> Array:
    """Return each node's deviation from the middle of its field's range, in half-ranges."""
    return (profiles - [[field.value] for field in plant.fields]) / plant.field_spreads


def _has_failed(plant: Plant, profiles: Array) -> bool:
    """Return whether any node is NaN, or is `FARTHEST` or more from its field's middle."""
    return not np.abs(_deviations(plant, profiles)).max() < FARTHEST


def _simulate(plant: Plant, simulator: SampleStepper, start: Array, values: Array) -> Array:
    """Return the profiles after each row of `values`. Those after a failure are NaN."""
    states = np.full((len(values), *start.shape), np.nan)
    state = start.ravel()
    for sample, held_values in enumerate(values):
        state = simulator.step(state, held_values)
        states[sample] = state.reshape(start.shape)
        if _has_failed(plant, states[sample]):
            break
    return states


def _safe_flat_start(model: Discretisation, simulator: SampleStepper) -> Array:
    """Return the first flat start from which the plant survives a sample, or else the middle."""
    plant = model.plant
    starts = Pointwise(plant, model.grid).flat_starts()
    one_sample = plant.values()[None]
    for start in starts:
        if not _has_failed(plant, _simulate(plant, simulator, start, one_sample)):
            return start
    return starts[0]


def random_waves(plant: Plant, grid: Grid, count: int, generator: np.random.Generator) -> Array:
    """Return sums of the `count` longest waves with random phases, shaped (fields, nodes).

    Each row has no mean, and peaks at its field's half-range. A lumped state's row is 0.
    """
    angles = 2 * np.pi / grid.length * np.outer(np.arange(1, count + 1), grid.nodes)
    phases = generator.uniform(0, 2 * np.pi, (len(plant.fields), count, 1))
    waves = np.cos(angles + phases).sum(axis=1)
    is_distributed = np.array([[not field.is_lumped] for field in plant.fields])
    return is_distributed * plant.field_spreads * waves / np.abs(waves).max(axis=1, keepdims=True)


def _periodic_trial(plant: Plant, sample_time: float) -> Trial:
    """Return a trial that starts from random waves.

    A periodic plant's own waves decide its resolution, and the inputs may excite none of them
    from a flat start.
    """
    grid = default_grid(plant)
    count = min(active_waves(plant), grid.intervals // 2)
    waves = random_waves(plant, grid, count, np.random.default_rng(0))
    start = Pointwise(plant, grid).typical() + waves
    return Trial(sample_time, PERIODIC_HOLD, (grid, start))


def _settle(
    plant: Plant, simulator: SampleStepper, start: Array, inputs: Array
) -> tuple[Array, int] | None:
    """Return the profiles at rest under `inputs`, and the samples that it took to get there.

    The result is None if the plant fails or does not come to rest.
    """
    state = start
    samples = 0
    stride = 8  # it grows with the time so far, so that a slow drift is not taken for rest
    while True:
        previous = state
        state = simulator.step(state.ravel(), plant.values(inputs), stride).reshape(state.shape)
        samples += stride
        stride = max(stride, samples // 2)
        if _has_failed(plant, state) or samples > LONGEST_SETTLING:
            return None
        whole_movement = np.abs((state - start) / plant.field_spreads).max()
        latest_movement = np.abs((state - previous) / plant.field_spreads).max()
        if latest_movement <= SETTLED_FRACTION * whole_movement + 1e-9:
            return state, samples


def trial_for(plant: Plant, sample_time: float, backend: Backend) -> Trial | None:
    """Return a trial that starts from rest at the inputs' lower bounds.

    The result is None unless the plant comes to rest at both bounds. A periodic plant need not,
    since its trial starts from random waves.
    """
    if plant.periodic:
        return _periodic_trial(plant, sample_time)
    model = discretise(plant, sample_time, 1, _parameter_corners(plant))
    simulator = backend(model)
    state = _safe_flat_start(model, simulator)
    low, high = plant.bounds
    needed_hold = SHORTEST_HOLD
    for inputs in (high, low):
        settled = _settle(plant, simulator, state, inputs)
        if settled is None:
            return None
        state, samples = settled
        needed_hold = max(needed_hold, samples // 2)
    hold = min(needed_hold, LONGEST_HOLD)
    return Trial(sample_time * needed_hold / hold, hold, (model.grid, state), settles=True)


def _runs(plant: Plant, hold: int) -> Iterator[Array]:
    """Yield the `Plant.values` of each run, with the shape (2 * hold, values).

    In a run each input is held at one bound and then at the other. There is a run for each corner
    of the parameters, and there are at least two. The inputs move together in even runs, and
    neighbouring inputs move against each other in odd ones.
    """
    input_count = len(plant.inputs)
    low, high = plant.bounds
    corners = _parameter_corners(plant)
    if len(corners) == 1:
        corners *= 2
    for run, values in enumerate(corners):
        if run % 2 == 0:
            starts_high = np.full(input_count, True)
        elif run == 1 and input_count == 1:
            starts_high = np.array([False])  # or else a lone input would always start high
        else:
            starts_high = np.arange(input_count) % 2 == 0
        levels = np.tile(values, (2, 1))
        levels[:, :input_count] = np.where([starts_high, ~starts_high], high, low)
        yield levels.repeat(hold, axis=0)


def _signals(model: Discretisation, states: Array, values: Array) -> tuple[Array, Array]:
    """Return the signals that are compared, shaped (samples, signals), and the scale of each.

    They are the outputs, and each field at some positions. A scale is the signal's range, with a
    floor for a signal that hardly moves.
    """
    plant = model.plant
    positions = [
        *np.linspace(0, plant.length, COMPARED_POSITIONS),
        *breaks_of(plant)[:MOST_COMPARED_BREAKS],
    ]
    fields = states @ model.grid.interpolation(positions).T
    spreads = plant.field_spreads[:, 0]
    if plant.sections:  # These signals are the same ones at any number of points across.
        summary = np.vstack([centre_weights(plant), mean_weights(plant)])
        fields = summary @ fields
        spreads = summary @ spreads
    outputs = Pointwise(plant, model.grid).outputs(states, values)
    field_scales = np.maximum(np.ptp(fields, axis=(0, 2)), 0.2 * spreads)
    output_scales = np.maximum(np.ptp(outputs, axis=0), 1e-3 * np.abs(outputs).max(axis=0))
    signals = np.hstack([outputs, fields.reshape(len(states), -1)])
    scales = np.append(output_scales, field_scales.repeat(len(positions)))
    return signals, scales


def _usable_count(model: Discretisation, states: Array, values: Array, settles: bool) -> int:
    """Count the states well before a runaway, or before an unsettled plant leaves its ranges."""
    plant = model.plant
    pointwise = Pointwise(plant, model.grid)
    deviations = _deviations(plant, states)
    is_usable = np.abs(deviations).max(axis=(1, 2)) < FARTHEST
    is_usable &= np.isfinite(pointwise.outputs(states, values)).all(axis=1)
    if plant.limits:
        is_usable &= [
            not pointwise.has_run_away(state, held_values)
            for state, held_values in zip(states, values, strict=True)
        ]
    if not settles:
        # Each field's mean must stay within 1.5 half-ranges of its middle.
        integrals = deviations @ model.grid.quadrature()
        is_usable &= np.abs(integrals).max(axis=1) < 1.5 * plant.length
    if is_usable.all():
        return len(states)
    first_unusable = is_usable.argmin()
    return int(0.8 * first_unusable)


class Refinement:
    """A comparison of a plant at its resolution with twice as many intervals and steps.

    Args:
        finer_across: the plant at more points across, if the comparison is to be with that. Both
            then have the same intervals and steps.

    Attributes:
        coarse, fine: the two discretisations.
        parts: how many samples of `fine` make one of `coarse`. A plant that carries jumps has
            several, so that the jumps can be located.
        operations: the floating-point operations of all the fine runs.
    """

    def __init__(
        self,
        plant: Plant,
        trial: Trial,
        backend: Backend,
        refine: int = 1,
        finer_across: Plant | None = None,
    ) -> None:
        self.plant = plant
        self.trial = trial
        self.parts = QUARTERS if carries_jumps(plant) else 1
        self.coarse = discretise(plant, trial.sample_time, refine, _parameter_corners(plant))
        self.fine = replace(
            self.coarse,
            grid=default_grid(plant, 2 * refine),
            sample_time=trial.sample_time / self.parts,
            substeps=math.ceil(2 * self.coarse.substeps / self.parts),
        )
        if finer_across:
            self.parts = 1
            self.fine = discretise(
                finer_across, trial.sample_time, refine, _parameter_corners(plant)
            )
            self.coarse = replace(self.coarse, substeps=self.fine.substeps)
        self._coarse_simulator = backend(self.coarse)
        self._fine_simulator = backend(self.fine)
        samples = sum(len(run) for run in _runs(plant, trial.hold))
        self.operations = self._fine_simulator.operations * self.parts * samples

    def error(self, enough: float = math.inf) -> Discrepancy:
        """Return the error of the worst run, stopping at the first whose size is over `enough`."""
        start = self._start()
        worst = Discrepancy(0.0, 0.0)
        for values in _runs(self.plant, self.trial.hold):
            with np.errstate(all="ignore"):
                error = self._error_of_run(start, values)
            if error.size > worst.size:
                worst = error
            if worst.size > enough:
                break
        return worst

    def _start(self) -> Array:
        """Return the profiles on the coarse grid from which every run starts."""
        flat_start = _safe_flat_start(self.coarse, self._coarse_simulator)
        if not self.trial.start:
            return flat_start
        grid, profiles = self.trial.start
        state = (profiles @ grid_change(grid, self.coarse.grid)).ravel()
        if self.trial.settles:  # it was at rest on the trial's grid, which may be another one
            at_lower_bounds = self.plant.values(self.plant.bounds[0])
            state = self._coarse_simulator.step(state, at_lower_bounds, self.trial.hold)
        return state.reshape(flat_start.shape)

    def _error_of_run(self, start: Array, values: Array) -> Discrepancy:
        parts = self.parts
        fine_start = start @ grid_change(self.coarse.grid, self.fine.grid)
        if self.fine.plant is not self.plant:
            fine_start = row_change(self.plant, self.fine.plant) @ fine_start
        fine_values = values.repeat(parts, axis=0)
        fine_states = _simulate(self.fine.plant, self._fine_simulator, fine_start, fine_values)
        usable = _usable_count(self.fine, fine_states, fine_values, self.trial.settles)
        samples = max(usable // parts, 1)

        # The start is put first, under the first inputs, so that the range includes the first move.
        fine_states = np.concatenate([fine_start[None], fine_states[: samples * parts]])
        fine_values = np.vstack([values[:1], fine_values[: samples * parts]])
        expected, scales = _signals(self.fine, fine_states, fine_values)

        coarse_states = _simulate(self.plant, self._coarse_simulator, start, values[:samples])
        actual, _ = _signals(self.coarse, coarse_states, values[:samples])
        exempt = _near_jumps(expected, scales)[1:] if parts > 1 else False
        return error_between(actual, expected[parts::parts], scales, exempt)
