"""Where an MPC's search for a plan starts, and how long it goes on."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym_baselines.mpc.cost import Goal
from dpsgym_baselines.mpc.gauss_newton import GaussNewton, Solution

ONE_STEP = "one step is exact on a linear plant"


class Optimiser(Protocol):
    def optimise(self, search: GaussNewton, goal: Goal, last: Solution | None) -> Solution:
        """`last` is what it gave a sample ago, unless the episode has just begun."""


def _starts(search: GaussNewton, goal: Goal, last: Solution | None) -> Array:
    """The last plan a sample on, and the setpoint's nominal steady input."""
    cost = search.cost
    horizon = search.model.horizon
    shifted = goal.held if last is None else horizon.shift @ last.plan
    steady = np.clip(cost.steady_plan(goal.setpoints), *cost.bounds)
    return cost.limits.followed(np.array([shifted, steady]), goal.last_inputs)


def _no_jump(last: Solution | None) -> float:
    """A cost under which the last plan is still a good start."""
    return 3 * last.cost if last else 0.0


@dataclass(frozen=True)
class FromHeldInput:
    """The thesis's. With one iteration it is the local linearisation of 4.65 to 4.68."""

    iterations: int

    def optimise(self, search: GaussNewton, goal: Goal, last: Solution | None) -> Solution:
        plan = goal.held
        response = search.model.linear_response()
        if response is not None or self.iterations == 1:
            return search.step_once(goal, plan, response)
        return search.solve(goal, plan, self.iterations, tolerance=1e-3)


@dataclass(frozen=True)
class WarmStart:
    """A fixed effort, from the better of the last plan and the steady input."""

    iterations: int

    def optimise(self, search: GaussNewton, goal: Goal, last: Solution | None) -> Solution:
        starts = _starts(search, goal, last)
        if (response := search.model.linear_response()) is not None:
            return search.step_once(goal, starts[0], response)
        costs = search.first_costs(goal, starts, _no_jump(last))
        return search.solve(goal, starts[costs.argmin()], self.iterations)


@dataclass(frozen=True)
class Converged:
    """Iterates until little is gained. After a jump in the cost it takes the best few `tries`."""

    iterations: int
    tolerance: float
    negligible: float  # a cost that is not worth an iteration
    tries: int
    drifts: bool = False  # whether the cost jumps at every step, until the last plan is improved

    def optimise(self, search: GaussNewton, goal: Goal, last: Solution | None) -> Solution:
        starts = _starts(search, goal, last)
        if (response := search.model.linear_response()) is not None:
            return search.step_once(goal, starts[0], response)
        costs = search.first_costs(goal, starts, _no_jump(last))
        tries = 1
        before = last.cost if last else 0.0
        if costs.min() < self.negligible:
            return Solution(starts[costs.argmin()], before)
        # A cost that has jumped means a new problem, which may have several minima.
        jumped = 1.5 * before + 300 * self.negligible
        if (
            self.drifts
            and (warm := self._solve(search, goal, starts[costs.argmin()])).cost <= jumped
        ):
            return warm
        if costs.min() > jumped:
            pulses = _pulses(starts[1], search.cost.bounds)
            starts = np.concatenate([starts, search.cost.limits.followed(pulses, goal.last_inputs)])
            costs = search.costs(goal, starts)
            tries = self.tries
        solutions = [self._solve(search, goal, starts[k]) for k in costs.argsort()[:tries]]
        return min(solutions, key=lambda solution: solution.cost)

    def _solve(self, search: GaussNewton, goal: Goal, plan: Array) -> Solution:
        return search.solve(goal, plan, self.iterations, self.tolerance, self.negligible)


def _pulses(steady: Array, bounds: Array) -> Array:
    """Plans that hold a bound for a while, and then the steady input."""
    early = np.arange(len(steady))[:, None] < np.array([1, 2, 4])[:, None, None]
    return np.concatenate([np.where(early, bound, steady) for bound in bounds])
