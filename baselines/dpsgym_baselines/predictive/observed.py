"""The MPCs of the thesis: the shared loop, fed by the observer."""

from dataclasses import dataclass

from dpsgym.arrays import Array
from dpsgym.scenarios.problem import Problem, Reading
from dpsgym.solvers.grids import Grid
from dpsgym_baselines.predictive.mpc import MPC
from dpsgym_baselines.shared.baseline import SearchSpace, setting
from dpsgym_baselines.shared.observer import Observing


@dataclass(eq=False)
class ObservedMPC(MPC, Observing):
    """An MPC that starts each prediction from the observer's estimate.

    Attributes:
        points: m, the intervals of the predictor's grid.
        moves: the control horizon, mc.
        move_length: the points of the horizon that each free move is held for.
    """

    points: int = setting(10, 1, 400)
    moves: int = setting(1, 1, 100)
    move_length: int = setting(1, 1, 1000)

    @classmethod
    def search_space(cls, problem: Problem) -> SearchSpace:
        own = {"moves": (1, 6, "log"), "move_length": (1, 4, "log")}
        return super().search_space(problem) | own | {"observer_gain": (0.02, 1.0, "log")}

    def prepare(self) -> None:
        super().prepare()
        self.grid = Grid(self.plant.length, self.points)
        self.observer = self.make_observer(self.grid)

    def restart(self) -> None:
        super().restart()
        self.observer.reset()

    def estimate(self, reading: Reading) -> tuple[Array, Array]:
        self.operations += self.observer.cost
        return self.observer.update(reading), reading.values
