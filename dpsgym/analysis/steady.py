"""Steady states, stable or not, under given inputs or at given setpoints.

`newton` solves the discretised equations, on the grid that `grid_choice` picks. This module says
where each solve starts, and what to try when it fails.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dpsgym._support import cache
from dpsgym._support.arrays import Array
from dpsgym._support.digests import digest
from dpsgym.analysis.collocation import jacobian, lines_on, smooth_grid
from dpsgym.analysis.grid_choice import SteadyProfiles, choose_grid
from dpsgym.analysis.named_values import Named, named_vector
from dpsgym.analysis.newton import GoalKind, SteadyNewton
from dpsgym.discretise.grids import Grid, PeriodicGrid, lagrange
from dpsgym.model import Plant

GOAL_TOLERANCE = 1e-6  # of its scale, by which an input or a setpoint may be missed
BOUND_TOLERANCE = 1e-9  # of its half-range, by which an input may pass a bound
POSITION_TOLERANCE = 1e-6  # of the length, by which a position may pass an end
CONTINUATION_STEPS = 10  # from the outputs of a known steady state to the setpoints
NUDGE = 0.03  # of the inputs' half-ranges, to leave a point where they have no effect
EXTRAPOLATED = 5  # the solutions along a path that the next is guessed from
# If the present inputs have no steady state, a search starts so far through the inputs' bounds.
OTHER_STARTS = (0.5, 0.25, 0.75, 0.0, 1.0)


@dataclass(frozen=True)
class SteadyState:
    """A steady state, with the inputs that hold it and its outputs.

    Attributes:
        profiles: the fields at the nodes of `grid`, with the shape (fields, nodes).
    """

    grid: Grid
    profiles: Array
    inputs: Array
    outputs: Array

    def at(self, positions: ArrayLike) -> Array:
        """Return the fields at any positions, with the shape (fields, positions).

        In a flowsheet the positions are those of the axis that all the fields share.
        """
        length = self.grid.length
        reach = np.abs(np.asarray(positions, float) / length - 0.5).max(initial=0.0)
        if reach > 0.5 + POSITION_TOLERANCE and not isinstance(self.grid, PeriodicGrid):
            raise ValueError(
                f"The positions must be between 0 and {length:g}. In a flowsheet, that range "
                "stands for the whole length of each field."
            )
        return self.profiles @ self.grid.interpolation(positions).T


class _Trial(NamedTuple):
    """A steady state that a search has tried, with its unknowns and its scaled errors."""

    state: SteadyState
    unknowns: Array
    errors: Array


class NoSteadyState(ValueError):
    """No steady state was found for the inputs or the setpoints that were asked for."""


class SteadySolver:
    """A solver of one plant's steady states, which starts each solve from the last solution.

    Args:
        intervals: a grid, or the number of intervals of a `smooth_grid`. The default is the
            plant's `steady_grid`.

    Attributes:
        model: the discretised equations. Set its `nominal` to solve with other parameters.
        unknowns: the state and the inputs from which the next solve starts.
        scales: the half-range of each unknown.
    """

    def __init__(self, plant: Plant, intervals: int | Grid | None = None) -> None:
        grid = smooth_grid(plant, intervals) if isinstance(intervals, int) else intervals
        self.model = lines_on(plant, grid or steady_grid(plant))
        self.scales = self.model.unknown_scales
        self.unknowns = self.model.join(self.model.typical(), self.model.nominal)
        self._state_size = len(self.model.scales)
        self._bounds = plant.bounds
        self._newton = SteadyNewton(self.model)
        self._has_solved = False

    def for_inputs(self, inputs: Array) -> SteadyState:
        """Return the steady state under constant inputs."""
        size = self._state_size
        spreads = self.model.plant.input_spreads

        def input_errors(unknowns: Array) -> Array:
            return (unknowns[..., size:] - inputs) / spreads

        self.unknowns[size:] = inputs
        start = self.unknowns.copy()
        state = self._solve(GoalKind.INPUTS, input_errors)
        if (np.abs(state.inputs - inputs) > GOAL_TOLERANCE * spreads).any():
            self._restart_from(start)
            raise NoSteadyState(
                f"The plant does not come to rest under the inputs {np.asarray(inputs).tolist()}: "
                "it seems to integrate them. Ask for a steady state by its setpoints."
            )
        return state

    def near_middle(self) -> SteadyState:
        """Return the steady state under the middle inputs.

        A plant that has none gets whichever inputs hold the fields near their middle.
        """
        with contextlib.suppress(NoSteadyState):
            return self.for_inputs(self._bounds.mean(axis=0))
        return self._solve(GoalKind.NONE, lambda unknowns: unknowns[..., :0])

    def for_outputs(self, setpoints: Array) -> SteadyState:
        """Return the steady state nearest the setpoints. Its inputs may be outside their bounds."""
        plant = self.model.plant
        if not self._has_solved and self.model.parts.norms:
            self._move_to_zero_norms()
        with contextlib.suppress(NoSteadyState):
            state = self.step_to(setpoints)
            if is_within_bounds(plant, state):
                return state
            return self._branch_within_bounds(setpoints) or state

        # It is too far for Newton's method, so go by continuation from the present inputs.
        inputs = self.unknowns[self._state_size :].copy()
        try:
            return self._continuation(inputs, setpoints)
        except NoSteadyState as first_failure:
            for nudge in (NUDGE, -NUDGE):  # the present inputs may be where they have no effect
                with contextlib.suppress(NoSteadyState):
                    return self._continuation(inputs + nudge * plant.input_spreads, setpoints)
            raise first_failure from None

    def for_outputs_or_nearest(self, setpoints: Array) -> SteadyState:
        """Return `for_outputs`, or if that fails, the nearest that the inputs' bounds allow."""
        start = self.unknowns.copy()
        with contextlib.suppress(NoSteadyState):
            return self.for_outputs(setpoints)
        self.unknowns = start
        return self._nearest(setpoints)

    def step_to(self, setpoints: Array) -> SteadyState:
        """Return the steady state at the setpoints, by Newton's method alone from the last one.

        Unlike `for_outputs`, this fails soon if it fails.
        """
        model = self.model

        def output_errors(unknowns: Array) -> Array:
            return self._scaled_errors(*model.split(unknowns), setpoints)

        start = self.unknowns.copy()
        state = self._solve(GoalKind.OUTPUTS, output_errors)
        # Newton's method also stops where the inputs have no effect, far from the setpoints.
        must_be_met = not model.parts.norms and len(model.plant.inputs) >= len(model.plant.outputs)
        errors = np.abs(output_errors(self.unknowns))
        if must_be_met and (errors > GOAL_TOLERANCE * self._newton.goal_scales).any():
            self._restart_from(start)
            raise NoSteadyState(
                f"No steady state was found with the outputs {setpoints.tolist()}. "
                "Choose setpoints that the inputs can reach."
            )
        return state

    def along(self, path: Array) -> list[SteadyState]:
        """Return the steady state of each of some evenly spaced setpoints, the rows of `path`.

        Each solve starts from a polynomial extrapolation of the solutions before it.
        """
        states = []
        solutions = np.empty((len(path), len(self.unknowns)))
        start = self.unknowns.copy()
        has_failed = False
        for k, setpoints in enumerate(path):
            if k > 0:
                count = min(k, EXTRAPOLATED)
                weights = lagrange(np.arange(-count, 0.0), np.zeros(1))[0]
                self.unknowns = weights @ solutions[k - count : k]
            try:
                states.append(self.step_to(setpoints))
            except NoSteadyState:
                last_solution = solutions[k - 1] if k > 0 else start
                self.unknowns = last_solution.copy()
                # The long search is not worth repeating along a stretch that is out of reach.
                if has_failed:
                    states.append(self._nearest(setpoints))
                else:
                    states.append(self.for_outputs_or_nearest(setpoints))
                has_failed = True
            solutions[k] = self.unknowns
        return states

    def chart(self) -> Callable[[Array], SteadyState]:
        """Return a function from local coordinates to the steady states about the last one.

        There is a coordinate for each input, along a tangent to the set of steady states. Unlike
        the inputs, these coordinates serve on a plant that integrates. A unit moves some unknown
        by about its half-range.
        """
        model = self.model
        origin = self.unknowns.copy()

        def residual(unknowns: Array) -> Array:
            return model.residual(*model.split(unknowns))

        scaled_jacobian = jacobian(residual, origin, self.scales, stacks=True)
        scaled_jacobian *= self.scales
        scaled_jacobian /= np.maximum(np.abs(scaled_jacobian).max(axis=1, keepdims=True), 1e-300)
        _, _, right_vectors = np.linalg.svd(scaled_jacobian)
        tangents = right_vectors[len(scaled_jacobian) :]  # they span the null space
        to_coordinates = np.linalg.pinv(tangents / np.abs(tangents).max(axis=1, keepdims=True))
        self._newton.forget_jacobian()

        def state_at(coordinates: Array) -> SteadyState:
            def coordinate_errors(unknowns: Array) -> Array:
                return (unknowns - origin) / self.scales @ to_coordinates - coordinates

            return self._solve(GoalKind.COORDINATES, coordinate_errors)

        return state_at

    def _solve(self, kind: GoalKind, goal: Callable[[Array], Array]) -> SteadyState:
        """Run Newton's method from each start in turn. If all fail, `unknowns` stays as it was."""
        model = self.model
        for start in self._starts():
            solution = self._newton.solve(kind, goal, start)
            if solution is not None:
                self.unknowns = solution.copy()
                self._has_solved = True
                profiles, values = model.split(solution)
                inputs = solution[self._state_size :]
                return SteadyState(model.grid, profiles, inputs, model.outputs(profiles, values))
        raise NoSteadyState(
            f"No steady state was found for these {kind.value}. There may be none. If there is, "
            "centre each field's range on where it operates, since the search starts there."
        )

    def _starts(self) -> Iterator[Array]:
        """Yield `unknowns`, and until a first solution is found, empty and full fields too."""
        yield self.unknowns
        if self._has_solved:
            return
        _, empty, full = self.model.flat_starts()
        for profiles in (empty, full):
            start = self.unknowns.copy()
            start[: self._state_size] = profiles.ravel()[self.model.entries]
            yield start

    def _restart_from(self, unknowns: Array) -> None:
        """Go to another point, at which the kept Jacobian does not hold."""
        self.unknowns = unknowns
        self._newton.forget_jacobian()

    def _continuation(self, inputs: Array, setpoints: Array) -> SteadyState:
        """Move the outputs to the setpoints in small steps, from the steady state of `inputs`."""
        state = self.for_inputs(inputs)
        for waypoint in np.linspace(state.outputs, setpoints, CONTINUATION_STEPS + 1)[1:]:
            state = self.step_to(waypoint)
        return state

    def _branch_within_bounds(self, setpoints: Array) -> SteadyState | None:
        """Go to the steady state that the middle inputs lead to, if that is within the bounds.

        Newton's method may have landed on another branch with the same outputs.
        """
        plant = self.model.plant
        fresh = self._fresh_solver()
        try:
            state = fresh._continuation(self._bounds.mean(axis=0), setpoints)
        except NoSteadyState:
            return None
        if not is_within_bounds(plant, state):
            return None
        self._restart_from(fresh.unknowns)
        return state

    def _move_to_zero_norms(self) -> None:
        """Move the state to the profiles that make the norms 0, by one Gauss-Newton step.

        That picks the intended one of several steady states.
        """
        model = self.model
        size = self._state_size
        zero_setpoints = np.zeros(len(model.plant.outputs))
        norm_entries = len(model.parts.norms) * model.shape[1]

        def inside_norms(unknowns: Array) -> Array:
            return model.errors(*model.split(unknowns), zero_setpoints)[..., -norm_entries:]

        by_unknown = jacobian(inside_norms, self.unknowns, self.scales, stacks=True)
        by_state = by_unknown[:, :size] * model.scales
        if np.isfinite(by_state).all():
            step = np.linalg.lstsq(by_state, -inside_norms(self.unknowns), rcond=1e-6)[0]
            self.unknowns[:size] += step * model.scales

    def _nearest(self, setpoints: Array) -> SteadyState:
        """Return the steady state with the least squared errors, within the inputs' bounds.

        Some inputs may have no steady state, as past a road's capacity. The search avoids them.
        """
        from scipy.optimize import least_squares  # late, since a warm start does without SciPy

        low, high = self._bounds
        solved: list[_Trial] = []

        # The search runs from 1 to 2 across the bounds, since SciPy's differences are relative.
        def try_at(coordinates: Array) -> _Trial:
            state = self._for_inputs_from_any_start(low + (coordinates - 1) * (high - low))
            _, values = self.model.split(self.unknowns)
            errors = self._scaled_errors(state.profiles, values, setpoints)
            solved.append(_Trial(state, self.unknowns.copy(), errors))
            return solved[-1]

        def errors_at(coordinates: Array) -> Array:
            try:
                return try_at(coordinates).errors
            except NoSteadyState:
                if not solved:
                    raise
                return np.abs(solved[0].errors) + 1  # worse than the start, so it steps back

        inputs = self.unknowns[self._state_size :]
        starts = [1 + np.clip((inputs - low) / (high - low), 0, 1)]
        starts += [np.full(len(inputs), 1 + fraction) for fraction in OTHER_STARTS]
        for start in starts:
            try:
                result = least_squares(errors_at, start, bounds=(1, 2), diff_step=1e-4, gtol=1e-12)
                return try_at(result.x).state
            except NoSteadyState:
                if solved:
                    break
                if start is starts[-1]:
                    raise
        # At the very edge of the steady states, a solve that succeeded once may not do so again.
        nearest = min(solved, key=lambda trial: trial.errors @ trial.errors)
        self._restart_from(nearest.unknowns)
        return nearest.state

    def _for_inputs_from_any_start(self, inputs: Array) -> SteadyState:
        """Return `for_inputs`, starting from the last solution, or else as a new solver would.

        The last solution may be far outside the ranges, on a branch that these inputs lack.
        """
        with contextlib.suppress(NoSteadyState):
            return self.for_inputs(inputs)
        fresh = self._fresh_solver()
        state = fresh.for_inputs(inputs)
        self._restart_from(fresh.unknowns)
        return state

    def _fresh_solver(self) -> "SteadySolver":
        """Return a solver with this one's grid and parameters, which has solved nothing yet."""
        fresh = SteadySolver(self.model.plant, self.model.grid)
        fresh.model.nominal = self.model.nominal
        return fresh

    def _scaled_errors(self, profiles: Array, values: Array, setpoints: Array) -> Array:
        return self.model.errors(profiles, values, setpoints) / self._error_scales

    @functools.cached_property
    def _error_scales(self) -> Array:
        """How far the ranges could move each error, which makes errors of any units alike."""
        model = self.model

        def outputs(unknowns: Array) -> Array:
            return model.outputs(*model.split(unknowns))

        # This is off the middle, where an output such as a norm may have no gradient.
        about = model.join(model.typical() + 0.3 * model.plant.field_spreads, model.nominal)
        reaches = np.abs(jacobian(outputs, about, self.scales, stacks=True)) @ self.scales
        return model.parts.by_error(np.where(np.isfinite(reaches) & (reaches > 0), reaches, 1.0))


def _profiles_towards_corners(plant: Plant, grid: Grid) -> SteadyProfiles:
    """Return steady profiles on the ways from the middle inputs to some corners of their bounds.

    A key is the corner's index and the fraction of the way. A way ends where a solve fails.
    """
    input_count = len(plant.inputs)
    corners: list[Array] = [-np.ones(input_count), np.ones(input_count)]
    if input_count > 1:
        corners.append(np.resize([1.0, -1.0], input_count))
    middle = plant.bounds.mean(axis=0)
    solver = SteadySolver(plant, grid)
    start = solver.unknowns.copy()
    profiles = {}
    for index, corner in enumerate(corners):
        solver.unknowns = start.copy()
        with contextlib.suppress(NoSteadyState):
            for fraction in (0.0, 0.5, 1.0):
                state = solver.for_inputs(middle + corner * fraction * plant.input_spreads)
                profiles[index, fraction] = state.profiles
                if fraction == 0:
                    start = solver.unknowns.copy()
    return profiles


@functools.lru_cache(maxsize=128)
def steady_grid(plant: Plant) -> Grid:
    """Return the coarsest grid that resolves the steady states between the inputs' bounds."""
    name = f"grid-{digest(repr(plant.structure))}.choice"
    solver_resolution = plant.found if plant.periodic else None  # only then is its grid used
    facts = (plant.parameters, plant.resolution, solver_resolution)
    solve_on = functools.partial(_profiles_towards_corners, plant)
    return cache.remembered(name, facts, lambda: choose_grid(plant, solve_on))


def held_state(plant: Plant, inputs: Named | None, setpoints: Named | None = None) -> SteadyState:
    """Return the steady state under `inputs`, or if those are None, the one at `setpoints`.

    The setpoints must be within reach of the inputs' bounds.
    """
    if inputs is not None:
        return SteadySolver(plant).for_inputs(named_vector("input", inputs, plant.input_names))
    targets = named_vector("output", setpoints, plant.output_names)
    return within_bounds(plant, SteadySolver(plant).for_outputs(targets))


def is_within_bounds(plant: Plant, state: SteadyState) -> bool:
    """Return whether all of a steady state's inputs are within their bounds."""
    distances = np.abs(state.inputs - plant.bounds.mean(axis=0))
    return bool((distances <= plant.input_spreads * (1 + BOUND_TOLERANCE)).all())


def within_bounds(plant: Plant, state: SteadyState) -> SteadyState:
    """Return the steady state, or raise `NoSteadyState` if it needs an input outside its bounds."""
    for entry, needed in zip(plant.inputs, state.inputs, strict=True):
        if abs(needed - entry.value) > entry.spread * (1 + BOUND_TOLERANCE):
            raise NoSteadyState(
                f"The outputs {state.outputs.round(6).tolist()} need {entry.name} = {needed:.6g}, "
                f"outside its bounds {list(entry.range)}. Choose a setpoint that can be reached."
            )
    return state
