"""What the MPCs of Shang's thesis share: an observer, a few held moves, and one linearisation.

At each sample they predict the outputs y₀ under the last inputs, and the sensitivities S to each
free move. The prediction of any plan is then taken to be (4.65 to 4.68)

    y = y₀ + S (u - u_last) + e,

where e is the mismatch compensation's offset. On that, the cost of `cost.py` is minimised. The MPCs
differ only in the model that gives y₀ and S.
"""

from dataclasses import dataclass

from dpsgym.agents.protocol import SearchSpace, SettingValues
from dpsgym.model.linearity import is_linear
from dpsgym.nominal.scales import unit_weight
from dpsgym.tasks import Problem
from dpsgym_baselines.estimators.choice import EstimatorSettings
from dpsgym_baselines.mpc.agent import MPCSettings, Parts
from dpsgym_baselines.mpc.cost import margin_search_space
from dpsgym_baselines.mpc.horizon import Horizon, held_moves
from dpsgym_baselines.mpc.optimisers import ONE_STEP_IS_EXACT, FromHeldInput
from dpsgym_baselines.mpc.prediction import SchemePrediction
from dpsgym_baselines.settings import because, derived, setting


@dataclass(frozen=True, kw_only=True)
class ThesisSettings(MPCSettings):
    """The settings of `cbmpc`, `mismatch-cbmpc`, `cmcfd-mpc` and `fd-mpc`.

    Each of those agents says what its defaults for `points` and `horizon` are.

    Attributes:
        points: m, the intervals of the model's grid.
        horizon: in residence times, or for `fd-mpc` in settling times.
        moves: the control horizon, mc. By default 1, or 8 with a preview, prices or zones.
        move_length: the points of the horizon that each free move is held for.
        iterations: the iterations of Gauss-Newton. 1 is the thesis's local linearisation.
    """

    estimation: EstimatorSettings
    points: int = derived(1, 400)
    horizon: float = derived(0.001, 100.0)
    moves: int = derived(1, 100)
    move_length: int = setting(1, 1, 1000)
    iterations: int = setting(1, 1, 1000)

    @classmethod
    def rule(cls, problem: Problem, stated: SettingValues) -> SettingValues:
        # The observer cannot follow a drift, and its smooth corrections ignore any integrals.
        # Nor does it remove an offset, which `compensation` does only for a setpoint.
        suits_observer = problem.plant.is_local and not (problem.drift or problem.is_economic)
        return {
            "moves": 8 if _needs_several_moves(problem) else 1,
            "estimator": "observer" if suits_observer else "kalman",
            "compensation": 0.05,
        }

    def ignored(self, problem: Problem) -> dict[str, str]:
        return (
            super().ignored(problem)
            | because("there is only one move", "move_length", when=self.moves == 1)
            | because(ONE_STEP_IS_EXACT, "iterations", when=is_linear(problem.plant))
        )

    def horizon_with(self, steps: int) -> Horizon:
        """Return the horizon that has so many steps, and these settings' moves."""
        return Horizon(held_moves(steps, self.moves, self.move_length))


def _needs_several_moves(problem: Problem) -> bool:
    return bool(problem.preview) or problem.is_economic


def least_horizon(problem: Problem) -> float:
    """Return the shortest horizon that suits the objective, in settling times.

    A price is paid at once, so the horizon must show all that it buys.
    """
    return 1.2 if problem.prices else 0.0


def thesis_parts(problem: Problem, settings: ThesisSettings, model: SchemePrediction) -> Parts:
    """Return the loop's parts around a model. The estimator runs a model of its own."""
    estimator = settings.estimation.build(problem, model.grid)
    return Parts(estimator, model, FromHeldInput(settings.iterations))


def thesis_search_space(problem: Problem) -> SearchSpace:
    """Return the search space of all but the grid and the horizon, which each agent adds."""
    unit = unit_weight(problem)
    space: SearchSpace = {
        "move_weight": (1e-4 * unit, 10 * unit, "log"),
        "compensation": (0.003, 1.0, "log"),
        "moves": (1, 6, "log"),
        "move_length": (1, 4, "log"),
        "observer_gain": (0.02, 1.0, "log"),
    }
    if _needs_several_moves(problem):
        space |= {"move_weight": (1e-3 * unit, unit, "log"), "moves": (2, 10)}
    if problem.drift:
        space["estimator"] = ["kalman", "observer"]
    return space | margin_search_space(problem)
