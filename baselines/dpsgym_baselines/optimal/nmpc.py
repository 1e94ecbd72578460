"""Constrained nonlinear MPC on the estimate of a Kalman filter."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dpsgym.arrays import Array
from dpsgym.scenarios.problem import Problem, Reading
from dpsgym_baselines.optimal.kalman import KalmanFilter
from dpsgym_baselines.optimal.planning import PlanningMPC
from dpsgym_baselines.predictive.mpc import unit_weight
from dpsgym_baselines.predictive.optimiser import Goal, Solution
from dpsgym_baselines.shared.baseline import SearchSpace, setting
from dpsgym_baselines.shared.nominal import is_stable, settling_samples


@dataclass(eq=False)
class NMPC(PlanningMPC):
    """A fixed effort a move, on a Kalman filter's estimate of the state and the parameters.

    The parameters that have a spread are estimated. Whatever else the model gets wrong shows as
    a lasting correction of the filter, whose average is added to every predicted step. At rest
    the predictions then stand still at the measured output, so no offset is left.

    Attributes:
        state_noise, parameter_noise: how far the filter expects each to wander in one settling
            time, in half-ranges.
        offset_rate: how fast that average forgets, per settling time.
        first_guess: values at evenly spaced points, by field.
    """

    name = "nmpc"

    state_noise: float = setting(0.03, 0.0)
    parameter_noise: float = setting(0.5, 0.0)
    offset_rate: float = setting(0.7, 0.0)
    first_guess: Any = field(default=None, kw_only=True)

    @classmethod
    def search_space(cls, problem: Problem) -> SearchSpace:
        unit = unit_weight(problem)
        return {
            "horizon": (0.4, 1.5) if is_stable(problem) else (0.12, 0.35),
            "moves": (5, 14) if is_stable(problem) else (3, 6),
            "move_weight": (1e-5 * unit, 0.3 * unit, "log"),
            "state_noise": (1e-3, 0.1, "log"),
            "parameter_noise": (0.01, 3.0, "log"),
            "offset_rate": (0.05, 2.0, "log"),
        }

    def prepare(self) -> None:
        super().prepare()
        noises = self.state_noise, self.parameter_noise
        self.filter = KalmanFilter(self.problem, self.model, *noises, self.first_guess)
        self._forgetting = min(1.0, self.offset_rate / settling_samples(self.problem))

    def restart(self) -> None:
        super().restart()
        self.filter.reset()
        self.predictor.horizon.drift[:] = 0.0
        self._bias = np.zeros_like(self.filter.misses)

    def estimate(self, reading: Reading) -> tuple[Array, Array]:
        estimate = self.filter.update(reading)
        drift = self.predictor.horizon.drift
        drift += self._forgetting * (self.filter.correction - drift)
        self._bias += self._forgetting * (self.filter.misses - self._bias)
        self.operations += self.filter.cost
        return estimate

    def search(self, goal: Goal, reading: Reading) -> Solution:
        starts = self.starts(reading)
        best = starts[self.optimiser.costs(goal, starts).argmin()]
        return self.optimiser.solve(goal, best, self.iterations)

    def goal(self, reading: Reading) -> Goal:
        goal = super().goal(reading)
        biases = np.tile(self._bias + self.filter.biases, (self.predictor.shape[0] // 2, 1))
        return goal._replace(references=goal.references - biases)
