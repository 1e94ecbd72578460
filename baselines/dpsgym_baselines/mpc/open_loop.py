"""Control with no feedback, which shows what feedback is worth."""

from dpsgym.tasks import Problem
from dpsgym_baselines.estimators.simulation import Simulation
from dpsgym_baselines.mpc.agent import MPC, Parts
from dpsgym_baselines.mpc.planning import ConvergedSettings
from dpsgym_baselines.nominal.stability import grows


class OpenLoopPlan(MPC[ConvergedSettings]):
    """The oracle's optimisation on a simulation of the nominal plant. It reads no sensor: only the
    setpoints, the preview and the applied inputs."""

    name = "open-loop"
    revision = 2
    settings_type = ConvergedSettings

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        return "with no feedback it cannot hold an unstable plant" if grows(problem) else None

    def parts(self) -> Parts:
        problem = self.problem
        settings = self.settings
        model = settings.planning.model(problem)
        estimator = Simulation(problem, model.scheme, settings.first_guess)
        return Parts(estimator, model, settings.optimiser(problem))
