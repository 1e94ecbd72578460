"""The estimators by name, as an MPC's setting `estimator` takes them."""

from collections.abc import Callable
from dataclasses import dataclass

from dpsgym.backends.numba.simulator import DiscreteModel
from dpsgym.discretise.grids import Grid
from dpsgym.tasks import Problem
from dpsgym_baselines.estimators.estimate import Estimator
from dpsgym_baselines.estimators.kalman import KalmanFilter, KalmanSettings
from dpsgym_baselines.estimators.observer import Observer, ObserverSettings
from dpsgym_baselines.estimators.reconstruction import Reconstruction
from dpsgym_baselines.shared.settings import setting

# Each gets the grid to give its profiles on, and perhaps a model to run in place of its own.
ESTIMATORS: dict[
    str, Callable[[Problem, "EstimatorSettings", Grid, DiscreteModel | None], Estimator]
] = {
    "observer": Observer,
    "kalman": KalmanFilter,
    "reconstruction": lambda problem, _, grid, __: Reconstruction(problem, grid),
}


@dataclass(frozen=True, kw_only=True)
class EstimatorSettings(ObserverSettings, KalmanSettings):
    """
    Attributes:
        estimator: "observer", "kalman" or "reconstruction"; by default the agent's own.
            Each reads only its own settings.
    """

    estimator: str | None = setting(None, [*ESTIMATORS])

    def build_estimator(
        self, usual: str, problem: Problem, grid: Grid, model: DiscreteModel | None = None
    ) -> Estimator:
        return ESTIMATORS[self.estimator or usual](problem, self, grid, model)
