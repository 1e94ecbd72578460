"""Gauss-Newton on a plan of bounded inputs, with each step a quadratic programme."""

from dataclasses import dataclass
from typing import NamedTuple

import daqp
import numpy as np

from dpsgym.arrays import Array
from dpsgym_baselines.mpc.objective import Goal, Objective
from dpsgym_baselines.mpc.prediction import PredictionModel

_FRACTIONS = np.array([1.0, 0.4, 0.1])[:, None, None]  # of a step, tried together
_TERMINAL_ROUNDS = 16


@dataclass
class Tally:
    """What the parts of a loop have done in this move."""

    operations: float = 0.0
    failures: int = 0


class Linearised(NamedTuple):
    plan: Array
    readings: Array
    errors: Array
    slopes: Array  # of the errors, by entry of the plan


class Solution(NamedTuple):
    plan: Array
    cost: float = np.nan
    first: Linearised | None = None  # about the plan that the search started from


class GaussNewton:
    def __init__(self, model: PredictionModel, objective: Objective) -> None:
        self.model, self.objective, self.tally = model, objective, Tally()
        moves = len(model.horizon.lengths)
        self._low, self._high = np.tile(objective.bounds, moves)
        self._ranges = self._high - self._low
        self._perturbations = np.tile(model.perturbations, moves)[:, None]
        self._curvature = objective.rows.T @ objective.rows
        self._scaling, self._identity = np.outer(self._ranges, self._ranges), np.eye(len(self._low))
        self._no_rows = np.empty((0, len(self._low)))
        self._fixed: tuple[Array, Array] | None = None

    def costs(self, goal: Goal, plans: Array) -> Array:
        errors = self.objective.errors(self.model.predict(plans), goal.references, goal.points)
        self.tally.operations += len(plans) * self.model.prediction_cost + 4 * errors.size
        penalties = self.objective.penalties(plans.reshape(len(plans), -1), goal)
        costs = (errors**2).sum(axis=1) + (penalties**2).sum(axis=1)
        return np.where(np.isfinite(costs), costs, np.inf)

    def _slopes(self, errors: Array) -> Array:
        self.tally.operations += self.model.perturbation_cost + 4 * errors.size
        return (errors[1:] - errors[0]) / self._perturbations

    def _linearise(self, goal: Goal, plan: Array, response: Array | None) -> Linearised:
        objective = self.objective
        if response is None:
            readings = self.model.perturb(plan)
            errors = objective.errors(readings, goal.references, goal.points)
            return Linearised(plan, readings[0], errors[0], self._slopes(errors))
        if self._fixed is None or self._fixed[0] is not response:
            self._fixed = response, self._slopes(objective.errors(response, 0 * goal.setpoints))
        slopes, readings = self._fixed[1], self.model.predict(plan[None])
        self.tally.operations += self.model.prediction_cost
        if goal.points is not None:
            slopes = slopes * (np.arange(slopes.shape[1]) < goal.points * len(goal.setpoints))
        errors = objective.errors(readings, goal.references, goal.points)
        return Linearised(plan, readings[0], errors[0], slopes)

    def _step(self, goal: Goal, about: Linearised) -> Array:
        """The bounded step that minimises the linearised cost."""
        flat, slopes = about.plan.reshape(-1), about.slopes
        hessian = slopes.dot(slopes.T) + self._curvature
        gradient = slopes.dot(about.errors)
        gradient += self.objective.penalties(flat, goal).dot(self.objective.rows)
        self.tally.operations += 2 * (len(flat) + 1) * slopes.size + len(flat) ** 3
        if len(flat) == 1:
            step = np.minimum(
                np.maximum(-gradient / hessian[0], self._low - flat), self._high - flat
            )
            return step.reshape(about.plan.shape)
        # In fractions of each range, and with a trace of damping, so that a flat cost stays put.
        hessian *= self._scaling
        size = hessian.trace()
        if not 0 < size < np.inf:
            raise ArithmeticError("The predictions do not depend on the plan, or are not finite.")
        room = (self._high - flat) / self._ranges, (self._low - flat) / self._ranges
        hessian, gradient = hessian / size + 1e-10 * self._identity, gradient * self._ranges / size
        step, _, flag, _ = daqp.solve(hessian, gradient, self._no_rows, *room)
        if flag < 1:
            raise ArithmeticError("The quadratic programme was not solved.")
        return (step * self._ranges).reshape(about.plan.shape)

    def _terminal_step(self, goal: Goal, about: Linearised) -> Array:
        """Weigh the last error ever more, until it is the smallest."""
        errors, slopes, points = about.errors, about.slopes, len(about.readings)
        weights = np.ones((points, len(errors) // points))
        first = step = self._step(goal, about)
        for _ in range(_TERMINAL_ROUNDS):
            stages = ((errors + step.ravel() @ slopes).reshape(weights.shape) ** 2).sum(axis=1)
            if stages[-1] <= stages.min() + 1e-6 * stages.max() + 1e-18:
                return step
            weights[-1] *= 2
            flat = weights.ravel()
            step = self._step(goal, about._replace(errors=errors * flat, slopes=slopes * flat))
        self.tally.failures += 1
        return first

    def _best_step(self, goal: Goal, about: Linearised) -> Array:
        is_terminal = self.objective.settings.terminal_constraint
        return self._terminal_step(goal, about) if is_terminal else self._step(goal, about)

    def step_once(self, goal: Goal, plan: Array, response: Array | None = None) -> Solution:
        """One whole step, which is the thesis's local linearisation. It works out no cost.

        Given the model's `linear_response`, it is exact.
        """
        about = self._linearise(goal, plan, response)
        return Solution(plan + self._best_step(goal, about), first=about)

    def solve(
        self,
        goal: Goal,
        plan: Array,
        iterations: int,
        tolerance: float = 0.0,
        negligible: float = 0.0,
    ) -> Solution:
        """Stops once an iteration gains under `tolerance` times the cost, plus `negligible`."""
        first = None
        for _ in range(iterations):
            about = self._linearise(goal, plan, None)
            first, step = first or about, self._best_step(goal, about)
            errors, penalties = about.errors, self.objective.penalties(plan.ravel(), goal)
            cost = float(errors @ errors + penalties @ penalties)
            enough = tolerance * cost + negligible
            if enough:
                flat = step.ravel()
                after = errors + flat @ about.slopes, penalties + self.objective.rows @ flat
                if cost - sum(part @ part for part in after) <= enough:
                    return Solution(plan + step, cost, first)
            trials = plan + _FRACTIONS * step
            costs = self.costs(goal, trials)
            if not costs.min() < cost:
                break
            gained, plan, cost = cost - costs.min(), trials[costs.argmin()], costs.min()
            if gained < enough:
                break
        return Solution(plan, cost, first)
