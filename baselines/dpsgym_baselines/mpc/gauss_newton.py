"""Gauss-Newton on a plan of bounded inputs, with each step a quadratic programme."""

from typing import NamedTuple

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym_baselines.mpc.cost import Cost, Goal
from dpsgym_baselines.mpc.prediction import PredictionModel
from dpsgym_baselines.mpc.qp import QP, Counters, Linearised

_FRACTIONS = np.array([1.0, 0.4, 0.1])[:, None, None]  # of a step, tried together


class Solution(NamedTuple):
    plan: Array
    cost: float = np.nan
    first: Linearised | None = None  # about the plan that the search started from


class GaussNewton:
    def __init__(self, model: PredictionModel, cost: Cost) -> None:
        self.model = model
        self.cost = cost
        self.counters = Counters()
        self._qp = QP(cost)
        self._perturbations = np.tile(model.perturbations, len(model.horizon.lengths))[:, None]
        self._fixed: tuple[Array, Array, Array | None] | None = None

    def costs(self, goal: Goal, plans: Array) -> Array:
        cost = self.cost
        readings = self.model.predict(plans)
        errors = cost.errors(readings, goal.references, goal.points)
        self.counters.operations += len(plans) * self.model.prediction_cost + 4 * errors.size
        costs = cost.total(goal, plans.reshape(len(plans), -1), readings, errors)
        return np.where(np.isfinite(costs), costs, np.inf)

    def first_costs(self, goal: Goal, plans: Array, enough: float) -> Array:
        """A slow model stops at the first plan that costs under `enough`, and the rest are inf."""
        if not self.model.is_slow:
            return self.costs(goal, plans)
        costs = np.full(len(plans), np.inf)
        for k, plan in enumerate(plans):
            costs[k] = self.costs(goal, plan[None])[0]
            if costs[k] < enough:
                break
        return costs

    def _slopes(self, readings: Array, errors: Array) -> tuple[Array, Array | None]:
        self.counters.operations += self.model.perturbation_cost + 4 * errors.size
        slopes = (errors[1:] - errors[0]) / self._perturbations
        if not self.cost.is_charged:
            return slopes, None
        return slopes, (readings[1:] - readings[0]) / self._perturbations[..., None]

    def _linearise(self, goal: Goal, plan: Array, response: Array | None) -> Linearised:
        cost = self.cost
        if response is None:
            readings = self.model.perturb(plan)
            errors = cost.errors(readings, goal.references, goal.points)
            return Linearised(plan, readings[0], errors[0], *self._slopes(readings, errors))
        if self._fixed is None or self._fixed[0] is not response:
            errors = cost.errors(response, 0 * goal.setpoints[0])
            self._fixed = response, *self._slopes(response, errors)
        (_, slopes, reading_slopes) = self._fixed
        readings = self.model.predict(plan[None])
        self.counters.operations += self.model.prediction_cost
        if goal.points is not None:
            slopes = slopes * (np.arange(slopes.shape[1]) < goal.points * cost.parts.output_count)
        errors = cost.errors(readings, goal.references, goal.points)
        return Linearised(plan, readings[0], errors[0], slopes, reading_slopes)

    def step_once(self, goal: Goal, plan: Array, response: Array | None = None) -> Solution:
        """One whole step, which is the thesis's local linearisation. It works out no cost.

        SettingValues the model's `linear_response`, it is exact.
        """
        about = self._linearise(goal, plan, response)
        return Solution(plan + self._qp.step(goal, about, self.counters), first=about)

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
            first = first or about
            step = self._qp.step(goal, about, self.counters)
            steps = np.outer([0, 1], step)
            cost, expected = self._qp.expected_costs(goal, about, steps).tolist()
            enough = tolerance * cost + negligible
            if enough and cost - expected <= enough:
                return Solution(plan + step, cost, first)
            trials = plan + _FRACTIONS * step
            costs = self.first_costs(goal, trials, cost)
            if self.cost.parts.cost_count and not costs.min() < cost:  # whose curvature is a guess
                trials = plan + 0.03 * _FRACTIONS * step
                costs = self.first_costs(goal, trials, cost)
            if not costs.min() < cost:
                break
            gained = cost - costs.min()
            plan = trials[costs.argmin()]
            cost = costs.min()
            if gained < enough:
                break
        return Solution(plan, cost, first)
