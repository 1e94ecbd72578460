"""Gauss-Newton on a plan of bounded inputs. Each iteration does three things.

1. It linearises the prediction about the plan u, by finite differences.
2. It finds the step s that minimises the linearised cost, as a quadratic programme (`qp.py`).
3. It tries u + α s on the model itself for a few α, and keeps the best if that lowers the cost.
"""

from typing import NamedTuple

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym_baselines.mpc.cost import Cost, Goal
from dpsgym_baselines.mpc.prediction import PredictionModel
from dpsgym_baselines.mpc.qp import QP, Counters, Linearised

STEP_FRACTIONS = np.array([1.0, 0.4, 0.1])[:, None, None]  # α
# A running cost's curvature is only a guess, so a step may then be far too long.
SHORT_STEP_FRACTIONS = 0.03 * STEP_FRACTIONS
OPERATIONS_PER_ERROR = 4


class Solution(NamedTuple):
    """The outcome of a search.

    Attributes:
        plan: with the shape (moves, inputs).
        cost: the last cost that the search worked out, or NaN if it needed none.
        first_linearised: the linearisation about the plan that the search started from.
    """

    plan: Array
    cost: float = np.nan
    first_linearised: Linearised | None = None


class GaussNewton:
    """The search for the plan of least cost on a model. It counts its work in `counters`."""

    def __init__(self, model: PredictionModel, cost: Cost) -> None:
        self.model = model
        self.cost = cost
        self.counters = Counters()
        self._qp = QP(cost)
        self._perturbations = np.tile(model.perturbations, len(model.horizon.lengths))[:, None]
        # A linear model's last response, and the sensitivities that were derived from it.
        self._response: Array | None = None
        self._response_sensitivities: tuple[Array, Array | None] = (np.empty(0), None)

    def costs(self, goal: Goal, plans: Array) -> Array:
        """Return each plan's cost on the model. A prediction that is not finite costs infinity."""
        readings = self.model.predict(plans)
        errors = self.cost.errors(readings, goal.references, goal.counted_points)
        self.counters.operations += (
            len(plans) * self.model.prediction_cost + OPERATIONS_PER_ERROR * errors.size
        )
        costs = self.cost.total(goal, plans.reshape(len(plans), -1), readings, errors)
        return np.where(np.isfinite(costs), costs, np.inf)

    def costs_until(self, goal: Goal, plans: Array, good_enough: float) -> Array:
        """Return `costs`, but on a slow model stop at the first that is under `good_enough`.

        The plans that are not tried get an infinite cost.
        """
        if not self.model.is_slow:
            return self.costs(goal, plans)
        costs = np.full(len(plans), np.inf)
        for k, plan in enumerate(plans):
            costs[k] = self.costs(goal, plan[None])[0]
            if costs[k] < good_enough:
                break
        return costs

    def step_once(self, goal: Goal, plan: Array, response: Array | None = None) -> Solution:
        """Take one whole step, and work out no cost. This is the thesis's local linearisation.

        Given the model's `linear_response`, the step is exact.
        """
        if response is None:
            about = self._linearise(goal, plan)
        else:
            about = self._linearise_by_response(goal, plan, response)
        return Solution(plan + self._qp.step(goal, about, self.counters), first_linearised=about)

    def solve(
        self,
        goal: Goal,
        plan: Array,
        iterations: int,
        tolerance: float = 0.0,
        negligible: float = 0.0,
    ) -> Solution:
        """Iterate from `plan`, until an iteration gains under `tolerance` × cost + `negligible`."""
        first = None
        for _ in range(iterations):
            about = self._linearise(goal, plan)
            if first is None:
                first = about
            step = self._qp.step(goal, about, self.counters)
            none_and_whole = np.outer([0, 1], step)
            cost, expected_cost = self._qp.expected_costs(goal, about, none_and_whole).tolist()
            least_gain = tolerance * cost + negligible
            if least_gain and cost - expected_cost <= least_gain:  # It is not worth checking.
                return Solution(plan + step, cost, first)

            trials = plan + STEP_FRACTIONS * step
            costs = self.costs_until(goal, trials, cost)
            if self.cost.parts.cost_count and not costs.min() < cost:
                trials = plan + SHORT_STEP_FRACTIONS * step
                costs = self.costs_until(goal, trials, cost)
            best = costs.argmin()
            if not costs[best] < cost:
                break
            gain = cost - costs[best]
            plan = trials[best]
            cost = costs[best]
            if gain < least_gain:
                break
        return Solution(plan, cost, first)

    def _linearise(self, goal: Goal, plan: Array) -> Linearised:
        readings = self.model.perturb(plan)
        errors = self.cost.errors(readings, goal.references, goal.counted_points)
        return Linearised(plan, readings[0], errors[0], *self._sensitivities(readings, errors))

    def _linearise_by_response(self, goal: Goal, plan: Array, response: Array) -> Linearised:
        """Linearise a linear model, which needs only one prediction while its response holds."""
        cost = self.cost
        if response is not self._response:
            errors = cost.errors(response, references=0 * goal.setpoints[0])
            self._response_sensitivities = self._sensitivities(response, errors)
            self._response = response
        sensitivities, reading_sensitivities = self._response_sensitivities
        readings = self.model.predict(plan[None])
        self.counters.operations += self.model.prediction_cost
        if goal.counted_points is not None:
            counted_errors = goal.counted_points * cost.parts.output_count
            sensitivities = sensitivities * (np.arange(sensitivities.shape[1]) < counted_errors)
        errors = cost.errors(readings, goal.references, goal.counted_points)
        return Linearised(plan, readings[0], errors[0], sensitivities, reading_sensitivities)

    def _sensitivities(self, readings: Array, errors: Array) -> tuple[Array, Array | None]:
        """Return the two sensitivities of `Linearised`, from the rows that `perturb` gave."""
        self.counters.operations += (
            self.model.perturbation_cost + OPERATIONS_PER_ERROR * errors.size
        )
        of_errors = (errors[1:] - errors[0]) / self._perturbations
        if not self.cost.is_charged:
            return of_errors, None
        return of_errors, (readings[1:] - readings[0]) / self._perturbations[..., None]
