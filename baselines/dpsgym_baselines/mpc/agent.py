"""An MPC as an agent: its settings, and a recipe for the parts of its loop."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from dpsgym._support.arrays import Array
from dpsgym.tasks.equipment import Actuator
from dpsgym.tasks.problem import Reading
from dpsgym_baselines.estimators.estimate import Estimator
from dpsgym_baselines.mpc.loop import Loop
from dpsgym_baselines.mpc.objective import Objective, ObjectiveSettings
from dpsgym_baselines.mpc.optimisers import Optimiser
from dpsgym_baselines.mpc.prediction import PredictionModel
from dpsgym_baselines.shared.baseline import Baseline
from dpsgym_baselines.shared.settings import setting


@dataclass(frozen=True, kw_only=True)
class MPCSettings(ObjectiveSettings):
    """
    Attributes:
        compensation: L of 6.10, which removes the offset that a wrong model leaves.
    """

    compensation: float | None = setting(0.05, 0.0, 2.0)


S = TypeVar("S", bound=MPCSettings)


class Parts(NamedTuple):
    estimator: Estimator
    model: PredictionModel
    optimiser: Optimiser


class MPC(Baseline[S]):
    """A subclass writes `parts`. The objective follows from the settings."""

    def parts(self) -> Parts:
        raise NotImplementedError

    def actuators(self) -> Sequence[Actuator]:
        return self.problem.actuators

    def prepare(self) -> None:
        (estimator, model, optimiser), settings = self.parts(), self.settings
        objective = Objective(self.problem, settings, model, self.actuators())
        self.loop = Loop(estimator, model, objective, optimiser, settings.compensation or 0.0)

    def restart(self) -> None:
        self.loop.reset()

    def move(self, reading: Reading) -> Array:
        tally = self.loop.tally
        tally.operations, tally.failures = 0.0, 0
        try:
            return self.loop.move(reading)
        finally:
            self.operations += tally.operations
            self.failures += tally.failures
