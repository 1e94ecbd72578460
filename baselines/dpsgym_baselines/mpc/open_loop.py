"""Control with no feedback, which shows what feedback is worth."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dpsgym_baselines.estimators.simulation import Simulation
from dpsgym_baselines.mpc.agent import MPC, Parts
from dpsgym_baselines.mpc.planning import ConvergedSettings


@dataclass(frozen=True, kw_only=True)
class OpenLoopSettings(ConvergedSettings):
    """
    Attributes:
        first_guess: values at evenly spaced points, by field. By default the steady state of
            the first input, or of the setpoint if the plant is unstable.
    """

    first_guess: Mapping[str, Sequence[float]] | None = None


class OpenLoopPlan(MPC[OpenLoopSettings]):
    """The oracle's optimisation on a simulation of the nominal plant. It reads no sensor: only the
    setpoints, the preview and the applied inputs."""

    name, revision, settings_type = "open-loop", 1, OpenLoopSettings

    def parts(self) -> Parts:
        problem, settings = self.problem, self.settings
        estimator = Simulation(problem, settings.scheme(problem), settings.first_guess)
        return Parts(estimator, settings.model(problem), settings.optimiser(problem))
