"""What `nmpc` and the oracle share: minimising the ISM itself on the compiled plant."""

from dataclasses import dataclass

from dpsgym.model.linearity import is_linear
from dpsgym.scenarios import Problem
from dpsgym.solvers.coarse import coarse_model
from dpsgym.solvers.simulator import DiscreteModel
from dpsgym_baselines.mpc.agent import MPCSettings
from dpsgym_baselines.mpc.horizon import Horizon, growing_moves
from dpsgym_baselines.mpc.prediction import SchemePrediction
from dpsgym_baselines.shared.nominal import is_stable, settling_samples
from dpsgym_baselines.shared.settings import setting


@dataclass(frozen=True, kw_only=True)
class PlanningSettings(MPCSettings):
    """
    Attributes:
        horizon: as a fraction of the settling time. By default 1.2, or 0.25 on an unstable plant.
        moves: free moves, short at first and longer toward the horizon's end; by default 10, or 5
            on an unstable plant. A linear plant, whose sensitivities are worked out once, gets
            three times as many.
        intervals: about the most that the model of a transport plant has. A plant with
            diffusion keeps its grid, and takes steps twice as long. None is the plant's own solver.
    """

    horizon: float | None = setting(None, 0.001, 20.0)
    moves: int | None = setting(None, 1, 200)
    intervals: int | None = setting(31, 4, 100_000)
    compensation: float | None = setting(0.0, 0.0, 2.0)

    def scheme(self, problem: Problem) -> DiscreteModel:
        return coarse_model(problem.plant, problem.sample_time, self.intervals)

    def model(self, problem: Problem) -> SchemePrediction:
        horizon, moves = (1.2, 10) if is_stable(problem) else (0.25, 5)
        moves = (self.moves or moves) * (3 if is_linear(problem.plant) else 1)
        lengths = growing_moves(settling_samples(problem, self.horizon or horizon), moves)
        return SchemePrediction(problem, self.scheme(problem), Horizon(lengths, simpson=True))
