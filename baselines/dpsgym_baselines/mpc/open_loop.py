"""Control with no feedback, which shows what feedback is worth."""

from dpsgym.nominal.stability import grows
from dpsgym.tasks import Problem
from dpsgym_baselines.estimators.open_loop import OpenLoopEstimator
from dpsgym_baselines.mpc.agent import MPC, Parts
from dpsgym_baselines.mpc.planning import ConvergedSettings


class OpenLoopPlan(MPC[ConvergedSettings]):
    """The oracle's optimisation, on a simulation of the nominal plant.

    It reads no sensor: only the setpoints, the preview and the applied inputs.
    """

    name = "open-loop"
    revision = 2
    settings_type = ConvergedSettings

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        return "with no feedback it cannot hold an unstable plant" if grows(problem) else None

    def parts(self) -> Parts:
        model = self.settings.planning.model(self.problem)
        estimator = OpenLoopEstimator(self.problem, model.scheme, self.settings.first_guess)
        return Parts(estimator, model, self.settings.optimiser(self.problem))
