"""Gauss-Newton on a plan of bounded inputs, with each step a quadratic programme."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import daqp
import numpy as np

from dpsgym.analysis.collocation import tracking_errors
from dpsgym.arrays import Array
from dpsgym.model import Plant
from dpsgym.model.symbols import integral, point
from dpsgym.model.transport import derivatives
from dpsgym_baselines.predictive.predictor import Predictor

_SHARES = np.array([1.0, 0.4, 0.1])[:, None, None]  # of a step, tried together
_TERMINAL_ROUNDS = 16


@functools.lru_cache(maxsize=128)
def is_linear(plant: Plant) -> bool:
    variables = [*derivatives(plant.fields, 0, 1, 2), *(entry.symbol for entry in plant.inputs)]
    sides = [equation.lhs - equation.rhs for equation in plant.boundary]
    for expression in (*plant.rates, *sides, *plant.outputs):
        bare = expression.replace(point, lambda q, _: q).replace(integral, lambda q: q)
        if any(bare.diff(variable).has(*variables) for variable in variables):
            return False
    return True


class Goal(NamedTuple):
    """One move's problem."""

    state: Array
    values: Array  # the last inputs, then the parameters
    references: Array  # for the outputs: one row, or one for each point of the horizon
    steady_inputs: Array | None = None
    points: int | None = None  # how many of the horizon's points count, if not all


class Solution(NamedTuple):
    plan: Array
    cost: float
    free: Array  # the readings under the plan that the search started from
    sensitivities: Array  # of the errors there, by entry of the plan


@dataclass(eq=False)
class Optimiser:
    """Minimises Σ w (y - r)² + λ Σ Δu² + β Σ (u - u_steady)² within the bounds.

    Attributes:
        point_weights: w, by point of the horizon.
        move_weight, input_weight: λ and β for an input of the inputs' mean range.
        terminal_constraint: whether the last error must be the smallest (Shang, 4.55).
        negligible: a gain in cost that is not worth another iteration.
    """

    predictor: Predictor
    bounds: Array
    point_weights: Array
    move_weight: float
    input_weight: float = 0.0
    terminal_constraint: bool = False
    negligible: float = 0.0

    def __post_init__(self) -> None:
        moves, ranges = len(self.predictor.lengths), np.ptp(self.bounds, axis=0)
        self._low, self._high = np.tile(self.bounds, moves)
        self._ranges = np.tile(ranges, moves)
        self._nudges = np.tile(self.predictor.horizon.nudges, moves)
        self._roots = np.sqrt(self.point_weights)[:, None]
        scale = np.diag(ranges.mean() / ranges)
        changes = np.kron(np.eye(moves) - np.eye(moves, k=-1), scale) * self.move_weight**0.5
        levels = np.kron(np.diag(np.sqrt(self.predictor.lengths)), scale) * self.input_weight**0.5
        # The penalties are |rows @ plan - offsets @ (last inputs, steady inputs)|².
        self._rows, count = np.vstack([changes, levels]), len(ranges)
        self._offsets = np.zeros((len(self._rows), 2 * count))
        self._offsets[:count, :count] = changes[:count, :count]
        self._offsets[len(changes) :, count:] = levels @ np.tile(np.eye(count), (moves, 1))
        self._curvature = self._rows.T @ self._rows
        self._scaling, self._identity = np.outer(self._ranges, self._ranges), np.eye(len(self._low))
        self._no_rows = np.empty((0, len(self._low)))
        self._fixed: tuple[bytes, Array] | None = None
        self.operations, self.failures = 0.0, 0

    def replace(self, predictor: Predictor) -> None:
        """Take another model over the same horizon."""
        self.predictor, self._fixed = predictor, None

    def _errors(self, readings: Array, goal: Goal) -> Array:
        errors = tracking_errors(readings, goal.references, self.predictor.norm_starts)
        if goal.points is not None:
            errors[:, goal.points :] = 0.0
        return (errors * self._roots).reshape(len(readings), -1)

    def _penalties(self, plans: Array, goal: Goal) -> Array:
        last = goal.values[: self.bounds.shape[1]]
        steady = last if goal.steady_inputs is None else goal.steady_inputs
        return plans.dot(self._rows.T) - self._offsets.dot(np.concatenate([last, steady]))

    def costs(self, goal: Goal, plans: Array) -> Array:
        errors = self._errors(self.predictor.predict(goal.state, goal.values, plans), goal)
        self.operations += len(plans) * self.predictor.rollout_cost + 4 * errors.size
        penalties = self._penalties(plans.reshape(len(plans), -1), goal)
        costs = (errors**2).sum(axis=1) + (penalties**2).sum(axis=1)
        return np.where(np.isfinite(costs), costs, np.inf)

    def _linearise(self, goal: Goal, plan: Array) -> tuple[Array, Array, Array]:
        readings = self.predictor.linearise(goal.state, goal.values, plan)
        errors = self._errors(readings, goal)
        self.operations += self.predictor.linearising_cost + 4 * errors.size
        return readings[0], errors[0], (errors[1:] - errors[0]) / self._nudges[:, None]

    def fix_sensitivities(self, goal: Goal, plan: Array) -> Array:
        """A linear plant's sensitivities depend on its parameters alone (Shang, 4.13 to 4.16)."""
        count = plan.shape[1]
        key = goal.values[count:].tobytes()
        if self._fixed is None or self._fixed[0] != key:
            horizon = self.predictor.horizon
            kept = horizon.drift.copy(), horizon.reaches.copy()
            horizon.drift[:], horizon.reaches[:] = 0.0, np.inf
            at_rest = Goal(np.zeros_like(goal.state), goal.values, np.zeros(len(horizon.centres)))
            self._fixed = key, self._linearise(at_rest, np.zeros_like(plan))[2]
            horizon.drift[:], horizon.reaches[:] = kept
        slopes = self._fixed[1]
        if goal.points is None:
            return slopes
        return slopes * (
            np.arange(slopes.shape[1]) < goal.points * slopes.shape[1] / len(self._roots)
        )

    def _step(self, goal: Goal, plan: Array, errors: Array, slopes: Array) -> Array:
        """The bounded step that minimises the linearised cost."""
        flat = plan.reshape(-1)
        hessian = slopes.dot(slopes.T) + self._curvature
        gradient = slopes.dot(errors) + self._penalties(flat, goal).dot(self._rows)
        self.operations += 2 * (len(flat) + 1) * slopes.size + len(flat) ** 3
        if len(flat) == 1:
            step = np.minimum(
                np.maximum(-gradient / hessian[0], self._low - flat), self._high - flat
            )
            return step.reshape(plan.shape)
        # In shares of each range, and with a trace of damping, so that a flat cost stays put.
        hessian *= self._scaling
        size = hessian.trace()
        if not 0 < size < np.inf:
            raise ArithmeticError("The predictions do not depend on the plan, or are not finite.")
        room = (self._high - flat) / self._ranges, (self._low - flat) / self._ranges
        hessian, gradient = hessian / size + 1e-10 * self._identity, gradient * self._ranges / size
        step, _, flag, _ = daqp.solve(hessian, gradient, self._no_rows, *room)
        if flag < 1:
            raise ArithmeticError("The quadratic programme was not solved.")
        return (step * self._ranges).reshape(plan.shape)

    def _constrained_step(self, goal: Goal, plan: Array, errors: Array, slopes: Array) -> Array:
        """Weigh the last error ever more, until it is the smallest."""
        weights = np.ones((len(self._roots), len(errors) // len(self._roots)))
        first = step = self._step(goal, plan, errors, slopes)
        for _ in range(_TERMINAL_ROUNDS):
            stages = ((errors + step.ravel() @ slopes).reshape(weights.shape) ** 2).sum(axis=1)
            if stages[-1] <= stages.min() + 1e-6 * stages.max() + 1e-18:
                return step
            weights[-1] *= 2
            step = self._step(goal, plan, errors * weights.ravel(), slopes * weights.ravel())
        self.failures += 1
        return first

    def solve(
        self,
        goal: Goal,
        plan: Array,
        iterations: int,
        tolerance: float = 0.0,
        sensitivities: Array | None = None,
        *,
        line_search: bool = True,
    ) -> Solution:
        """Stops early once an iteration gains under `tolerance` times the cost, plus `negligible`.

        Without `line_search` one step is taken whole, which is the thesis's local linearisation.
        Given a linear plant's fixed `sensitivities` that is exact. Neither works out the cost.
        """
        first: Any = None
        take = self._constrained_step if self.terminal_constraint else self._step
        for _ in range(iterations):
            if sensitivities is None:
                free, errors, slopes = self._linearise(goal, plan)
            else:
                readings = self.predictor.predict(goal.state, goal.values, plan[None])
                free, errors, slopes = readings[0], self._errors(readings, goal)[0], sensitivities
                self.operations += self.predictor.rollout_cost
            first = first or (free, slopes)
            step = take(goal, plan, errors, slopes)
            if not line_search or sensitivities is not None:
                return Solution(plan + step, np.nan, *first)
            penalties = self._penalties(plan.ravel(), goal)
            cost = float(errors @ errors + penalties @ penalties)
            enough = tolerance * cost + self.negligible
            if enough:
                after = errors + step.ravel() @ slopes, penalties + self._rows @ step.ravel()
                if cost - sum(part @ part for part in after) <= enough:
                    return Solution(plan + step, cost, *first)
            trials = plan + _SHARES * step
            costs = self.costs(goal, trials)
            if not costs.min() < cost:
                break
            gained, plan, cost = cost - costs.min(), trials[costs.argmin()], costs.min()
            if gained < enough:
                break
        return Solution(plan, cost, *first)
