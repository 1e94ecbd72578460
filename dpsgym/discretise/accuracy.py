"""A resolution's error, against one twice as fine, under full-range steps of the inputs."""

import itertools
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
from dpsgym.discretise.volumes import breaks_of
from dpsgym.model import Plant

RMS_LIMIT, PEAK_LIMIT = 0.002, 0.01  # of the response's range
QUARTERS = 4
FARTHEST = 30.0  # half-ranges from a field's middle, past which a plant that settles has failed
LEAST_HOLD, MOST_HOLD, MOST_SETTLING = 25, 50, 4096  # samples
RING_HOLD = 10  # which is short, since a ring may be chaotic


class Simulates(Protocol):
    """A discretisation in a back end's hands."""

    @property
    def operations(self) -> float: ...

    def step(self, state: Array, values: Array, steps: int = 1) -> Array: ...


Backend: TypeAlias = Callable[[Discretisation], Simulates]


class Error(NamedTuple):
    rms: float
    peak: float

    @property
    def size(self) -> float:
        """1 at the limits."""
        return max(self.rms / RMS_LIMIT, self.peak / PEAK_LIMIT)


class Trial(NamedTuple):
    """Each input is held for `hold` samples of `sample_time`, from `start` if it has one."""

    sample_time: float
    hold: int = LEAST_HOLD
    start: tuple[Grid, Array] | None = None
    settles: bool = False


def near_jumps(quarters: Array, sizes: Array) -> Mask:
    """By sample and signal, whether one jumps within a quarter of a sample of it.

    `quarters` has a row for the start and for each quarter of a sample. No grid can say on which
    side of a jump such a sample lies.
    """
    series = np.pad(quarters, [(2, 2), (0, 0)], "reflect", reflect_type="odd")
    steps = np.abs(np.diff(series, axis=0))
    before, last, first, after = (steps[k : len(quarters) + k : QUARTERS] for k in range(4))
    return last + first > 1.5 * (before + after) + PEAK_LIMIT * sizes


def error_between(
    found: Array, expected: Array, sizes: Array, exempt: Mask | bool = False
) -> Error:
    """Of the worst signal (column)."""
    errors = np.where(exempt, 0.0, (found - expected) / np.maximum(sizes, 1e-300))
    if not errors.size or not np.isfinite(errors).all():
        return Error(math.inf, math.inf)
    return Error(float(np.sqrt((errors**2).mean(axis=0)).max()), float(np.abs(errors).max()))


def _corners(plant: Plant) -> list[Array]:
    """The nominal values, then up to four corners of the parameters' ranges."""
    uncertain = [entry for entry in plant.parameters if entry.spread]
    patterns = [(0, 0), (1, 1), (0, 1), (1, 0)][: 2 * len(uncertain)]
    corners = [{p.name: p.span[pair[k % 2]] for k, p in enumerate(uncertain)} for pair in patterns]
    return [plant.values(parameters=corner) for corner in (None, *corners)]


def _distance(plant: Plant, states: Array) -> Array:
    """Of each field from the middle of its range, in half-ranges, by node."""
    return (states - [[field.value] for field in plant.fields]) / plant.field_spreads


def _calm_start(model: Discretisation, simulator: Simulates) -> Array:
    """Flat at the middle of the ranges, unless the plant fails from there and not from an end."""
    starts = Pointwise(model.plant, model.grid).flat_starts()
    values = model.plant.values()[None]
    is_calm = (
        np.abs(_distance(model.plant, _history(model.plant, simulator, s, values))).max() < FARTHEST
        for s in starts
    )
    return next(itertools.compress(starts, is_calm), starts[0])


def random_waves(plant: Plant, grid: Grid, count: int, generator: np.random.Generator) -> Array:
    """For each field, so many of the longest waves. They have no mean, and reach its half-range."""
    angles = 2 * np.pi / grid.length * np.outer(np.arange(1, count + 1), grid.nodes)
    phases = generator.uniform(0, 2 * np.pi, (len(plant.fields), count, 1))
    rows = np.cos(angles + phases).sum(axis=1)
    is_field = np.array([[not field.is_lumped] for field in plant.fields])
    return is_field * plant.field_spreads * rows / np.abs(rows).max(axis=1, keepdims=True)


def _ring_trial(plant: Plant, sample_time: float) -> Trial:
    """Its own waves decide a ring's resolution, and inputs may stir none of them in a flat one."""
    grid = default_grid(plant)
    count = min(active_waves(plant), grid.intervals // 2)
    waves = random_waves(plant, grid, count, np.random.default_rng(0))
    return Trial(sample_time, RING_HOLD, (grid, Pointwise(plant, grid).typical() + waves))


def trial_for(plant: Plant, sample_time: float, backend: Backend) -> Trial | None:
    """From rest at the lower bounds, if the plant comes to rest at both. A ring has its own."""
    if plant.periodic:
        return _ring_trial(plant, sample_time)
    model = discretise(plant, sample_time, 1, _corners(plant))
    simulator = backend(model)
    state = _calm_start(model, simulator)
    longest = LEAST_HOLD
    for inputs in plant.bounds[::-1]:
        first = state
        samples = 0
        chunk = 8
        while True:
            last = state
            state = simulator.step(state.ravel(), plant.values(inputs), chunk).reshape(state.shape)
            samples, chunk = samples + chunk, max(chunk, (samples + chunk) // 2)
            if not np.abs(_distance(plant, state)).max() < FARTHEST or samples > MOST_SETTLING:
                return None
            moved, left = (
                np.abs((state - old) / plant.field_spreads).max() for old in (first, last)
            )
            if left <= 0.02 * moved + 1e-9:
                break
        longest = max(longest, samples // 2)
    hold = min(longest, MOST_HOLD)
    return Trial(sample_time * longest / hold, hold, (model.grid, state), settles=True)


def _runs(plant: Plant, hold: int) -> Iterator[Array]:
    """`Plant.values` by sample: up and down, and then with other corners."""
    count = len(plant.inputs)
    corners = _corners(plant)
    for k, values in enumerate(corners if len(corners) > 1 else corners * 2):
        is_high = (np.arange(count) * (k % 2) + (k == 1 and count == 1)) % 2 == 0
        rows = np.tile(values, (2, 1))
        rows[:, :count] = np.where([is_high, ~is_high], *plant.bounds[::-1])
        yield rows.repeat(hold, axis=0)


def _history(plant: Plant, simulator: Simulates, start: Array, values: Array) -> Array:
    states = np.full((len(values), *start.shape), np.nan)
    state = start.ravel()
    for k, held in enumerate(values):
        state = simulator.step(state, held)
        states[k] = state.reshape(start.shape)
        if not np.abs(_distance(plant, states[k])).max() < FARTHEST:
            break
    return states


def _signals(model: Discretisation, states: Array, values: Array) -> tuple[Array, Array]:
    """The outputs and each field at some places, and the size that each is judged by."""
    plant = model.plant
    places = [*np.linspace(0, plant.length, 6), *breaks_of(plant)[:8]]
    fields = states @ model.grid.interpolation(places).T
    outputs = Pointwise(plant, model.grid).outputs(states, values)
    sizes = np.maximum(np.ptp(fields, axis=(0, 2)), 0.2 * plant.field_spreads[:, 0])
    output_sizes = np.maximum(np.ptp(outputs, axis=0), 1e-3 * np.abs(outputs).max(axis=0))
    return (
        np.hstack([outputs, fields.reshape(len(states), -1)]),
        np.append(output_sizes, sizes.repeat(len(places))),
    )


def _in_use(model: Discretisation, states: Array, values: Array, settles: bool) -> int:
    """How many states come well before a runaway, or before an unsettled plant leaves its range."""
    plant = model.plant
    pointwise = Pointwise(model.plant, model.grid)
    distances = _distance(plant, states)
    is_good = np.abs(distances).max(axis=(1, 2)) < FARTHEST
    is_good &= np.isfinite(pointwise.outputs(states, values)).all(axis=1)
    if plant.limits:
        is_good &= [not pointwise.has_run_away(*pair) for pair in zip(states, values, strict=True)]
    if not settles:
        is_good &= np.abs(distances @ model.grid.quadrature()).max(axis=1) < 1.5 * plant.length
    return len(states) if is_good.all() else int(0.8 * is_good.argmin())


class Refinement:
    """A plant at its resolution, against the same at twice as many intervals and steps."""

    def __init__(self, plant: Plant, trial: Trial, backend: Backend, refine: int = 1) -> None:
        self.plant = plant
        self.trial = trial
        self.parts = QUARTERS if carries_jumps(plant) else 1  # of a sample, in which `fine` steps
        self.coarse = discretise(plant, trial.sample_time, refine, _corners(plant))
        self.fine = replace(
            self.coarse,
            grid=default_grid(plant, 2 * refine),
            sample_time=trial.sample_time / self.parts,
            substeps=math.ceil(2 * self.coarse.substeps / self.parts),
        )
        self._coarse = backend(self.coarse)
        self._fine = backend(self.fine)
        self.operations = (
            self._fine.operations * self.parts * sum(map(len, _runs(plant, trial.hold)))
        )

    def error(self, enough: float = math.inf) -> Error:
        """The worst of the runs, up to the first whose size is over `enough`."""
        plant = self.plant
        trial = self.trial
        grid = self.coarse.grid
        start = _calm_start(self.coarse, self._coarse)
        worst = Error(0.0, 0.0)
        if trial.start:
            flat = (trial.start[1] @ grid_change(trial.start[0], grid)).ravel()
            if trial.settles:
                flat = self._coarse.step(flat, plant.values(plant.bounds[0]), trial.hold)
            start = flat.reshape(start.shape)
        for values in _runs(plant, trial.hold):
            with np.errstate(all="ignore"):
                worst = max(worst, self._error_of(start, values), key=lambda held: held.size)
            if worst.size > enough:
                break
        return worst

    def _error_of(self, start: Array, values: Array) -> Error:
        coarse = self.coarse
        fine = self.fine
        parts = self.parts
        fine_start = start @ grid_change(coarse.grid, fine.grid)
        fine_values = values.repeat(parts, axis=0)
        states = _history(self.plant, self._fine, fine_start, fine_values)
        count = max(_in_use(fine, states, fine_values, self.trial.settles) // parts, 1)
        # From the start, under the first inputs, so that the range includes the first move.
        states = np.concatenate([fine_start[None], states[: count * parts]])
        expected, sizes = _signals(
            fine, states, np.vstack([values[:1], fine_values[: count * parts]])
        )
        states = _history(self.plant, self._coarse, start, values[:count])
        found = _signals(coarse, states, values[:count])[0]
        exempt = near_jumps(expected, sizes)[1:] if parts > 1 else False
        return error_between(found, expected[parts::parts], sizes, exempt)
