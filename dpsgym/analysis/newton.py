"""Newton's method for a plant's steady equations, together with a goal.

The unknowns z are the state and the inputs. The steady equations  F(z) = 0  leave one degree of
freedom for each input. A goal  G(z) = 0,  such as "the outputs are at their setpoints", takes those
up. Each step d is the shortest that solves

    minimise |G + G' d|  subject to  F + F' d = 0,

so the equations are met exactly, and the goal as well as it can be. Steps are measured in each
unknown's scale, which is its half-range.
"""

import enum
from collections.abc import Callable

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.analysis.collocation import Lines, jacobian

MOST_ITERATIONS = 100
SLOWEST_CONTRACTION = 0.5  # the Jacobian is renewed once a step is over this part of the last
NEGLIGIBLE_EFFECT = 1e-7  # of a free direction on the scaled inputs

# These are lengths of a step, in half-ranges.
TOLERANCE = 1e-9
LONGEST_STEP = 0.5
FAR = 20.0  # short steps would not cover this, so it is taken whole if the plant is linear


class GoalKind(enum.Enum):
    """What picks one steady state from all of them. The value names it in error messages."""

    INPUTS = "inputs"
    OUTPUTS = "outputs"
    COORDINATES = "places"  # those of `SteadySolver.chart`
    NONE = "ranges"  # any steady state near the start will do


class SteadyNewton:
    """A damped Newton iteration that keeps its Jacobian between solves, while that converges.

    Attributes:
        goal_scales: how far the unknowns' ranges could move each entry of the last goal.
    """

    def __init__(self, model: Lines) -> None:
        self.goal_scales: Array = np.empty(0)
        self._model = model
        self._scales = model.unknown_scales
        self._state_size = len(model.scales)
        self._bounds = model.plant.bounds
        self._step_matrix: Array | None = None
        self._kind: GoalKind | None = None  # of the goal that the matrix was made for

    def forget_jacobian(self) -> None:
        """Make the next step start from a new Jacobian."""
        self._step_matrix = None

    def solve(self, kind: GoalKind, goal: Callable[[Array], Array], start: Array) -> Array | None:
        """Return the unknowns of a steady state, or None if the iteration does not converge.

        `goal` is G, and must accept a stack of unknowns. Goals of the same `kind` share a Jacobian.
        """
        model = self._model
        scales = self._scales

        def residual(unknowns: Array) -> Array:
            equations = model.residual(*model.split(unknowns))
            return np.concatenate([equations, goal(unknowns)], axis=-1)

        unknowns = start.copy()
        previous_length = np.inf
        for _ in range(MOST_ITERATIONS):
            residuals = residual(unknowns)
            if not np.isfinite(residuals).all():
                break
            if self._step_matrix is None or self._kind != kind:
                try:
                    self._step_matrix = self._new_step_matrix(kind, residual, unknowns)
                except np.linalg.LinAlgError:
                    break
                self._kind = kind
                previous_length = np.inf
            step = self._step_matrix @ residuals
            length = np.abs(step).max()
            if length > SLOWEST_CONTRACTION * previous_length:
                self.forget_jacobian()
                continue

            lands_on_solution = False
            if length > FAR:
                next_step = self._step_matrix @ residual(unknowns + step * scales)
                lands_on_solution = np.abs(next_step).max() < 1e-3 * length
            fraction = 1.0 if lands_on_solution else self._damping(unknowns, step)
            unknowns += step * scales * fraction
            previous_length = length
            # The tolerance grows with unknowns that are large, as their rounding errors do.
            if length < TOLERANCE * max(1.0, np.abs(unknowns / scales).max() / FAR):
                return unknowns
        self.forget_jacobian()
        return None

    def _new_step_matrix(
        self, kind: GoalKind, residual: Callable[[Array], Array], unknowns: Array
    ) -> Array:
        """Return the matrix from the residuals (F, G) to the scaled step d.

        By the null-space method,  d = -F'⁺ F - Z (G' Z)⁺ (G - G' F'⁺ F).  The columns of Z span the
        null space of F', and ⁺ is the pseudo-inverse.
        """
        size = self._state_size
        scaled_jacobian = jacobian(residual, unknowns, self._scales, stacks=True) * self._scales
        equation_jacobian = scaled_jacobian[:size]
        goal_jacobian = scaled_jacobian[size:]
        self.goal_scales = np.abs(goal_jacobian).sum(axis=1)

        row_scales = np.maximum(np.abs(equation_jacobian).max(axis=1), 1e-300)
        q, r = np.linalg.qr((equation_jacobian / row_scales[:, None]).T, mode="complete")
        equation_inverse = q[:, :size] @ np.linalg.inv(r[:size].T) / row_scales
        null_space = q[:, size:]

        effects = goal_jacobian @ null_space
        if kind is GoalKind.INPUTS:  # an integrating plant's level is free, and moves no input
            effects = _without_negligible_effects(effects)
        goal_inverse = null_space @ np.linalg.pinv(effects, rcond=1e-9)
        from_equations = equation_inverse - goal_inverse @ (goal_jacobian @ equation_inverse)
        return -np.hstack([from_equations, goal_inverse])

    def _damping(self, unknowns: Array, step: Array) -> float:
        """Return the fraction of a step to take.

        A step is at most `LONGEST_STEP` long. It nears an input's bound gradually, since a flow
        may be reversed past it. Only an input within 1 % of its half-range of a bound may cross.
        """
        size = self._state_size
        low, high = self._bounds
        inputs = unknowns[size:]
        input_scales = self._scales[size:]
        moves = step[size:] * input_scales
        room = np.where(moves > 0, high - inputs, inputs - low)
        is_held_back = (np.abs(moves) > room) & (room > 1e-2 * input_scales)
        short_of_bounds = 0.7 * room[is_held_back] / np.abs(moves[is_held_back])
        short_enough = LONGEST_STEP / max(np.abs(step).max(), TOLERANCE)
        return float(min(1.0, short_enough, *short_of_bounds))


def _without_negligible_effects(effects: Array) -> Array:
    """Return the matrix with its singular values under `NEGLIGIBLE_EFFECT` set to 0."""
    left, singular_values, right = np.linalg.svd(effects)
    if singular_values.min() < NEGLIGIBLE_EFFECT:
        return left * np.where(singular_values < NEGLIGIBLE_EFFECT, 0, singular_values) @ right
    return effects
