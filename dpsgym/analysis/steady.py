"""Steady states, stable or not, by Newton's method on the discretised equations."""

import contextlib
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dpsgym._support import cache, checks
from dpsgym._support.arrays import Array
from dpsgym._support.digests import digest
from dpsgym.analysis.collocation import INTERVALS, jacobian, lines_on, smooth_grid
from dpsgym.discretise.grids import ChebyshevGrid, Grid, lagrange
from dpsgym.discretise.peaks import sees_every_peak, too_narrow
from dpsgym.discretise.schemes import default_grid, scheme_of
from dpsgym.discretise.volumes import VOLUMES, breaks_of, cell_grid
from dpsgym.model import Plant

TOLERANCE = 1e-9  # of a Newton step, as a fraction of each unknown's half-range
LONGEST_STEP = 0.5
FAR = 20.0  # a step that short ones would not cover, and that is taken whole if the plant is linear
GRID_TOLERANCE, MOST_UNKNOWNS = 2e-3, 800  # in half-ranges; and for a dense Newton step
EXTRAPOLATED = 5  # the solutions along a path that the next is guessed from

Named: TypeAlias = ArrayLike | Mapping[str, float]  # a number for each name


@dataclass(frozen=True)
class SteadyState:
    """Profiles at the nodes of `grid`, with the inputs that hold them and the outputs there."""

    grid: Grid
    profiles: Array
    inputs: Array
    outputs: Array

    def at(self, positions: ArrayLike) -> Array:
        """The fields (rows) at any positions (columns)."""
        return self.profiles @ self.grid.interpolation(positions).T


class NoSteadyState(ValueError):
    pass


class SteadySolver:
    """Starts each solve from the last solution and keeps its Jacobian while that converges."""

    def __init__(self, plant: Plant, intervals: int | Grid | None = None) -> None:
        """On so many smooth `intervals`, or on a grid. By default on `steady_grid`."""
        grid = smooth_grid(plant, intervals) if isinstance(intervals, int) else intervals
        self.model = lines_on(plant, grid or steady_grid(plant))
        self.scales = self.model.unknown_scales
        self.unknowns = self.model.join(self.model.typical(), self.model.nominal)
        self._bounds = plant.bounds
        self._is_first = True
        self._inverse: tuple[str, Array] | None = None

    def for_inputs(self, inputs: Array) -> SteadyState:
        size = len(self.model.scales)
        self.unknowns[size:] = inputs
        before = self.unknowns.copy()
        plant = self.model.plant
        state = self._solve("inputs", lambda z: (z[..., size:] - inputs) / plant.input_spreads)
        if (np.abs(state.inputs - inputs) > 1e-6 * plant.input_spreads).any():
            self.unknowns = before
            self._inverse = None
            raise NoSteadyState(
                f"The plant does not come to rest under the inputs {np.asarray(inputs).tolist()}: "
                "it seems to integrate them. Ask for a steady state by its setpoints."
            )
        return state

    def near_middle(self) -> SteadyState:
        """Under the middle inputs, or else under whichever hold the fields near their middle."""
        with contextlib.suppress(NoSteadyState):
            return self.for_inputs(self._bounds.mean(axis=0))
        return self._solve("ranges", lambda unknowns: unknowns[..., :0])

    def for_outputs(self, setpoints: Array) -> SteadyState:
        """The steady state nearest the setpoints. Its inputs may lie outside their bounds."""
        plant = self.model.plant
        if self._is_first and self.model.parts.norms:
            self._move_to_target()
        with contextlib.suppress(NoSteadyState):
            state = self.step_to(setpoints)
            found = self.unknowns
            if is_within_bounds(plant, state):
                return state
            # It may have landed on another branch than the one within the bounds.
            other = SteadySolver(plant, self.model.grid)
            other.model.nominal = self.model.nominal
            with contextlib.suppress(NoSteadyState):
                walked = other._walk(self._bounds.mean(axis=0), setpoints)
                if is_within_bounds(plant, walked):
                    state = walked
                    found = other.unknowns
                    self._inverse = None
            self.unknowns = found
            return state
        # Too far for Newton's method: walk there from the steady state of the present inputs.
        present = self.unknowns[len(self.model.scales) :].copy()
        spreads = self.model.plant.input_spreads
        try:
            return self._walk(present, setpoints)
        except NoSteadyState as first_failure:
            for aside in (0.03, -0.03):  # the present inputs may be where they have no effect
                with contextlib.suppress(NoSteadyState):
                    return self._walk(present + aside * spreads, setpoints)
            raise first_failure from None

    def chart(self) -> Callable[[Array], SteadyState]:
        """The steady states about the last one, by a coordinate for each input. Unlike the inputs,
        these serve on a plant that integrates. A unit moves something by about a half-range."""
        model = self.model
        origin = self.unknowns.copy()
        slopes = jacobian(
            lambda z: model.residual(*model.split(z)), origin, self.scales, stacks=True
        )
        slopes *= self.scales
        slopes /= np.maximum(np.abs(slopes).max(axis=1, keepdims=True), 1e-300)
        tangents = np.linalg.svd(slopes)[2][len(slopes) :]
        reader = np.linalg.pinv(tangents / np.abs(tangents).max(axis=1, keepdims=True))
        self._inverse = None
        return lambda place: self._solve(
            "places", lambda z: (z - origin) / self.scales @ reader - place
        )

    def _move_to_target(self) -> None:
        """To the profiles that make the norms 0, which picks that one of several steady states."""
        model = self.model
        size = len(self.model.scales)
        zeros = np.zeros(len(self.model.plant.outputs))

        def inside(unknowns: Array) -> Array:
            errors = model.errors(*model.split(unknowns), zeros)
            return errors[..., -len(model.parts.norms) * model.shape[1] :]

        slopes = jacobian(inside, self.unknowns, self.scales, stacks=True)[:, :size] * model.scales
        if np.isfinite(slopes).all():
            step = np.linalg.lstsq(slopes, -inside(self.unknowns), rcond=1e-6)[0]
            self.unknowns[:size] += step * model.scales

    def _walk(self, inputs: Array, setpoints: Array) -> SteadyState:
        state = self.for_inputs(inputs)
        for target in np.linspace(state.outputs, setpoints, 11)[1:]:
            state = self.step_to(target)
        return state

    def for_outputs_or_nearest(self, setpoints: Array) -> SteadyState:
        """Where no steady state has the setpoints, the nearest that the inputs' bounds allow."""
        before = self.unknowns.copy()
        with contextlib.suppress(NoSteadyState):
            return self.for_outputs(setpoints)
        self.unknowns = before
        return self._nearest(setpoints)

    def _nearest(self, setpoints: Array) -> SteadyState:
        inputs = self.unknowns[len(self.model.scales) :].copy()
        from scipy.optimize import least_squares  # late, since a warm start does without SciPy

        low, high = self._bounds

        def errors(places: Array) -> Array:
            state = self.for_inputs(low + (places - 1) * (high - low))
            return self._errors(state.profiles, self.model.split(self.unknowns)[1], setpoints)

        # From 1 to 2 across the bounds, since SciPy's differences are relative.
        start = 1 + np.clip((inputs - low) / (high - low), 0, 1)
        found = least_squares(errors, start, bounds=(1, 2), diff_step=1e-4, gtol=1e-12)
        return self.for_inputs(low + (found.x - 1) * (high - low))

    def _errors(self, profiles: Array, values: Array, setpoints: Array) -> Array:
        return self.model.errors(profiles, values, setpoints) / self._output_sizes

    @functools.cached_property
    def _output_sizes(self) -> Array:
        """How far the ranges could move each error, which makes errors of any units alike."""
        model = self.model
        about = model.join(model.flat_starts()[0] + 0.3 * model.plant.field_spreads, model.nominal)
        slopes = jacobian(lambda z: model.outputs(*model.split(z)), about, self.scales, stacks=True)
        sizes = np.abs(slopes) @ self.scales
        return model.parts.by_error(np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0))

    def along(self, path: Array) -> list[SteadyState]:
        """The steady states of evenly spaced setpoints, each guessed from those before it."""
        states = []
        found = np.empty((len(path), len(self.unknowns)))
        first = self.unknowns.copy()
        has_failed = False
        for k, setpoints in enumerate(path):
            if order := min(k, EXTRAPOLATED):
                weights = lagrange(np.arange(-order, 0.0), np.zeros(1))[0]
                self.unknowns = weights @ found[k - order : k]
            try:
                states.append(self.step_to(setpoints))
            except NoSteadyState:
                self.unknowns = (found[k - 1] if k else first).copy()
                # The long search is not worth repeating along a stretch that is out of reach.
                search = self._nearest if has_failed else self.for_outputs_or_nearest
                states.append(search(setpoints))
                has_failed = True
            found[k] = self.unknowns
        return states

    def step_to(self, setpoints: Array) -> SteadyState:
        """By Newton's method alone, from the last steady state, which fails soon if it fails."""
        before = self.unknowns.copy()
        plant = self.model.plant
        state = self._solve("outputs", lambda z: self._errors(*self.model.split(z), setpoints))
        # Newton's method also stops where the inputs have no effect, far from the setpoints.
        is_exact = not self.model.parts.norms and len(plant.inputs) >= len(plant.outputs)
        missed = np.abs(self._errors(*self.model.split(self.unknowns), setpoints))
        if is_exact and (missed > 1e-6 * self._goal_sizes).any():
            self.unknowns = before
            self._inverse = None
            raise NoSteadyState(
                f"No steady state was found with the outputs {setpoints.tolist()}. "
                "Choose setpoints that the inputs can reach."
            )
        return state

    def _invert(self, kind: str, residual: Callable[[Array], Array], unknowns: Array) -> Array:
        """From residuals to a scaled step that meets the equations, and the goal as best it can."""
        size = len(self.model.scales)
        matrix = jacobian(residual, unknowns, self.scales, stacks=True) * self.scales
        equations = matrix[:size]
        goal = matrix[size:]
        self._goal_sizes = np.abs(goal).sum(axis=1)
        rows = np.maximum(np.abs(equations).max(axis=1), 1e-300)
        q, r = np.linalg.qr((equations / rows[:, None]).T, mode="complete")
        meeting = q[:, :size] @ np.linalg.inv(r[:size].T) / rows
        effects = goal @ q[:, size:]
        if kind == "inputs":  # an integrating plant's level is free, and moves no input
            left, sizes, right = np.linalg.svd(effects)
            if sizes.min() < 1e-7:
                effects = left * np.where(sizes < 1e-7, 0, sizes) @ right
        free = q[:, size:] @ np.linalg.pinv(effects, rcond=1e-9)
        return -np.hstack([meeting - free @ (goal @ meeting), free])

    def _damping(self, unknowns: Array, step: Array) -> float:
        """Short steps, which near an input's bound gradually: past it a flow may be reversed."""
        size = len(self.model.scales)
        (low, high) = self._bounds
        moves = step[size:] * self.scales[size:]
        room = np.where(moves > 0, high - unknowns[size:], unknowns[size:] - low)
        crossing = (np.abs(moves) > room) & (room > 1e-2 * self.scales[size:])
        longest = LONGEST_STEP / max(np.abs(step).max(), TOLERANCE)
        return float(min(1.0, longest, *(0.7 * room[crossing] / np.abs(moves[crossing]))))

    def _solve(self, kind: str, goal: Callable[[Array], Array]) -> SteadyState:
        """Until one is found, it also tries from empty and from full fields."""
        model = self.model
        first = self.unknowns.copy()
        for profiles in model.flat_starts()[1:] if self._is_first else ():
            with contextlib.suppress(NoSteadyState):
                return self._newton(kind, goal)
            self.unknowns[: len(model.scales)] = profiles.ravel()[model.entries]
        try:
            return self._newton(kind, goal)
        except NoSteadyState:
            self.unknowns = first
            raise

    def _newton(self, kind: str, goal: Callable[[Array], Array]) -> SteadyState:
        def residual(unknowns: Array) -> Array:
            equations = self.model.residual(*self.model.split(unknowns))
            return np.concatenate([equations, goal(unknowns)], axis=-1)

        unknowns = self.unknowns.copy()
        previous = np.inf
        for _ in range(100):
            missed = residual(unknowns)
            if not np.isfinite(missed).all():
                break
            if self._inverse is None or self._inverse[0] != kind:
                try:
                    self._inverse = (kind, self._invert(kind, residual, unknowns))
                    previous = np.inf
                except np.linalg.LinAlgError:
                    break
            step = self._inverse[1] @ missed
            length = np.abs(step).max()
            if length > 0.5 * previous:
                self._inverse = None
                continue
            whole = unknowns + step * self.scales
            is_exact = (
                length > FAR and np.abs(self._inverse[1] @ residual(whole)).max() < 1e-3 * length
            )
            unknowns += step * self.scales * (1.0 if is_exact else self._damping(unknowns, step))
            previous = length
            if length < TOLERANCE * max(1.0, np.abs(unknowns / self.scales).max() / FAR):
                self.unknowns = unknowns.copy()
                self._is_first = False
                profiles, values = self.model.split(unknowns)
                inputs = unknowns[len(self.model.scales) :]
                return SteadyState(
                    self.model.grid, profiles, inputs, self.model.outputs(profiles, values)
                )
        self._inverse = None
        raise NoSteadyState(
            f"No steady state was found for these {kind}. There may be none. If there is, centre "
            "each field's range on where it operates, since the search starts there."
        )


def _extremes(plant: Plant, grid: Grid) -> dict[tuple[int, float], SteadyState]:
    """On the ways from the middle inputs to some corners, as far as there are any."""
    solver = SteadySolver(plant, grid)
    found = {}
    middle = solver.unknowns.copy()
    count = len(plant.inputs)
    ways: list[Array] = [-np.ones(count), np.ones(count)]
    if count > 1:
        ways.append(np.resize([1.0, -1.0], count))
    for way, sides in enumerate(ways):
        solver.unknowns = middle.copy()
        with contextlib.suppress(NoSteadyState):
            for place in (0.0, 0.5, 1.0):
                found[way, place] = solver.for_inputs(
                    plant.bounds.mean(axis=0) + sides * place * plant.input_spreads
                )
                middle = middle if place else solver.unknowns.copy()
    return found


def _chosen_grid(plant: Plant) -> Grid:
    def is_small(errors: Array, state: SteadyState) -> bool:
        sizes = np.maximum(plant.field_spreads, np.ptp(state.profiles, axis=1, keepdims=True) / 2)
        return bool((np.abs(errors) <= GRID_TOLERANCE * sizes).all())

    if plant.periodic:
        return default_grid(plant)
    # A plant that states its resolution has chosen the fast solver, breaks or none.
    wants_cells = breaks_of(plant) and not plant.resolution.intervals
    if plant.is_local and plant.resolution.method != VOLUMES.name and not wants_cells:
        for intervals in (INTERVALS, 63, 127):
            smooth = ChebyshevGrid(plant.length, intervals)
            if not sees_every_peak(plant, smooth):
                continue
            states = _extremes(plant, smooth).values()
            tails = [np.abs(smooth.series(state.profiles)[:, -8:]) for state in states]
            if all(map(is_small, [tail.sum(axis=1, keepdims=True) for tail in tails], states)):
                return smooth
    rows = sum(not field.is_lumped for field in plant.fields)
    stated = plant.resolution.intervals
    if scheme_of(plant) == VOLUMES and stated and rows * stated <= MOST_UNKNOWNS:
        return cell_grid(plant, stated)
    grid = cell_grid(plant, 47)
    coarse = _extremes(plant, grid)
    while 2 * rows * grid.intervals <= MOST_UNKNOWNS:
        finer = cell_grid(plant, 2 * grid.intervals + 1)
        fine = _extremes(plant, finer)
        pairs = [(coarse[place], fine[place]) for place in coarse.keys() & fine.keys()]
        agrees = all(is_small(a.profiles - b.at(grid.nodes), b) for a, b in pairs)
        if agrees and len(fine) <= len(coarse) and sees_every_peak(plant, grid):
            break
        grid = finer
        coarse = fine
    if not sees_every_peak(plant, grid):
        raise too_narrow()
    return grid


@functools.lru_cache(maxsize=128)
def steady_grid(plant: Plant) -> Grid:
    """The coarsest that resolves the steady states between the inputs' bounds."""
    name = f"grid-{digest(repr(plant.structure))}.choice"
    facts = (plant.parameters, plant.resolution, plant.periodic and plant.found)
    return cache.remembered(name, facts, lambda: _chosen_grid(plant))


def named_vector(kind: str, given: object, names: tuple[str, ...]) -> Array:
    """One number for each name, from a dict, a list, or a lone number if there is one name."""
    if isinstance(given, Mapping):
        named = checks.by_name(kind, given, names, "")
        given = [named[name] for name in names if name in named]
    entries = list(given) if checks.is_list(given) else [given]
    if len(entries) != len(names):
        raise ValueError(f"Give one value for each {kind} ({', '.join(names)}), not {given!r}.")
    return np.array(
        [checks.number(f"The {kind} {n}", e) for n, e in zip(names, entries, strict=True)]
    )


def held_state(plant: Plant, inputs: Named | None, setpoints: Named | None = None) -> SteadyState:
    """Under some inputs, or else at some setpoints."""
    if inputs is not None:
        return SteadySolver(plant).for_inputs(named_vector("input", inputs, plant.input_names))
    targets = named_vector("output", setpoints, plant.output_names)
    return within_bounds(plant, SteadySolver(plant).for_outputs(targets))


def is_within_bounds(plant: Plant, state: SteadyState) -> bool:
    distances = np.abs(state.inputs - plant.bounds.mean(axis=0))
    return bool((distances <= plant.input_spreads * (1 + 1e-9)).all())


def within_bounds(plant: Plant, state: SteadyState) -> SteadyState:
    for entry, needed in zip(plant.inputs, state.inputs, strict=True):
        if abs(needed - entry.value) > entry.spread * (1 + 1e-9):
            raise NoSteadyState(
                f"The outputs {state.outputs.round(6).tolist()} need {entry.name} = {needed:.6g}, "
                f"outside its bounds {list(entry.range)}. Choose a setpoint that can be reached."
            )
    return state
