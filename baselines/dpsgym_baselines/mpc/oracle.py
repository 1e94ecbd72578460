"""The reference that scores are divided by."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from dpsgym.agents.protocol import TRUE_STATE
from dpsgym.envs.env import Truth
from dpsgym.scenarios import Problem
from dpsgym_baselines.estimators.true_state import TrueState
from dpsgym_baselines.mpc.agent import MPC, Parts
from dpsgym_baselines.mpc.optimisers import Converged
from dpsgym_baselines.mpc.planning import PlanningSettings
from dpsgym_baselines.shared.nominal import is_stable, output_spreads, unit_weight
from dpsgym_baselines.shared.settings import setting


@dataclass(frozen=True, kw_only=True)
class OracleSettings(PlanningSettings):
    """
    Attributes:
        horizon: by default 1.5 settling times, or 0.5 on an unstable plant.
        tolerance: the fraction of the cost that an iteration must gain for another to follow.
    """

    moves: int = setting(24, 1, 200)
    intervals: int | None = setting(None, 4, 100_000)
    iterations: int = setting(40, 1, 1000)
    tolerance: float = setting(2e-3, 0.0, 1.0)


class Oracle(MPC[OracleSettings]):
    """The optimisation of `nmpc`, converged, on the true state and the true present parameters.

    It knows when the episode ends, but no future setpoint or disturbance.
    It is a reference, not a proven bound. Being converged, it has nothing to tune.
    """

    name, revision, settings_type = "oracle", 1, OracleSettings
    knows = TRUE_STATE

    def __init__(self, problem: Problem, *, truth: Callable[[], Truth], **settings: object) -> None:
        self.truth = truth
        super().__init__(problem, **settings)

    def with_defaults(self, given: OracleSettings) -> OracleSettings:
        weight = 1e-7 * unit_weight(self.problem)
        return replace(
            given,
            horizon=given.horizon or (1.5 if is_stable(self.problem) else 0.5),
            move_weight=weight if given.move_weight is None else given.move_weight,
        )

    def parts(self) -> Parts:
        problem, settings = self.problem, self.settings
        model, tries = settings.model(problem), 1 if is_stable(problem) else 4
        negligible = 3e-5 * float((output_spreads(problem) ** 2).sum())
        optimiser = Converged(settings.iterations, settings.tolerance, negligible, tries)
        return Parts(TrueState(problem, self.truth, model.grid), model, optimiser)
