"""Where episodes start.

Every kind of start becomes a table over a box of random coordinates, which a reset interpolates
in compiled code. Solving for a steady state at each reset would cost more than the episode.
"""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, TypeAlias

import numpy as np

from dpsgym._support import cache, checks, status
from dpsgym._support.arrays import Array, Interval
from dpsgym._support.digests import digest
from dpsgym.analysis.steady import (
    Named,
    NoSteadyState,
    SteadySolver,
    SteadyState,
    held_state,
    is_within_bounds,
    named_vector,
    within_bounds,
)
from dpsgym.analysis.steady_table import steady_table
from dpsgym.backends.numba.simulator import Simulator
from dpsgym.backends.numba.solver import Solver
from dpsgym.discretise.accuracy import random_waves
from dpsgym.discretise.grids import Grid, grid_change
from dpsgym.discretise.tabulation import tabulate
from dpsgym.model import Plant
from dpsgym.model.symbols import Expression

MAX_PROFILE_POINTS = 10_001
MOST_AXES, DRAWN = 4, 64  # past that many ranges, a table has so many random rows
STATES_A_RUN = 8  # of an attractor

Shapes: TypeAlias = Mapping[str, Expression]  # functions of x, by field


@dataclass(frozen=True)
class StartTable:
    """Profiles and first inputs at evenly spaced coordinates, in C order over `shape`.

    With no `shape`, a reset picks one row at random.
    """

    shape: tuple[int, ...]
    profiles: Array
    inputs: Array


class Start(Protocol):
    def tabulate(self, solver: Solver) -> StartTable: ...

    def describe(self) -> str: ...

    @property
    def is_random(self) -> bool: ...


def _first_inputs(plant: Plant, inputs: Named | None, rows: int) -> Array:
    if inputs is None:
        return np.tile(np.clip(0.0, *plant.bounds), (rows, 1))
    return np.tile(named_vector("input", inputs, plant.input_names), (rows, 1))


def _profiles(solver: Solver, expressions: Shapes) -> Array:
    names = solver.plant.field_names
    named = checks.by_name("field", expressions, names, '{"T": 2 * x}')
    return np.array([tabulate(named.get(name, 0), solver.grid) for name in names])


class NodeValues(dict[str, Array]):
    """Fields by name that know their grid, whose nodes need not be evenly spaced."""

    def __init__(self, grid: Grid, fields: Mapping[str, Array]) -> None:
        super().__init__(fields)
        self.grid = grid


def from_points(plant: Plant, grid: Grid, given: object) -> Array:
    """A user's values at evenly spaced points, by field, on a grid. Fields left out are NaN."""
    names = plant.field_names
    state = np.full((len(names), grid.intervals + 1), np.nan)
    for name, values in checks.by_name("field", given, names, '{"T": [0, 2]}').items():
        if plant.fields[names.index(name)].is_lumped:
            is_row = isinstance(given, NodeValues)
            state[names.index(name)] = checks.number(
                f"The state {name}", values[0] if is_row and checks.is_list(values) else values
            )
            continue
        if not checks.is_list(values) or not 2 <= len(values) <= MAX_PROFILE_POINTS:
            raise ValueError(
                f"The state of {name} must be a list of 2 to {MAX_PROFILE_POINTS:,} values "
                "at evenly spaced points, both ends included."
            )
        points = np.array([checks.number(f"A value in the state of {name}", v) for v in values])
        given_grid = Grid(grid.length, len(points) - 1)
        if isinstance(given, NodeValues) and given.grid.intervals == given_grid.intervals:
            given_grid = dataclasses.replace(given.grid, length=grid.length)
        state[names.index(name)] = (
            points if given_grid == grid else given_grid.interpolation(grid.nodes) @ points
        )
    return state


def _show(named: Mapping[str, object]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in named.items())


def is_drawn(spans: Iterable[float | Interval]) -> bool:
    """Whether too many of them are ranges for a table to have every combination."""
    return sum(bool(np.ptp(span)) for span in spans) > MOST_AXES


def _spanning(spans: Sequence[Interval], points: int) -> tuple[tuple[int, ...], Array]:
    """A table's shape, and a row of coordinates for each of its entries."""
    if is_drawn(spans):
        lows, highs = np.transpose(spans)
        return (), np.random.default_rng(0).uniform(lows, highs, (DRAWN, len(spans)))
    axes = [np.linspace(low, high, points if low < high else 1) for low, high in spans]
    return tuple(map(len, axes)), np.array([*itertools.product(*axes)])


def _steady_starts(solver: Solver, shape: tuple[int, ...], states: list[SteadyState]) -> StartTable:
    plant = solver.plant
    inputs = np.array([state.inputs for state in states])
    if not all(is_within_bounds(plant, state) for state in states):
        # Some setpoints are out of reach, so start from the nearest that are in it.
        steady = SteadySolver(plant)
        inputs = np.clip(inputs, *plant.bounds)
        for k, row in enumerate(inputs):
            with contextlib.suppress(NoSteadyState):  # an integrating plant then starts to drift
                states = [*states[:k], steady.for_inputs(row), *states[k + 1 :]]
    to_grid = grid_change(states[0].grid, solver.grid)
    return StartTable(shape, np.array([state.profiles for state in states]) @ to_grid, inputs)


@dataclass(frozen=True)
class Steady:
    """The steady state under `inputs`, or at `setpoints`, each a number or a range to draw from.

    A true plant that differs from the nominal one starts settled under the nominal input.
    """

    inputs: Mapping[str, float | Interval] | None = None
    setpoints: Mapping[str, float | Interval] | None = None

    def tabulate(self, solver: Solver) -> StartTable:
        plant = solver.plant
        if self.setpoints is None:
            named = checks.by_name("input", self.inputs, plant.input_names, '{"u": 0.5}')
            spans = [checks.span(f"The input {name}", entry) for name, entry in named.items()]
            shape, rows = _spanning(spans, 3)
            states = [held_state(plant, dict(zip(named, r, strict=True))) for r in rows]
        else:
            given = [self.setpoints[name] for name in plant.output_names]
            ranges = tuple(tuple(np.broadcast_to(entry, 2).tolist()) for entry in given)
            shape, states = steady_table(plant, ranges)
        if len(states) == 1:
            within_bounds(plant, states[0])
        return _steady_starts(solver, shape, states)

    @property
    def is_random(self) -> bool:
        return any(map(checks.is_list, (self.setpoints or self.inputs or {}).values()))

    def describe(self) -> str:
        if self.is_random:
            return f"steady at a random {'setpoint' if self.setpoints else 'input'}"
        return f"steady at {_show(self.setpoints or self.inputs or {})}"


@dataclass(frozen=True)
class AtRest:
    """The steady state of a random setpoint. Where several inputs would do, it takes those nearest
    the middle of their bounds that respect the constraints."""

    setpoints: Mapping[str, Interval]

    def tabulate(self, solver: Solver) -> StartTable:
        plant = solver.plant
        ranges = tuple(self.setpoints[name] for name in plant.output_names)
        has_choice = len(plant.inputs) > len(plant.outputs) and not solver.model.parts.norms
        return _steady_starts(solver, *steady_table(plant, ranges, has_choice))

    @property
    def is_random(self) -> bool:
        return any(low < high for low, high in self.setpoints.values())

    def describe(self) -> str:
        return "at rest at the first setpoint"


@dataclass(frozen=True)
class Profiles:
    """Expressions of x by field, 0 if left out, plus each variation times a random factor.

    Attributes:
        variations: pairs of such expressions and the range of their factor.
        inputs: those applied before the start. By default 0, or the nearest bound.
    """

    base: Shapes = field(default_factory=dict)
    variations: Sequence[tuple[Shapes, Interval]] = ()
    inputs: Named | None = None

    def tabulate(self, solver: Solver) -> StartTable:
        rows = [_profiles(solver, self.base)]
        for shape, factors in self.variations:
            rows = [row + factor * _profiles(solver, shape) for row in rows for factor in factors]
        inputs = _first_inputs(solver.plant, self.inputs, len(rows))
        return StartTable((2,) * len(self.variations), np.array(rows), inputs)

    @property
    def is_random(self) -> bool:
        return bool(self.variations)

    def describe(self) -> str:
        parts = [f"{low:g} to {high:g} times ({_show(s)})" for s, (low, high) in self.variations]
        return " plus ".join([_show(self.base), *parts] if self.base else parts) or "all fields 0"


@dataclass(frozen=True)
class OpenLoop:
    """Where the nominal plant stands at `time` from all fields 0, times a random factor."""

    time: float
    factors: Interval = (1.0, 1.0)
    inputs: Named | None = None

    def tabulate(self, solver: Solver) -> StartTable:
        inputs = _first_inputs(solver.plant, self.inputs, 2)
        whole = Solver(solver.plant, self.time, solver.refine)
        state = whole.rollout(_profiles(solver, {}), inputs[:1]).state
        return StartTable((2,), np.multiply.outer(self.factors, state), inputs)

    @property
    def is_random(self) -> bool:
        return self.factors[0] < self.factors[1]

    def describe(self) -> str:
        low, high = self.factors
        scale = f"{low:g} to {high:g} times " if low < high else ""
        return f"{scale}the open loop at t = {self.time:g}"


@dataclass(frozen=True)
class LimitCycle:
    """A point of the nominal plant's limit cycle: a random one, or the peak of a field's outlet.

    `settle` is long enough to reach the cycle from all fields 0, and a fifth of it holds two
    periods. If changed parameters leave no cycle, the start is where the plant has got to.
    """

    peak_of: str
    settle: float
    random_phase: bool = False
    inputs: Named | None = None

    def tabulate(self, solver: Solver) -> StartTable:
        plant = solver.plant
        samples = 2000
        phases = 512
        values = plant.values(_first_inputs(plant, self.inputs, 1)[0])
        held = values[None, : len(plant.inputs)].copy()
        simulator = Simulator(Solver(plant, self.settle / 5 / samples, solver.refine).model)
        settling = Simulator(Solver(plant, self.settle / 100, solver.refine).model)
        state = settling.step(_profiles(solver, {}).ravel(), values, 100)
        history = np.empty((samples, *solver.pointwise.shape))
        for profiles in history:
            state = simulator.step(state, values)
            profiles[:] = state.reshape(profiles.shape)
        outlet = history[:, plant.field_names.index(self.peak_of), -1]
        before = outlet[:-2]
        middle = outlet[1:-1]
        after = outlet[2:]
        high = middle > outlet.max() - 0.1 * np.ptp(outlet)
        found = np.flatnonzero((middle > before) & (middle >= after) & high)[:2]
        # The top of the parabola through each peak and its neighbours.
        peaks = 1 + found + (after - before)[found] / (2 * (2 * middle - before - after)[found])
        first, second = peaks if len(peaks) == 2 else (samples - 2.0, samples - 2.0)
        times = np.linspace(first, second, phases if self.random_phase else 1)
        whole = times.astype(int)
        fraction = (times % 1)[:, None, None]
        rows = (1 - fraction) * history[whole] + fraction * history[whole + 1]
        return StartTable((len(rows),), rows, held.repeat(len(rows), axis=0))

    @property
    def is_random(self) -> bool:
        return self.random_phase

    def describe(self) -> str:
        if self.random_phase:
            return "a random phase of the limit cycle"
        return f"the limit cycle at the peak of the outlet's {self.peak_of}"


@dataclass(frozen=True)
class Attractor:
    """A random state of those that the nominal plant wanders among, if its inputs are held.

    Attributes:
        settle: long enough to get there from small random waves about the middle of the ranges.
        count: how many states episodes pick from.
        inputs: those that are held. By default 0, or the nearest bound.
    """

    settle: float
    count: int = 1024
    inputs: Named | None = None

    def __post_init__(self) -> None:
        checks.positive("An attractor's settle", self.settle)
        checks.whole("An attractor's count", self.count, 1, 2**16)

    def tabulate(self, solver: Solver) -> StartTable:
        # Not refined, since chaos would then give other starts.
        own = Solver(solver.plant, solver.sample_time)
        inputs = _first_inputs(solver.plant, self.inputs, self.count)
        name = f"attractor-{digest(repr(own.plant.structure))}.table"
        facts = self, own.plant.parameters, own.grid, own.sample_time, own.model.substeps
        states = cache.remembered(name, facts, lambda: self._states(own, inputs[0]))
        return StartTable((), states @ grid_change(own.grid, solver.grid), inputs)

    def _states(self, solver: Solver, inputs: Array) -> Array:
        """From many short runs. Over a long one, rounding would make each machine's differ."""
        plant = solver.plant
        grid = solver.grid
        simulator = Simulator(solver.model)
        samples = math.ceil(self.settle / solver.sample_time)
        generator = np.random.default_rng(0)
        states = np.empty((self.count, *solver.pointwise.shape))
        with status.waiting_for("finding the plant's attractor"):
            for k, profiles in enumerate(states):
                if k % STATES_A_RUN:
                    last = states[k - 1]
                    steps = math.ceil(samples / STATES_A_RUN)
                else:
                    waves = random_waves(plant, grid, max(grid.intervals // 4, 1), generator)
                    last = solver.pointwise.typical() + waves / 2
                    steps = samples
                profiles.flat[:] = simulator.step(last.ravel(), plant.values(inputs), steps)
        return states

    @property
    def is_random(self) -> bool:
        return self.count > 1

    def describe(self) -> str:
        return "a random state of the attractor"
