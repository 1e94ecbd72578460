"""Quadratic dynamic matrix control (Shang, section 4.1)."""

from dataclasses import dataclass
from typing import Self

from dpsgym.agents.protocol import SearchSpace
from dpsgym.model import norm
from dpsgym.tasks import Problem
from dpsgym_baselines.estimators.choice import EstimatorSettings
from dpsgym_baselines.estimators.estimate import Estimator
from dpsgym_baselines.mpc.agent import MPC, MPCSettings, Parts
from dpsgym_baselines.mpc.convolution import OutputsAlone, StepResponseModel
from dpsgym_baselines.mpc.horizon import Horizon, held_moves
from dpsgym_baselines.mpc.objective import margin_search_space
from dpsgym_baselines.mpc.optimisers import FromHeldInput
from dpsgym_baselines.shared.nominal import is_stable, settling_samples, unit_weight
from dpsgym_baselines.shared.settings import setting


@dataclass(frozen=True, kw_only=True)
class DMCSettings(MPCSettings, EstimatorSettings):
    """
    Attributes:
        horizon: p, as a fraction of the settling time. Its points are the samples.
        moves: the control horizon, mc.
        disturbance_gain: the fraction of a new disagreement that enters w. The thesis has 1.
    """

    horizon: float = setting(0.8, 0.001, 20.0)
    moves: int = setting(20, 1, 200)
    disturbance_gain: float = setting(1.0, 0.0, 1.0)
    compensation: float = setting(0.0, 0.0, 2.0)

    def resolved(self, problem: Problem) -> Self:
        own = self.or_else(move_weight=0.3 * unit_weight(problem))
        return super(DMCSettings, own).resolved(problem)


class DMC(MPC[DMCSettings]):
    """Predicts by the step response at the middle setpoint, plus a constant w: what that leaves
    unexplained of the outputs now. It needs an estimate of the profiles only for constraints."""

    name, revision, settings_type = "dmc", 1, DMCSettings

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        outputs = problem.plant.outputs
        if len(problem.sensors.measured_outputs) < len(outputs) or any(
            isinstance(y, norm) for y in outputs
        ):
            return "it needs every output measured, and none of them a norm"
        return (
            None if is_stable(problem) else "it needs a stable plant, whose step response settles"
        )

    @classmethod
    def search_space(cls, problem: Problem) -> SearchSpace:
        unit = unit_weight(problem)
        return margin_search_space(problem) | {
            "horizon": (0.4, 1.2),
            "moves": (5, 30),
            "move_weight": (1e-3 * unit, 3 * unit, "log"),
            "disturbance_gain": (0.2, 1.0),
        }

    def parts(self) -> Parts:
        problem, settings = self.problem, self.settings
        horizon = Horizon(held_moves(settling_samples(problem, settings.horizon), settings.moves))
        model = StepResponseModel(problem, horizon, settings.disturbance_gain)
        estimator: Estimator = OutputsAlone(problem, model.response)
        if settings.estimator or problem.plant.constraints:
            estimator = settings.build_estimator("observer", problem, model.grid)
        return Parts(estimator, model, FromHeldInput(iterations=1))
