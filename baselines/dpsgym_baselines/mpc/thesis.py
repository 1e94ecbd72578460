"""What the MPCs of Shang's thesis share: an observer, a few held moves, and one linearisation."""

from dataclasses import dataclass
from typing import Self

from dpsgym.agents.protocol import SearchSpace
from dpsgym.tasks import Problem
from dpsgym_baselines.estimators.choice import EstimatorSettings
from dpsgym_baselines.mpc.agent import MPCSettings, Parts
from dpsgym_baselines.mpc.horizon import Horizon, held_moves
from dpsgym_baselines.mpc.objective import margin_search_space
from dpsgym_baselines.mpc.optimisers import FromHeldInput
from dpsgym_baselines.mpc.prediction import SchemePrediction
from dpsgym_baselines.shared.nominal import is_operated, unit_weight
from dpsgym_baselines.shared.settings import setting


@dataclass(frozen=True, kw_only=True)
class ThesisSettings(MPCSettings, EstimatorSettings):
    """
    Attributes:
        moves: the control horizon, mc. By default 1, or 8 with a preview.
        move_length: the points of the horizon that each free move is held for.
        iterations: of Gauss-Newton. 1 is the thesis's local linearisation.
    """

    moves: int | None = setting(None, 1, 100)
    move_length: int = setting(1, 1, 1000)
    iterations: int = setting(1, 1, 1000)

    def resolved(self, problem: Problem) -> Self:
        # The observer cannot follow a drift, and its smooth corrections ignore any integrals.
        estimator = "kalman" if problem.drift or not problem.plant.is_local else "observer"
        return (
            super()
            .resolved(problem)
            .or_else(moves=8 if problem.preview else 1, estimator=estimator)
        )

    def horizon_of(self, steps: int) -> Horizon:
        return Horizon(held_moves(steps, self.moves or 1, self.move_length))


def thesis_parts(problem: Problem, settings: ThesisSettings, model: SchemePrediction) -> Parts:
    estimator = settings.build_estimator("observer", problem, model.grid)
    return Parts(estimator, model, FromHeldInput(settings.iterations))


def thesis_search_space(problem: Problem) -> SearchSpace:
    unit = unit_weight(problem)
    space: SearchSpace = {
        "move_weight": (1e-4 * unit, 10 * unit, "log"),
        "compensation": (0.003, 1.0, "log"),
        "moves": (1, 6, "log"),
        "move_length": (1, 4, "log"),
        "observer_gain": (0.02, 1.0, "log"),
    }
    if is_operated(problem):
        space |= {
            "move_weight": (1e-3 * unit, unit, "log"),
            "moves": (2, 10),
            "estimator": ["kalman", "observer"],
        }
    return space | margin_search_space(problem)
