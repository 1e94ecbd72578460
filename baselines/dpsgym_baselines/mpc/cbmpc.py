"""Characteristic-based MPC (Shang, chapters 4 to 6).

The horizon's points are the times at which the characteristics through m nodes reach the output.
"""

import math

from dpsgym._support import checks
from dpsgym.agents.protocol import SearchSpace, SettingValues
from dpsgym.analysis.shapes import NEEDS_LOCAL
from dpsgym.backends.numba.models.coarse import crossing_model
from dpsgym.backends.numba.models.tracing import tracing
from dpsgym.discretise import flows
from dpsgym.discretise.characteristics import CHARACTERISTICS
from dpsgym.discretise.grids import Grid
from dpsgym.model.transport import derivatives
from dpsgym.tasks import Problem
from dpsgym_baselines.mpc.agent import MPC, Parts
from dpsgym_baselines.mpc.prediction import SchemePrediction
from dpsgym_baselines.mpc.thesis import (
    ThesisSettings,
    least_horizon,
    thesis_parts,
    thesis_search_space,
)

LEAST_PECLET = 10
POINTS = 10


def _residence_times_to_settle(problem: Problem) -> float:
    return problem.settling_time / (problem.plant.length / flows.leading_speed(problem.plant))


def _horizon(problem: Problem, usual: float) -> float:
    return max(usual, least_horizon(problem) * _residence_times_to_settle(problem))


def _parts(problem: Problem, settings: ThesisSettings, *, diffusive: bool = False) -> Parts:
    plant = problem.plant
    has_one_family = flows.has_one_family(problem.plant)
    grid = Grid(plant.length, settings.points)
    horizon = settings.horizon_of(max(1, round(settings.horizon * grid.intervals)))
    is_sweep = False
    if has_one_family:
        runs_through = bool(flows.outlet_fields(plant)) and not flows.feeds_back(plant)
        needs_steps = diffusive or plant.constraints or plant.costs or problem.sensors.forecasts
        is_sweep = len(horizon.lengths) == 1 and runs_through and not needs_steps
        scheme = tracing(plant, grid, diffusive=diffusive, sweep=horizon.steps * is_sweep)
    else:
        scheme = crossing_model(plant, grid)
    model = SchemePrediction(problem, scheme, horizon, is_sweep=is_sweep)
    return thesis_parts(problem, settings, model)


class CBMPCSettings(ThesisSettings):
    """The settings of `cbmpc`, with its own rule for the grid and the horizon."""

    @classmethod
    def rule(cls, problem: Problem, stated: SettingValues) -> SettingValues:
        half = (
            1.0 if flows.has_one_family(problem.plant) else _residence_times_to_settle(problem) / 2
        )
        return {
            **super().rule(problem, stated),
            "points": POINTS,
            "horizon": _horizon(problem, max(1.0, half)),
        }


class CBMPC(MPC[ThesisSettings]):
    """One family of characteristics is traced to the outlet (4.2). Several are followed on the
    grid where they cross, a cell of the output's family at a step (5.2).

    By default m is 10, and the horizon is one residence time for one family, and else half the
    settling time.
    """

    name = "cbmpc"
    revision = 2
    settings_type = CBMPCSettings

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        plant = problem.plant
        if not plant.is_local:
            return NEEDS_LOCAL
        if not CHARACTERISTICS.takes(plant) or not any(term.direction for term in plant.terms):
            return "it needs a plant of pure transport"
        return None

    @classmethod
    def search_space(cls, problem: Problem) -> SearchSpace:
        longest = max(
            2.0, problem.settling_time * flows.leading_speed(problem.plant) / problem.plant.length
        )
        space: SearchSpace = {"points": [6, 10, 14, 20], "horizon": (0.4, min(longest, 5.0), "log")}
        return thesis_search_space(problem) | space

    def parts(self) -> Parts:
        return _parts(self.problem, self.settings)


def _needs_dispersed_flow(problem: Problem) -> str | None:
    plant = problem.plant
    if not plant.is_local:
        return NEEDS_LOCAL
    has_slopes = any(term.source.has(*derivatives(plant.fields, 1, 2)) for term in plant.terms)
    if has_slopes or not flows.has_one_family(plant) or flows.peclet_number(plant) < LEAST_PECLET:
        return f"it needs one flow with dispersion, at a Peclet number of {LEAST_PECLET} or more"
    return None


def _dispersed_search_space(problem: Problem, most_points: int = 15) -> SearchSpace:
    points = sorted({min(points, most_points) for points in (5, 10, 15)})
    return thesis_search_space(problem) | {"points": points, "horizon": (1.0, 3.0, "log")}


class MismatchSettings(ThesisSettings):
    """The settings of `mismatch-cbmpc`, with its own rule for the grid and the horizon."""

    @classmethod
    def rule(cls, problem: Problem, stated: SettingValues) -> SettingValues:
        return {
            **super().rule(problem, stated),
            "points": POINTS,
            "horizon": _horizon(problem, 1.0),
            "compensation": 0.5,
        }


class MismatchCBMPC(MPC[ThesisSettings]):
    """Predicts without the diffusion, and leaves its effect to the compensation (6.9 to 6.12)."""

    name = "mismatch-cbmpc"
    revision = 2
    settings_type = MismatchSettings

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        return _needs_dispersed_flow(problem)

    @classmethod
    def search_space(cls, problem: Problem) -> SearchSpace:
        return _dispersed_search_space(problem)

    def parts(self) -> Parts:
        return _parts(self.problem, self.settings)


def _most_stable_points(problem: Problem) -> int:
    return math.ceil(flows.peclet_number(problem.plant) / 2) - 1


class CMCFDSettings(ThesisSettings):
    """The settings of `cmcfd-mpc`, with its own rule for the grid and the horizon."""

    @classmethod
    def rule(cls, problem: Problem, stated: SettingValues) -> SettingValues:
        points = min(POINTS, _most_stable_points(problem))
        return {
            **super().rule(problem, stated),
            "points": points,
            "horizon": _horizon(problem, 2.0),
        }


class CMCFDMPC(MPC[ThesisSettings]):
    """Characteristics for the flow, and centred differences for the diffusion (6.16 to 6.22).

    The diffusion is held over each step, which is stable only while m is under half the Peclet
    number. By default m is 10, or less if that needs it.
    """

    name = "cmcfd-mpc"
    revision = 2
    settings_type = CMCFDSettings

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        return _needs_dispersed_flow(problem)

    @classmethod
    def search_space(cls, problem: Problem) -> SearchSpace:
        return _dispersed_search_space(problem, _most_stable_points(problem))

    def parts(self) -> Parts:
        if checks.whole("points", self.settings.points, 2, 400) > (
            most := _most_stable_points(self.problem)
        ):
            raise ValueError(f"At this Peclet number CMCFD is stable only up to points={most}.")
        return _parts(self.problem, self.settings, diffusive=True)
