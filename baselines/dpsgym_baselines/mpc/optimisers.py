"""Where an MPC's search for a plan starts, and how long it goes on.

On a linear model, each optimiser here takes just one step, which is exact.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym_baselines.mpc.cost import Goal
from dpsgym_baselines.mpc.gauss_newton import GaussNewton, Solution

ONE_STEP_IS_EXACT = "one step is exact on a linear plant"  # the reason for `Settings.ignored`

THESIS_TOLERANCE = 1e-3  # of the cost
GOOD_START_RATIO = 3  # The last plan is still a good start under this many times its last cost.
# The cost has jumped if it is over JUMP_RATIO × the last cost + JUMP_FLOOR × a negligible cost.
JUMP_RATIO = 1.5
JUMP_FLOOR = 300
PULSE_MOVES = (1, 2, 4)  # the lengths of the pulses that are tried after a jump


class Optimiser(Protocol):
    """A way to use the search at each sample."""

    def optimise(self, search: GaussNewton, goal: Goal, last: Solution | None) -> Solution:
        """Return this sample's plan. `last` is the last sample's, or None at an episode's start."""


@dataclass(frozen=True)
class FromHeldInput:
    """The thesis's optimiser, which starts from the plan that holds the last inputs.

    With one iteration, it is the local linearisation of Shang's 4.65 to 4.68.
    """

    iterations: int

    def optimise(self, search: GaussNewton, goal: Goal, last: Solution | None) -> Solution:
        response = search.model.linear_response()
        if response is not None or self.iterations == 1:
            return search.step_once(goal, goal.held, response)
        return search.solve(goal, goal.held, self.iterations, THESIS_TOLERANCE)


@dataclass(frozen=True)
class WarmStart:
    """An optimiser that spends a fixed effort, from the better of the last and the steady plan."""

    iterations: int

    def optimise(self, search: GaussNewton, goal: Goal, last: Solution | None) -> Solution:
        starts = _usual_starts(search, goal, last)
        response = search.model.linear_response()
        if response is not None:
            return search.step_once(goal, starts[0], response)
        last_cost = last.cost if last else 0.0
        costs = search.costs_until(goal, starts, GOOD_START_RATIO * last_cost)
        return search.solve(goal, starts[costs.argmin()], self.iterations)


@dataclass(frozen=True)
class Converged:
    """An optimiser that iterates until little is gained.

    A cost that has jumped means a new problem, which may have several minima. It then adds pulses
    to the usual starts, and searches from the best few of them all.

    Attributes:
        iterations, tolerance: as `GaussNewton.solve` takes them.
        negligible: a cost that is not worth an iteration.
        tries: from how many starts it searches after a jump.
        has_drift: whether parameters drift. Then the last plan's cost jumps at every sample, so a
            jump counts only if it remains once the best start has been improved.
    """

    iterations: int
    tolerance: float
    negligible: float
    tries: int
    has_drift: bool = False

    def optimise(self, search: GaussNewton, goal: Goal, last: Solution | None) -> Solution:
        starts = _usual_starts(search, goal, last)
        response = search.model.linear_response()
        if response is not None:
            return search.step_once(goal, starts[0], response)
        last_cost = last.cost if last else 0.0
        costs = search.costs_until(goal, starts, GOOD_START_RATIO * last_cost)
        best_start = starts[costs.argmin()]
        if costs.min() < self.negligible:
            return Solution(best_start, last_cost)

        jump_threshold = JUMP_RATIO * last_cost + JUMP_FLOOR * self.negligible
        if self.has_drift:
            improved = self._solve(search, goal, best_start)
            if improved.cost <= jump_threshold:
                return improved
        tries = 1
        if costs.min() > jump_threshold:
            pulses = _pulses(starts[1], search.cost.bounds)
            starts = np.concatenate([starts, search.cost.limits.followed(pulses, goal.last_inputs)])
            costs = search.costs(goal, starts)
            tries = self.tries
        solutions = [self._solve(search, goal, starts[k]) for k in costs.argsort()[:tries]]
        return min(solutions, key=lambda solution: solution.cost)

    def _solve(self, search: GaussNewton, goal: Goal, plan: Array) -> Solution:
        return search.solve(goal, plan, self.iterations, self.tolerance, self.negligible)


def _usual_starts(search: GaussNewton, goal: Goal, last: Solution | None) -> Array:
    """Return the last plan a step on, and the steady plan, as the actuators would follow them."""
    cost = search.cost
    shifted = goal.held if last is None else search.model.horizon.shift @ last.plan
    steady = np.clip(cost.steady_plan(goal.setpoints), *cost.bounds)
    return cost.limits.followed(np.array([shifted, steady]), goal.last_inputs)


def _pulses(steady: Array, bounds: Array) -> Array:
    """Return the plans that hold all inputs at a bound for a few moves, and then are `steady`."""
    plans = []
    for bound in bounds:
        for moves in PULSE_MOVES:
            plan = steady.copy()
            plan[:moves] = bound
            plans.append(plan)
    return np.array(plans)
