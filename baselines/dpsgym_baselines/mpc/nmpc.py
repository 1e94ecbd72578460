"""Constrained nonlinear MPC on the estimate of a Kalman filter."""

from dataclasses import dataclass, replace
from typing import Self

from dpsgym.agents.protocol import SearchSpace
from dpsgym.tasks import Problem
from dpsgym_baselines.estimators.choice import EstimatorSettings
from dpsgym_baselines.mpc.agent import MPC, Parts
from dpsgym_baselines.mpc.objective import margin_search_space
from dpsgym_baselines.mpc.optimisers import WarmStart
from dpsgym_baselines.mpc.planning import SLOW, PlanningSettings
from dpsgym_baselines.mpc.stabilising import stabilising_horizon
from dpsgym_baselines.shared.nominal import grows, is_stable, past_dead_time, unit_weight
from dpsgym_baselines.shared.settings import setting


@dataclass(frozen=True, kw_only=True)
class NMPCSettings(PlanningSettings, EstimatorSettings):
    """
    Attributes:
        iterations: by default 1, or 2 on an unstable plant that a fast solver takes.
        compensation: by default none with the Kalman filter, which removes offsets itself.
        intervals: by default 31, or 15 on a general plant that would be slow to predict.
    """

    iterations: int | None = setting(None, 1, 1000)
    compensation: float | None = setting(None, 0.0, 2.0)
    intervals: int | None = setting(None, 4, 100_000)

    def resolved(self, problem: Problem) -> Self:
        # Unweighted moves would cancel an inverse response, and grow without end.
        is_wary = stabilising_horizon(problem) >= 1 and not problem.move_penalty
        own = self.or_else(
            intervals=self.intervals or self._usual_intervals(problem),
            iterations=1 if is_stable(problem) or not problem.plant.is_local else 2,
            move_weight=(0.03 if is_wary else 1e-3) * unit_weight(problem),
            compensation=0.0 if self.estimator in (None, "kalman") else 0.05,
        )
        return super(NMPCSettings, own).resolved(problem)

    def _usual_intervals(self, problem: Problem) -> int:
        if problem.plant.is_local:
            return 31
        return 15 if replace(self, intervals=31).model(problem).prediction_cost > SLOW else 31


class NMPC(MPC[NMPCSettings]):
    """A fixed effort at each step, on a Kalman filter's estimate of state and parameters."""

    name, revision, settings_type = "nmpc", 1, NMPCSettings

    @classmethod
    def search_space(cls, problem: Problem) -> SearchSpace:
        unit = unit_weight(problem)
        shortest, longest = 0.4, 1.5
        if grows(problem):
            factor = stabilising_horizon(problem) / 0.25
            shortest, longest = (0.12, 0.35) if factor == 1 else (0.2 * factor, 0.4 * factor)
        space: SearchSpace = {
            "horizon": (past_dead_time(problem, shortest), past_dead_time(problem, longest)),
            "moves": (3, 6) if longest < 1 else (5, 14),
            "move_weight": (1e-5 * unit, 0.3 * unit, "log"),
            "state_noise": (1e-3, 0.1, "log"),
            "parameter_noise": (0.01, 3.0, "log"),
            "offset_rate": (0.05, 2.0, "log"),
        }
        if problem.drift:  # which the filter is told of, so that little else wanders
            space |= {
                "move_weight": (1e-4 * unit, 0.03 * unit, "log"),
                "state_noise": (3e-4, 0.02, "log"),
                "parameter_noise": (0.01, 0.5, "log"),
                "offset_rate": (0.02, 0.5, "log"),
            }
        return space | margin_search_space(problem)

    def parts(self) -> Parts:
        problem, settings = self.problem, self.settings
        model = settings.model(problem)
        estimator = settings.build_estimator(
            "kalman", problem, model.grid, settings.scheme(problem)
        )
        return Parts(estimator, model, WarmStart(settings.iterations or 1))
