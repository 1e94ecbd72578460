"""The reference that scores are divided by."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from dpsgym.arrays import Array
from dpsgym.envs.env import Truth
from dpsgym.scenarios.problem import Problem, Reading
from dpsgym.scoring.agents import TRUE_STATE
from dpsgym.solvers.native.lanes import pad
from dpsgym_baselines.optimal.planning import PlanningMPC
from dpsgym_baselines.predictive.mpc import unit_weight
from dpsgym_baselines.predictive.optimiser import Goal, Solution
from dpsgym_baselines.shared.baseline import SearchSpace, setting
from dpsgym_baselines.shared.nominal import is_stable, output_spreads
from dpsgym_baselines.shared.observer import grid_change


@dataclass(eq=False)
class Oracle(PlanningMPC):
    """The same optimisation, converged, on the true state and the true present parameters.

    It knows when the episode ends, but no future setpoint or disturbance.
    It is a reference, not a proven bound.
    """

    name = "oracle"
    knows = TRUE_STATE

    truth: Callable[[], Truth] = field(kw_only=True, repr=False)
    moves: int = setting(24, 1, 200)
    intervals: int | None = setting(None, 4, 100_000)
    iterations: int = setting(40, 1, 1000)
    tolerance: float = setting(2e-3, 0.0, 1.0)

    @classmethod
    def search_space(cls, problem: Problem) -> SearchSpace:
        return {}  # converged, so there is nothing to tune

    def prepare(self) -> None:
        self.horizon = self.horizon or (1.5 if is_stable(self.problem) else 0.5)
        if self.move_weight is None:
            self.move_weight = 1e-7 * unit_weight(self.problem)
        super().prepare()
        self._to_grid = pad(grid_change(self.truth().grid, self.grid))
        self._negligible = self.optimiser.negligible = 3e-5 * float(
            (output_spreads(self.problem) ** 2).sum()
        )

    def restart(self) -> None:
        super().restart()
        self._last_cost = 0.0

    def estimate(self, reading: Reading) -> tuple[Array, Array]:
        truth = self.truth()
        self._steps_left = truth.steps_left
        return truth.profiles @ self._to_grid, truth.values

    def goal(self, reading: Reading) -> Goal:
        goal = super().goal(reading)
        return goal._replace(points=2 * self._steps_left) if self._steps_left > 0 else goal

    def linear_values(self, goal: Goal, reading: Reading) -> Array:
        return goal.values

    def _pulses(self, steady: Array) -> Array:
        """Plans that hold a bound for a while, and then the steady input."""
        early = np.arange(len(steady))[:, None] < np.array([1, 2, 4])[:, None, None]
        return np.concatenate([np.where(early, bound, steady) for bound in self.bounds])

    def search(self, goal: Goal, reading: Reading) -> Solution:
        starts = self.starts(reading)
        costs, tries = self.optimiser.costs(goal, starts), 1
        if costs.min() < self._negligible:
            return Solution(starts[costs.argmin()], costs.min(), *[np.empty(0)] * 2)
        # A cost that has jumped means a new problem, which may have several minima.
        if costs.min() > 1.5 * self._last_cost + 300 * self._negligible:
            starts = np.concatenate([starts, self._pulses(starts[1])])
            costs, tries = self.optimiser.costs(goal, starts), 1 if is_stable(self.problem) else 4
        solutions = [
            self.optimiser.solve(goal, starts[k], self.iterations, self.tolerance)
            for k in costs.argsort()[:tries]
        ]
        best = min(solutions, key=lambda solution: solution.cost)
        self._last_cost = best.cost
        return best
