"""The oracle's estimator, which is told the answer."""

from collections.abc import Callable

from dpsgym.discretise.grids import Grid, grid_change
from dpsgym.envs.env import Truth
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.estimators.estimate import Estimate
from dpsgym_baselines.estimators.instruments import Instruments


class TrueStateEstimator:
    """An estimator that gives the true profiles, on `grid`, and the true parameters."""

    cost = 0.0

    def __init__(self, problem: Problem, truth: Callable[[], Truth], grid: Grid) -> None:
        self._truth = truth
        self._has_loads = any(actuator.offsets for actuator in problem.actuators)
        self._instruments = Instruments(problem)
        self._to_grid = grid_change(truth().grid, grid)

    def reset(self) -> None:
        """Do nothing, since it has no memory."""

    def update(self, reading: Reading) -> Estimate:
        """Return the truth. Only the outputs are taken from the reading."""
        truth = self._truth()
        return Estimate(
            profiles=truth.profiles @ self._to_grid,
            values=truth.values,
            outputs=self._instruments.outputs(reading),
            known_values=truth.values,
            loads=truth.values[: len(reading.inputs)] - reading.inputs if self._has_loads else 0.0,
            steps_left=truth.steps_left if truth.steps_left > 0 else None,
            resting_values=truth.resting_values,
            forecasts=truth.forecasts,
        )
