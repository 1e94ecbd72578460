"""Steady states, stable or not, by Newton's method on the collocated equations."""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dpsgym import checks
from dpsgym.analysis.collocation import INTERVALS, Collocation, jacobian
from dpsgym.arrays import Array
from dpsgym.model import Plant
from dpsgym.solvers.grids import Grid, lagrange

TOLERANCE = 1e-9  # of a Newton step, as a fraction of each unknown's half-range
LONGEST_STEP = 0.5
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

    def __init__(self, plant: Plant, intervals: int = INTERVALS) -> None:
        self.model = Collocation(plant, intervals)
        self.scales = self.model.unknown_scales
        self.unknowns = np.concatenate(
            [self.model.typical().ravel(), self.model.nominal[: len(plant.inputs)]]
        )
        self._bounds = plant.bounds
        self._inverse: tuple[str, Array] | None = None

    def for_inputs(self, inputs: Array) -> SteadyState:
        size = len(self.model.scales)
        self.unknowns[size:] = inputs
        return self._solve("inputs", lambda unknowns: unknowns[..., size:] - inputs)

    def for_outputs(self, setpoints: Array) -> SteadyState:
        """The steady state nearest the setpoints. Its inputs may lie outside their bounds."""
        try:
            return self._aim(setpoints)
        except NoSteadyState:
            pass
        # Too far for Newton's method: walk there from the steady state of the present inputs.
        present, spreads = (
            self.unknowns[len(self.model.scales) :].copy(),
            self.model.plant.input_spreads,
        )
        try:
            return self._walk(present, setpoints)
        except NoSteadyState as first_failure:
            for aside in (0.03, -0.03):  # the present inputs may be where they have no effect
                with contextlib.suppress(NoSteadyState):
                    return self._walk(present + aside * spreads, setpoints)
            raise first_failure from None

    def _walk(self, inputs: Array, setpoints: Array) -> SteadyState:
        state = self.for_inputs(inputs)
        for target in np.linspace(state.outputs, setpoints, 11)[1:]:
            state = self._aim(target)
        return state

    def for_outputs_or_nearest(self, setpoints: Array) -> SteadyState:
        """Where no steady state has the setpoints, the nearest that the inputs' bounds allow."""
        before = self.unknowns.copy()
        with contextlib.suppress(NoSteadyState):
            return self.for_outputs(setpoints)
        self.unknowns, inputs = before, before[len(self.model.scales) :].copy()
        from scipy.optimize import least_squares  # late, since a warm start does without SciPy

        def errors(tried: Array) -> Array:
            state = self.for_inputs(tried)
            return self.model.errors(state.profiles, self.model.split(self.unknowns)[1], setpoints)

        low, high = self._bounds
        found = least_squares(
            errors,
            np.clip(inputs, low, high),
            bounds=(low, high),
            x_scale=high - low,
            diff_step=1e-4,
            gtol=1e-12,
        )
        return self.for_inputs(found.x)

    def along(self, path: Array) -> list[SteadyState]:
        """The steady states of evenly spaced setpoints, each guessed from those before it."""
        states, found = [], np.empty((len(path), len(self.unknowns)))
        first = self.unknowns.copy()
        for k, setpoints in enumerate(path):
            if order := min(k, EXTRAPOLATED):
                weights = lagrange(np.arange(-order, 0.0), np.zeros(1))[0]
                self.unknowns = weights @ found[k - order : k]
            try:
                states.append(self._aim(setpoints))
            except NoSteadyState:
                self.unknowns = (found[k - 1] if k else first).copy()
                states.append(self.for_outputs_or_nearest(setpoints))
            found[k] = self.unknowns
        return states

    def _aim(self, setpoints: Array) -> SteadyState:
        before, plant = self.unknowns.copy(), self.model.plant
        state = self._solve("outputs", lambda z: self.model.errors(*self.model.split(z), setpoints))
        # Newton's method also stops where the inputs have no effect, far from the setpoints.
        is_exact = not self.model.parts.norms and len(plant.inputs) >= len(plant.outputs)
        if is_exact and (np.abs(state.outputs - setpoints) > 1e-6 * self._goal_sizes).any():
            self.unknowns, self._inverse = before, None
            raise NoSteadyState(
                f"No steady state was found with the outputs {setpoints.tolist()}. "
                "Choose setpoints that the inputs can reach."
            )
        return state

    def _invert(self, residual: Callable[[Array], Array], unknowns: Array) -> Array:
        """From residuals to a scaled step that meets the equations, and the goal as best it can."""
        size = len(self.model.scales)
        matrix = jacobian(residual, unknowns, self.scales, stacks=True) * self.scales
        equations, goal = matrix[:size], matrix[size:]
        self._goal_sizes = np.abs(goal).sum(axis=1)
        rows = np.maximum(np.abs(equations).max(axis=1), 1e-300)
        q, r = np.linalg.qr((equations / rows[:, None]).T, mode="complete")
        meeting = q[:, :size] @ np.linalg.inv(r[:size].T) / rows
        free = q[:, size:] @ np.linalg.pinv(goal @ q[:, size:], rcond=1e-9)
        return -np.hstack([meeting - free @ (goal @ meeting), free])

    def _damping(self, unknowns: Array, step: Array) -> float:
        """Short steps, which near an input's bound gradually: past it a flow may be reversed."""
        size, (low, high) = len(self.model.scales), self._bounds
        moves = step[size:] * self.scales[size:]
        room = np.where(moves > 0, high - unknowns[size:], unknowns[size:] - low)
        crossing = (np.abs(moves) > room) & (room > 1e-2 * self.scales[size:])
        longest = LONGEST_STEP / max(np.abs(step).max(), TOLERANCE)
        return float(min(1.0, longest, *(0.7 * room[crossing] / np.abs(moves[crossing]))))

    def _solve(self, kind: str, goal: Callable[[Array], Array]) -> SteadyState:
        def residual(unknowns: Array) -> Array:
            equations = self.model.residual(*self.model.split(unknowns))
            return np.concatenate([equations, goal(unknowns)], axis=-1)

        unknowns, previous = self.unknowns.copy(), np.inf
        for _ in range(100):
            missed = residual(unknowns)
            if not np.isfinite(missed).all():
                break
            if self._inverse is None or self._inverse[0] != kind:
                try:
                    self._inverse, previous = (kind, self._invert(residual, unknowns)), np.inf
                except np.linalg.LinAlgError:
                    break
            step = self._inverse[1] @ missed
            length = np.abs(step).max()
            if length > 0.5 * previous:
                self._inverse = None
                continue
            unknowns += step * self.scales * self._damping(unknowns, step)
            previous = length
            if length < TOLERANCE:
                self.unknowns = unknowns.copy()
                profiles, values = self.model.split(unknowns)
                inputs = unknowns[profiles.size :]
                return SteadyState(
                    self.model.grid, profiles, inputs, self.model.outputs(profiles, values)
                )
        self._inverse = None
        raise NoSteadyState(
            f"No steady state was found for these {kind}. There may be none, or no single one, "
            "as in an insulated plant; a small loss term gives it one. Otherwise, centre each "
            "field's range on where it operates, since the search starts there."
        )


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


def steady_state(
    plant: Plant, *, inputs: Named | None = None, setpoints: Named | None = None
) -> SteadyState:
    """The steady state under given `inputs`, or the one whose outputs are at `setpoints`.

    Each is a number, a list or a dict by name. Where there are several steady states, this finds
    the one nearest the middle of the fields' ranges. `plant.with_parameters` changes parameters.
    """
    if (inputs is None) == (setpoints is None):
        raise ValueError("Give either inputs or setpoints.")
    if inputs is not None:
        return SteadySolver(plant).for_inputs(named_vector("input", inputs, plant.input_names))
    targets = named_vector("output", setpoints, plant.output_names)
    return within_bounds(plant, SteadySolver(plant).for_outputs(targets))


def within_bounds(plant: Plant, state: SteadyState) -> SteadyState:
    for entry, needed in zip(plant.inputs, state.inputs, strict=True):
        if abs(needed - entry.value) > entry.spread * (1 + 1e-9):
            raise NoSteadyState(
                f"The outputs {state.outputs.round(6).tolist()} need {entry.name} = {needed:.6g}, "
                f"outside its bounds {list(entry.range)}. Choose a setpoint that can be reached."
            )
    return state
