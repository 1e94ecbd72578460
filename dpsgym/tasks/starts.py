"""The states that episodes start from.

Every kind of start becomes a table over a box of random coordinates, which a reset interpolates
in compiled code. Solving for a steady state at each reset would cost more than the episode.
"""

import contextlib
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, TypeAlias

import numpy as np

from dpsgym._support import cache, checks, status
from dpsgym._support.arrays import Array, Interval
from dpsgym._support.digests import digest
from dpsgym.analysis.named_values import Named, named_vector
from dpsgym.analysis.steady import (
    NoSteadyState,
    SteadySolver,
    SteadyState,
    held_state,
    is_within_bounds,
    within_bounds,
)
from dpsgym.analysis.steady_table import steady_table
from dpsgym.backends.numba.simulator import Simulator
from dpsgym.backends.numba.solver import Solver
from dpsgym.discretise.accuracy import random_waves
from dpsgym.discretise.grids import grid_change
from dpsgym.discretise.tabulation import tabulate
from dpsgym.model import Plant
from dpsgym.model.symbols import Expression

# A table over ranges of inputs has every combination of this many points of each range.
POINTS_PER_AXIS = 3
# With more ranges than this, the combinations are too many, and the table has random rows.
MOST_AXES = 4
RANDOM_ROWS = 64

# A limit cycle is reached in this many samples, and then recorded in that many.
_CYCLE_SETTLING_SAMPLES = 100
_CYCLE_RECORDED_SAMPLES = 2000
_CYCLE_PHASES = 512  # rows of the table over one period
# A peak counts only within this fraction of the swing from the top, so that a ripple does not.
_PEAK_BAND = 0.1

# This many of an attractor's states are taken from each run.
STATES_PER_RUN = 8

Shapes: TypeAlias = Mapping[str, Expression]  # functions of x, by field


@dataclass(frozen=True)
class StartTable:
    """The profiles and the first inputs that a reset chooses among.

    Attributes:
        shape: the rows lie on an even grid of this shape, in C order, and a reset interpolates at a
            random point of that grid. If the shape is empty, a reset picks one row at random.
        profiles: the states, with the shape (rows, fields, nodes).
        inputs: the inputs applied before the start, with the shape (rows, inputs).
    """

    shape: tuple[int, ...]
    profiles: Array
    inputs: Array


class Start(Protocol):
    """A rule for the state that an episode starts from."""

    def tabulate(self, solver: Solver) -> StartTable:
        """Return the table of starts, on the solver's grid."""

    def describe(self) -> str:
        """Return a phrase for the plant's page, such as "steady at a random setpoint"."""

    @property
    def is_random(self) -> bool:
        """Whether episodes can start from different states."""


def _first_inputs(plant: Plant, inputs: Named | None, rows: int) -> Array:
    """Return `rows` copies of the inputs, which are by default 0 or the nearest bound."""
    if inputs is None:
        return np.tile(np.clip(0.0, *plant.bounds), (rows, 1))
    return np.tile(named_vector("input", inputs, plant.input_names), (rows, 1))


def _evaluate_shapes(solver: Solver, shapes: Shapes) -> Array:
    """Return expressions of x with the shape (fields, nodes). A field that is left out is 0."""
    plant = solver.plant
    profiles = np.zeros(solver.pointwise.shape)
    for name, shape in checks.by_name("field", shapes, plant.profile_names, '{"T": 2 * x}').items():
        for row, expression in plant.row_shapes(name, shape).items():
            profiles[row] = tabulate(expression, solver.grid)
    return profiles


def _as_equations(by_name: Mapping[str, object]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in by_name.items())


def has_too_many_ranges(spans: Iterable[float | Interval]) -> bool:
    """Return whether so many of these are ranges that a table cannot have every combination."""
    return sum(bool(np.ptp(span)) for span in spans) > MOST_AXES


def _points_spanning(spans: Sequence[Interval]) -> tuple[tuple[int, ...], Array]:
    """Return the shape of a table over some ranges, and its points as (rows, ranges)."""
    if has_too_many_ranges(spans):
        lows, highs = np.transpose(spans)
        return (), np.random.default_rng(0).uniform(lows, highs, (RANDOM_ROWS, len(spans)))
    axes = [np.linspace(low, high, POINTS_PER_AXIS if low < high else 1) for low, high in spans]
    shape = tuple(len(axis) for axis in axes)
    return shape, np.array(list(itertools.product(*axes)))


def _steady_starts(solver: Solver, shape: tuple[int, ...], states: list[SteadyState]) -> StartTable:
    """Return steady states as a table of starts, whose inputs are within their bounds."""
    plant = solver.plant
    inputs = np.array([state.inputs for state in states])
    if not all(is_within_bounds(plant, state) for state in states):
        # Some setpoints are out of reach, so start from the nearest that are within it.
        steady_solver = SteadySolver(plant)
        inputs = np.clip(inputs, *plant.bounds)
        states = list(states)  # The caller's list may be a cached one.
        for k, bounded_inputs in enumerate(inputs):
            # An integrating plant has no steady state at the bound, and starts to drift.
            with contextlib.suppress(NoSteadyState):
                states[k] = steady_solver.for_inputs(bounded_inputs)
    to_grid = grid_change(states[0].grid, solver.grid)
    return StartTable(shape, np.array([state.profiles for state in states]) @ to_grid, inputs)


@dataclass(frozen=True)
class Steady:
    """A start from the steady state under `inputs`, or from the one at `setpoints`.

    Each entry is a number, or a range to draw from. A true plant that differs from the nominal one
    starts settled under the nominal input.
    """

    inputs: Mapping[str, float | Interval] | None = None
    setpoints: Mapping[str, float | Interval] | None = None

    def tabulate(self, solver: Solver) -> StartTable:
        """Return the steady states over the ranges of the inputs or the setpoints."""
        plant = solver.plant
        if self.setpoints is None:
            by_input = checks.by_name("input", self.inputs, plant.input_names, '{"u": 0.5}')
            spans = [checks.span(f"The input {name}", entry) for name, entry in by_input.items()]
            shape, points = _points_spanning(spans)
            states = [held_state(plant, dict(zip(by_input, row, strict=True))) for row in points]
        else:
            entries = [self.setpoints[name] for name in plant.output_names]
            ranges = tuple(tuple(np.broadcast_to(entry, 2).tolist()) for entry in entries)
            shape, states = steady_table(plant, ranges)
        if len(states) == 1:
            within_bounds(plant, states[0])  # This refuses a fixed start that is out of reach.
        return _steady_starts(solver, shape, states)

    @property
    def is_random(self) -> bool:
        """Whether any entry is a range."""
        entries = self.setpoints or self.inputs or {}
        return any(checks.is_list(entry) for entry in entries.values())

    def describe(self) -> str:
        """Return a phrase for the plant's page."""
        if self.is_random:
            return f"steady at a random {'setpoint' if self.setpoints else 'input'}"
        return f"steady at {_as_equations(self.setpoints or self.inputs or {})}"


@dataclass(frozen=True)
class AtRest:
    """A start from the steady state of a random setpoint.

    Where several inputs would hold that setpoint, it takes those nearest the middle of their bounds
    that respect the constraints.
    """

    setpoints: Mapping[str, Interval]

    def tabulate(self, solver: Solver) -> StartTable:
        """Return the steady states over the ranges of the setpoints."""
        plant = solver.plant
        ranges = tuple(self.setpoints[name] for name in plant.output_names)
        has_spare_inputs = len(plant.inputs) > len(plant.outputs) and not solver.model.parts.norms
        shape, states = steady_table(plant, ranges, has_spare_inputs)
        return _steady_starts(solver, shape, states)

    @property
    def is_random(self) -> bool:
        """Whether any setpoint's range has a width."""
        return any(low < high for low, high in self.setpoints.values())

    def describe(self) -> str:
        """Return a phrase for the plant's page."""
        return "at rest at the first setpoint"


@dataclass(frozen=True)
class Profiles:
    """A start from given profiles: `base`, plus each variation times a random factor.

    Attributes:
        base: an expression of x by field. A field that is left out is 0.
        variations: pairs of such expressions and the range of their factor.
        inputs: the inputs applied before the start. By default they are 0, or the nearest bound.
    """

    base: Shapes = field(default_factory=dict)
    variations: Sequence[tuple[Shapes, Interval]] = ()
    inputs: Named | None = None

    def tabulate(self, solver: Solver) -> StartTable:
        """Return the profiles at each corner of the box of factors."""
        corners = [_evaluate_shapes(solver, self.base)]
        for shapes, factors in self.variations:
            variation = _evaluate_shapes(solver, shapes)
            corners = [corner + factor * variation for corner in corners for factor in factors]
        inputs = _first_inputs(solver.plant, self.inputs, len(corners))
        return StartTable((2,) * len(self.variations), np.array(corners), inputs)

    @property
    def is_random(self) -> bool:
        """Whether there is any variation."""
        return bool(self.variations)

    def describe(self) -> str:
        """Return a phrase for the plant's page."""
        terms = [_as_equations(self.base)] if self.base else []
        for shapes, (low, high) in self.variations:
            terms.append(f"{low:g} to {high:g} times ({_as_equations(shapes)})")
        return " plus ".join(terms) or "all fields 0"


@dataclass(frozen=True)
class OpenLoop:
    """A start from the state that the nominal plant reaches from all fields 0.

    Attributes:
        time: how long the plant runs.
        factors: the range of a random factor that the state is multiplied by.
        inputs: the inputs that are held. By default they are 0, or the nearest bound.
    """

    time: float
    factors: Interval = (1.0, 1.0)
    inputs: Named | None = None

    def tabulate(self, solver: Solver) -> StartTable:
        """Return the state times the least and the greatest factor."""
        inputs = _first_inputs(solver.plant, self.inputs, 2)
        in_one_sample = Solver(solver.plant, self.time, solver.refine)
        state = in_one_sample.rollout(_evaluate_shapes(solver, {}), inputs[:1]).state
        return StartTable((2,), np.multiply.outer(self.factors, state), inputs)

    @property
    def is_random(self) -> bool:
        """Whether the range of the factor has a width."""
        low, high = self.factors
        return low < high

    def describe(self) -> str:
        """Return a phrase for the plant's page."""
        low, high = self.factors
        scale = f"{low:g} to {high:g} times " if low < high else ""
        return f"{scale}the open loop at t = {self.time:g}"


@dataclass(frozen=True)
class LimitCycle:
    """A start from a point of the nominal plant's limit cycle.

    If changed parameters leave no cycle, the start is where the plant has got to.

    Attributes:
        peak_of: the field at whose outlet's peak a period begins.
        settle: a time long enough to reach the cycle from all fields 0. A fifth of it must hold
            two periods.
        random_phase: whether the start is a random point of the cycle, or else that peak.
        inputs: the inputs that are held. By default they are 0, or the nearest bound.
    """

    peak_of: str
    settle: float
    random_phase: bool = False
    inputs: Named | None = None

    def tabulate(self, solver: Solver) -> StartTable:
        """Return the states over one period, or only the one at the peak."""
        plant = solver.plant
        values = plant.values(_first_inputs(plant, self.inputs, 1)[0])
        history = self._record(solver, values)
        outlet = history[:, plant.field_names.index(self.peak_of), -1]
        begin, end = _first_period(outlet)

        # Interpolate linearly between the recorded samples.
        times = np.linspace(begin, end, _CYCLE_PHASES if self.random_phase else 1)
        earlier = times.astype(int)
        fraction = (times % 1)[:, None, None]
        profiles = (1 - fraction) * history[earlier] + fraction * history[earlier + 1]
        inputs = np.tile(values[: len(plant.inputs)], (len(profiles), 1))
        return StartTable((len(profiles),), profiles, inputs)

    def _record(self, solver: Solver, values: Array) -> Array:
        """Return the settled plant's states over a fifth of `settle`: (samples, fields, nodes)."""
        plant = solver.plant
        recorded_sample = self.settle / 5 / _CYCLE_RECORDED_SAMPLES
        settling_sample = self.settle / _CYCLE_SETTLING_SAMPLES
        recording = Simulator(Solver(plant, recorded_sample, solver.refine).model)
        settling = Simulator(Solver(plant, settling_sample, solver.refine).model)
        state = _evaluate_shapes(solver, {}).ravel()
        state = settling.step(state, values, _CYCLE_SETTLING_SAMPLES)
        history = np.empty((_CYCLE_RECORDED_SAMPLES, *solver.pointwise.shape))
        for profiles in history:
            state = recording.step(state, values)
            profiles[:] = state.reshape(profiles.shape)
        return history

    @property
    def is_random(self) -> bool:
        """Whether the phase is drawn."""
        return self.random_phase

    def describe(self) -> str:
        """Return a phrase for the plant's page."""
        if self.random_phase:
            return "a random phase of the limit cycle"
        return f"the limit cycle at the peak of the outlet's {self.peak_of}"


def _first_period(signal: Array) -> tuple[float, float]:
    """Return the times of a signal's first two high peaks, in samples and fractions of one.

    Without two peaks, both times are that of the last sample but one.
    """
    before = signal[:-2]
    middle = signal[1:-1]
    after = signal[2:]
    is_high = middle > signal.max() - _PEAK_BAND * np.ptp(signal)
    peaks = np.flatnonzero((middle > before) & (middle >= after) & is_high)[:2]
    if len(peaks) < 2:
        return len(signal) - 2.0, len(signal) - 2.0
    # Each time is that of the top of the parabola through a peak and its neighbours.
    offsets = (after - before)[peaks] / (2 * (2 * middle - before - after)[peaks])
    begin, end = 1 + peaks + offsets
    return begin, end


@dataclass(frozen=True)
class Attractor:
    """A start from a random state of those that the nominal plant wanders among under held inputs.

    Attributes:
        settle: a time long enough to get there from small random waves about the middle of the
            fields' ranges.
        count: how many states the episodes pick from.
        inputs: the inputs that are held. By default they are 0, or the nearest bound.
    """

    settle: float
    count: int = 1024
    inputs: Named | None = None

    def __post_init__(self) -> None:
        checks.positive("An attractor's settle", self.settle)
        checks.whole("An attractor's count", self.count, 1, 2**16)

    def tabulate(self, solver: Solver) -> StartTable:
        """Return `count` states of the attractor, which are kept in the cache on disk."""
        # On a refined grid, chaos would give other starts.
        unrefined = Solver(solver.plant, solver.sample_time)
        plant = unrefined.plant
        inputs = _first_inputs(solver.plant, self.inputs, self.count)
        name = f"attractor-{digest(repr(plant.structure))}.table"
        facts = (
            self,
            plant.parameters,
            unrefined.grid,
            unrefined.sample_time,
            unrefined.model.substeps,
        )
        states = cache.remembered(name, facts, lambda: self._states(unrefined, inputs[0]))
        return StartTable((), states @ grid_change(unrefined.grid, solver.grid), inputs)

    def _states(self, solver: Solver, inputs: Array) -> Array:
        """Return states of the attractor, with the shape (count, fields, nodes).

        They come from many short runs. Over a long one, rounding would make each machine's differ.
        """
        plant = solver.plant
        grid = solver.grid
        simulator = Simulator(solver.model)
        settling_steps = math.ceil(self.settle / solver.sample_time)
        generator = np.random.default_rng(0)
        states = np.empty((self.count, *solver.pointwise.shape))
        with status.waiting_for("finding the plant's attractor"):
            for k, profiles in enumerate(states):
                if k % STATES_PER_RUN == 0:  # A new run begins.
                    waves = random_waves(plant, grid, max(grid.intervals // 4, 1), generator)
                    origin = solver.pointwise.typical() + waves / 2
                    steps = settling_steps
                else:
                    origin = states[k - 1]
                    steps = math.ceil(settling_steps / STATES_PER_RUN)
                profiles.flat[:] = simulator.step(origin.ravel(), plant.values(inputs), steps)
        return states

    @property
    def is_random(self) -> bool:
        """Whether there is more than one state to pick from."""
        return self.count > 1

    def describe(self) -> str:
        """Return a phrase for the plant's page."""
        return "a random state of the attractor"
