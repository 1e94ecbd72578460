"""Characteristic-based MPC (Shang, chapters 4 to 6).

In a plant of pure transport, ∂x/∂t + v ∂x/∂z = g(x, u), the fields obey ordinary differential
equations along the characteristics:

    dz/dt = v,    dx/dt = g(x, u).

So the future outputs follow from tracing the characteristics through the grid's m nodes, with no
differences along z. The horizon's points are the times at which they reach the output. The plan is
then found as `thesis.py` describes.

`cbmpc` is that method. The other two agents are for a flow with a little diffusion:
`mismatch-cbmpc` leaves the diffusion out, and `cmcfd-mpc` adds it to g by centred differences.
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
from dpsgym_baselines.mpc.horizon import Horizon
from dpsgym_baselines.mpc.prediction import SchemePrediction
from dpsgym_baselines.mpc.thesis import (
    ThesisSettings,
    least_horizon,
    thesis_parts,
    thesis_search_space,
)
from dpsgym_baselines.published_law import PublishedLaw

POINTS = 10  # the default m
LEAST_PECLET = 10  # Under this, diffusion is more than a correction to the flow.


class CBMPCSettings(ThesisSettings):
    """The settings of `cbmpc`, with its own rule for the grid and the horizon."""

    @classmethod
    def rule(cls, problem: Problem, stated: SettingValues) -> SettingValues:
        horizon = 1.0
        if not flows.has_one_family(problem.plant):
            horizon = max(horizon, _residence_times_to_settle(problem) / 2)
        return {
            **super().rule(problem, stated),
            "points": POINTS,
            "horizon": _long_enough(problem, horizon),
        }


class CBMPC(MPC[ThesisSettings], PublishedLaw[ThesisSettings]):
    """An MPC that predicts a plant of pure transport along its characteristics.

    One family of characteristics is traced to the outlet (Shang, 4.2). Several families are
    followed on the grid where they cross, a cell of the output's family at a step (5.2).

    By default m is 10, and the horizon is one residence time for one family, and else half the
    settling time.
    """

    name = "cbmpc"
    revision = 3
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
        plant = problem.plant
        to_settle = problem.settling_time * flows.leading_speed(plant) / plant.length
        longest = min(max(2.0, to_settle), 5.0)  # residence times
        space: SearchSpace = {"points": [6, 10, 14, 20], "horizon": (0.4, longest, "log")}
        return thesis_search_space(problem) | space

    def parts(self) -> Parts:
        return _characteristic_parts(self.problem, self.settings)


class MismatchSettings(ThesisSettings):
    """The settings of `mismatch-cbmpc`, with its own rule for the grid and the horizon."""

    @classmethod
    def rule(cls, problem: Problem, stated: SettingValues) -> SettingValues:
        return {
            **super().rule(problem, stated),
            "points": POINTS,
            "horizon": _long_enough(problem, 1.0),
            "compensation": 0.5,
        }


class MismatchCBMPC(MPC[ThesisSettings], PublishedLaw[ThesisSettings]):
    """An MPC that predicts a dispersed flow without its diffusion.

    It leaves the diffusion's effect to the mismatch compensation (Shang, 6.9 to 6.12). By default m
    is 10, the horizon is one residence time, and `compensation` is 0.5.
    """

    name = "mismatch-cbmpc"
    revision = 3
    settings_type = MismatchSettings

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        return _dispersed_flow_misfit(problem)

    @classmethod
    def search_space(cls, problem: Problem) -> SearchSpace:
        return _dispersed_search_space(problem)

    def parts(self) -> Parts:
        return _characteristic_parts(self.problem, self.settings)


class CMCFDSettings(ThesisSettings):
    """The settings of `cmcfd-mpc`, with its own rule for the grid and the horizon."""

    @classmethod
    def rule(cls, problem: Problem, stated: SettingValues) -> SettingValues:
        return {
            **super().rule(problem, stated),
            "points": min(POINTS, _most_stable_points(problem)),
            "horizon": _long_enough(problem, 2.0),
        }


class CMCFDMPC(MPC[ThesisSettings], PublishedLaw[ThesisSettings]):
    """An MPC that predicts the flow by characteristics, and the diffusion by centred differences.

    The diffusion is held over each step (Shang, 6.16 to 6.22), which is stable only while m is
    under half the Peclet number. By default m is 10, or less if stability needs it, and the horizon
    is two residence times.
    """

    name = "cmcfd-mpc"
    revision = 3
    settings_type = CMCFDSettings

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        return _dispersed_flow_misfit(problem)

    @classmethod
    def search_space(cls, problem: Problem) -> SearchSpace:
        return _dispersed_search_space(problem, _most_stable_points(problem))

    def parts(self) -> Parts:
        points = checks.whole("points", self.settings.points, 2, 400)
        most = _most_stable_points(self.problem)
        if points > most:
            raise ValueError(f"At this Peclet number CMCFD is stable only up to points={most}.")
        return _characteristic_parts(self.problem, self.settings, diffusive=True)


def _characteristic_parts(
    problem: Problem, settings: ThesisSettings, *, diffusive: bool = False
) -> Parts:
    """Return the loop's parts, with a model whose step carries the flow across one cell."""
    plant = problem.plant
    grid = Grid(plant.length, settings.points)
    horizon = settings.horizon_with(steps=max(1, round(settings.horizon * grid.intervals)))
    if not flows.has_one_family(plant):
        model = SchemePrediction(problem, crossing_model(plant, grid), horizon)
    elif not diffusive and _can_sweep(problem, horizon):
        scheme = tracing(plant, grid, sweep=horizon.steps)
        model = SchemePrediction(problem, scheme, horizon, is_sweep=True)
    else:
        model = SchemePrediction(problem, tracing(plant, grid, diffusive=diffusive), horizon)
    return thesis_parts(problem, settings, model)


def _can_sweep(problem: Problem, horizon: Horizon) -> bool:
    """Return whether each characteristic can be traced to the outlet at one go.

    That needs the same inputs throughout, and nothing that depends on the profiles on the way.
    """
    plant = problem.plant
    runs_through = bool(flows.outlet_fields(plant)) and not flows.feeds_back(plant)
    needs_steps = plant.constraints or plant.costs or problem.sensors.forecasts
    return len(horizon.lengths) == 1 and runs_through and not needs_steps


def _residence_times_to_settle(problem: Problem) -> float:
    residence_time = problem.plant.length / flows.leading_speed(problem.plant)
    return problem.settling_time / residence_time


def _long_enough(problem: Problem, horizon: float) -> float:
    """Lengthen a horizon, in residence times, if the objective needs a longer one."""
    return max(horizon, least_horizon(problem) * _residence_times_to_settle(problem))


def _dispersed_flow_misfit(problem: Problem) -> str | None:
    """Return why the plant is not one flow with a little diffusion, or None if it is."""
    plant = problem.plant
    if not plant.is_local:
        return NEEDS_LOCAL
    field_derivatives = derivatives(plant.fields, 1, 2)
    if (
        any(term.source.has(*field_derivatives) for term in plant.terms)
        or not flows.has_one_family(plant)
        or flows.peclet_number(plant) < LEAST_PECLET
    ):
        return f"it needs one flow with dispersion, at a Peclet number of {LEAST_PECLET} or more"
    return None


def _dispersed_search_space(problem: Problem, most_points: int = 15) -> SearchSpace:
    choices = sorted({min(points, most_points) for points in (5, 10, 15)})
    return thesis_search_space(problem) | {"points": choices, "horizon": (1.0, 3.0, "log")}


def _most_stable_points(problem: Problem) -> int:
    """Return the largest m under half the Peclet number.

    A step is Δt = Δz / v, and explicit diffusion needs D Δt / Δz² = m / Pe to be under 1/2.
    """
    return math.ceil(flows.peclet_number(problem.plant) / 2) - 1
