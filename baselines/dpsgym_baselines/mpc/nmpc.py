"""Constrained nonlinear MPC on the estimate of a Kalman filter."""

from dataclasses import dataclass, replace

from dpsgym.agents.protocol import SearchSpace
from dpsgym.scenarios import Problem
from dpsgym_baselines.estimators.choice import EstimatorSettings
from dpsgym_baselines.mpc.agent import MPC, Parts
from dpsgym_baselines.mpc.optimisers import WarmStart
from dpsgym_baselines.mpc.planning import PlanningSettings
from dpsgym_baselines.shared.nominal import is_stable, unit_weight
from dpsgym_baselines.shared.settings import setting


@dataclass(frozen=True, kw_only=True)
class NMPCSettings(PlanningSettings, EstimatorSettings):
    """
    Attributes:
        iterations: by default 1, or 2 on an unstable plant.
        compensation: by default none with the Kalman filter, which removes offsets itself.
    """

    iterations: int | None = setting(None, 1, 1000)
    compensation: float | None = setting(None, 0.0, 2.0)


class NMPC(MPC[NMPCSettings]):
    """A fixed effort at each step, on a Kalman filter's estimate of state and parameters."""

    name, revision, settings_type = "nmpc", 1, NMPCSettings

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

    def with_defaults(self, given: NMPCSettings) -> NMPCSettings:
        weight, gain = (
            1e-3 * unit_weight(self.problem),
            0.05 * (given.estimator not in (None, "kalman")),
        )
        return replace(
            given,
            iterations=given.iterations or (1 if is_stable(self.problem) else 2),
            move_weight=weight if given.move_weight is None else given.move_weight,
            compensation=gain if given.compensation is None else given.compensation,
        )

    def parts(self) -> Parts:
        problem, settings = self.problem, self.settings
        model = settings.model(problem)
        estimator = settings.build_estimator(
            "kalman", problem, model.grid, settings.scheme(problem)
        )
        return Parts(estimator, model, WarmStart(settings.iterations or 1))
