"""An MPC as an agent: its settings, and a recipe for the parts of its loop."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from dpsgym._support.arrays import Array, Mask
from dpsgym.tasks.equipment import Actuator
from dpsgym.tasks.problem import Reading
from dpsgym_baselines.baseline import Baseline
from dpsgym_baselines.estimators.estimate import Estimator
from dpsgym_baselines.estimators.kalman import KalmanFilter
from dpsgym_baselines.mpc.cost import Cost, CostSettings
from dpsgym_baselines.mpc.loop import Loop
from dpsgym_baselines.mpc.optimisers import Optimiser
from dpsgym_baselines.mpc.prediction import PredictionModel
from dpsgym_baselines.settings import Settings


@dataclass(frozen=True, kw_only=True)
class MPCSettings(Settings):
    """The base of every MPC's settings, which holds its `CostSettings`."""

    cost: CostSettings


S = TypeVar("S", bound=MPCSettings)


class Parts(NamedTuple):
    """The parts in which MPCs differ. The estimator must give profiles on the model's grid."""

    estimator: Estimator
    model: PredictionModel
    optimiser: Optimiser


class MPC(Baseline[S]):
    """The base of the MPCs. A subclass writes `parts`, and the cost follows from the settings."""

    safety = "constraints"

    def parts(self) -> Parts:
        """Build the estimator, the prediction model and the optimiser."""
        raise NotImplementedError

    def actuators(self) -> Sequence[Actuator]:
        """Return the actuators that the plans must suit."""
        return self.problem.actuators

    def prepare(self) -> None:
        estimator, model, optimiser = self.parts()
        problem = self.problem
        actuators = self.actuators()
        cost = Cost(
            problem, self.settings.cost, model.horizon, model.parts, actuators, model.usual_step
        )
        self.loop = Loop(problem, actuators, estimator, model, cost, optimiser)

    def reset(self) -> None:
        self.loop.input_map.reset()
        super().reset()

    def track(self, gap: Array) -> None:
        """Amend the commands that are under way. The observation shows all that have arrived."""
        if self.loop.dead_time:
            self.loop.dead_time.track(gap)

    def leave_out(self, is_lost: Mask) -> bool:
        """Have a Kalman filter do without some instruments, and return whether it can."""
        estimator = self.loop.estimator
        return isinstance(estimator, KalmanFilter) and estimator.leave_out(is_lost)

    def restart(self) -> None:
        self.loop.reset()

    def move(self, reading: Reading) -> Array:
        counters = self.loop.counters
        counters.operations = 0.0
        counters.failures = 0
        try:
            return self.loop.move(reading)
        finally:  # The work of a move that fails counts too.
            self.operations += counters.operations
            self.failures += counters.failures
