"""Characteristic-based MPC (Shang, chapters 4 to 6).

The horizon's points are the times at which the characteristics through m nodes reach the output.
"""

import math
from dataclasses import dataclass
from typing import Self

from dpsgym.agents.protocol import SearchSpace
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
from dpsgym_baselines.mpc.thesis import ThesisSettings, thesis_parts, thesis_search_space
from dpsgym_baselines.shared.settings import setting

LEAST_PECLET = 10
POINTS = 10


@dataclass(frozen=True, kw_only=True)
class CBMPCSettings(ThesisSettings):
    """
    Attributes:
        points: m, the intervals of the model's grid.
        horizon: p/m, the horizon in residence times. By default 1 for one family, and else half
            the settling time.
    """

    points: int | None = setting(POINTS, 1, 400)
    horizon: float | None = setting(None, 0.01, 100.0)


def _residence_times_to_settle(problem: Problem) -> float:
    return problem.settling_time / (problem.plant.length / flows.leading_speed(problem.plant))


def _parts(problem: Problem, settings: CBMPCSettings, *, diffusive: bool = False) -> Parts:
    plant, has_one_family = problem.plant, flows.has_one_family(problem.plant)
    grid = Grid(plant.length, settings.points or POINTS)
    usual = 1.0 if has_one_family else max(1.0, _residence_times_to_settle(problem) / 2)
    horizon = settings.horizon_of(max(1, round((settings.horizon or usual) * grid.intervals)))
    is_sweep = False
    if has_one_family:
        runs_through = bool(flows.outlet_fields(plant)) and not flows.feeds_back(plant)
        is_sweep = (
            len(horizon.lengths) == 1 and runs_through and not (diffusive or plant.constraints)
        )
        scheme = tracing(plant, grid, diffusive=diffusive, sweep=horizon.steps * is_sweep)
    else:
        scheme = crossing_model(plant, grid)
    model = SchemePrediction(problem, scheme, horizon, is_sweep=is_sweep)
    return thesis_parts(problem, settings, model)


class CBMPC(MPC[CBMPCSettings]):
    """One family of characteristics is traced to the outlet (4.2). Several are followed on the
    grid where they cross, a cell of the output's family at a step (5.2)."""

    name, revision, settings_type = "cbmpc", 1, CBMPCSettings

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
        own: SearchSpace = {"points": [6, 10, 14, 20], "horizon": (0.4, min(longest, 5.0), "log")}
        return thesis_search_space(problem) | own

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


@dataclass(frozen=True, kw_only=True)
class MismatchSettings(CBMPCSettings):
    compensation: float = setting(0.5, 0.0, 2.0)


class MismatchCBMPC(MPC[MismatchSettings]):
    """Predicts without the diffusion, and leaves its effect to the compensation (6.9 to 6.12)."""

    name, revision, settings_type = "mismatch-cbmpc", 1, MismatchSettings

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        return _needs_dispersed_flow(problem)

    @classmethod
    def search_space(cls, problem: Problem) -> SearchSpace:
        return _dispersed_search_space(problem)

    def parts(self) -> Parts:
        return _parts(self.problem, self.settings)


@dataclass(frozen=True, kw_only=True)
class CMCFDSettings(CBMPCSettings):
    points: int | None = setting(None, 2, 400)
    horizon: float | None = setting(2.0, 0.01, 100.0)

    def resolved(self, problem: Problem) -> Self:
        if (self.points or 0) > (most := _most_stable_points(problem)):
            raise ValueError(f"At this Peclet number CMCFD is stable only up to points={most}.")
        return super().resolved(problem).or_else(points=min(POINTS, most))


def _most_stable_points(problem: Problem) -> int:
    return math.ceil(flows.peclet_number(problem.plant) / 2) - 1


class CMCFDMPC(MPC[CMCFDSettings]):
    """Characteristics for the flow, and centred differences for the diffusion (6.16 to 6.22).

    The diffusion is held over each step, which is stable only while m is under half the Peclet
    number. By default m is 10, or less if that needs it.
    """

    name, revision, settings_type = "cmcfd-mpc", 1, CMCFDSettings

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        return _needs_dispersed_flow(problem)

    @classmethod
    def search_space(cls, problem: Problem) -> SearchSpace:
        return _dispersed_search_space(problem, _most_stable_points(problem))

    def parts(self) -> Parts:
        return _parts(self.problem, self.settings, diffusive=True)
