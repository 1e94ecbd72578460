"""The estimators by name, as an MPC's setting `estimator` takes them."""

from dataclasses import dataclass

from dpsgym.backends.numba.simulator import DiscreteModel
from dpsgym.discretise.grids import Grid
from dpsgym.tasks import Problem
from dpsgym_baselines.estimators.estimate import Estimator
from dpsgym_baselines.estimators.kalman import KalmanFilter
from dpsgym_baselines.estimators.kalman_design import KalmanSettings
from dpsgym_baselines.estimators.observer import Observer, ObserverSettings
from dpsgym_baselines.estimators.reconstruction import Reconstruction
from dpsgym_baselines.settings import Settings, because, setting

ESTIMATORS = ("observer", "kalman", "reconstruction")


@dataclass(frozen=True, kw_only=True)
class EstimatorSettings(Settings):
    """The settings that choose an MPC's estimator, with those of each estimator.

    Attributes:
        estimator: "observer", "kalman" or "reconstruction". Each agent has its default.
    """

    observer: ObserverSettings
    kalman: KalmanSettings
    estimator: str | None = setting(None, ESTIMATORS)

    def ignored(self, problem: Problem) -> dict[str, str]:
        used = Settings()  # The reconstruction has no settings.
        if self.estimator == "observer":
            used = self.observer
        elif self.estimator == "kalman":
            used = self.kalman
        unused = set(self.names()) - {"estimator", *used.names()}
        return because(f"its estimator is {self.estimator}", *unused) | used.ignored(problem)

    def build(self, problem: Problem, grid: Grid, model: DiscreteModel | None = None) -> Estimator:
        """Return the estimator. It gives profiles on `grid`, and runs `model` if one is given."""
        if self.estimator == "observer":
            return Observer(problem, self.observer, grid, model)
        if self.estimator == "kalman":
            return KalmanFilter(problem, self.kalman, grid, model)
        return Reconstruction(problem, grid)
