"""MPC on a finite-difference model: the comparator of Shang's Tables 4.3, 5.1 and 6.2.

It is the method of lines. The derivatives along the plant become differences on a grid of m
intervals, which leaves an ordinary differential equation for each node. Those are integrated over
the horizon, and the plan is found as `thesis.py` describes.
"""

from dpsgym._support import checks
from dpsgym.agents.protocol import SearchSpace, SettingValues
from dpsgym.backends.numba.models.coarse import cell_model
from dpsgym.backends.numba.models.differences import differences
from dpsgym.discretise.characteristics import CHARACTERISTICS
from dpsgym.discretise.flows import dead_time
from dpsgym.discretise.grids import Grid
from dpsgym.nominal.scales import settling_samples, unit_weight
from dpsgym.nominal.stability import is_stable
from dpsgym.tasks import Problem
from dpsgym_baselines.autotuning.candidates import Candidates
from dpsgym_baselines.mpc.agent import MPC, Parts
from dpsgym_baselines.mpc.prediction import SchemePrediction
from dpsgym_baselines.mpc.stabilising import stabilising_horizon
from dpsgym_baselines.mpc.thesis import (
    ThesisSettings,
    least_horizon,
    thesis_parts,
    thesis_search_space,
)

POINTS = 15
HORIZON = 0.4  # settling times
# In settling times. A flow may be all but still, and leave the rest to diffusion.
LONGEST_DELAY = 2.0


class FiniteDifferenceSettings(ThesisSettings):
    """The settings of `fd-mpc`, with its own rule for the grid and the horizon."""

    @classmethod
    def rule(cls, problem: Problem, stated: SettingValues) -> SettingValues:
        delay = min(dead_time(problem.plant) / problem.settling_time, LONGEST_DELAY)
        horizon = max(HORIZON, 1.2 * delay, stabilising_horizon(problem), least_horizon(problem))
        return {**super().rule(problem, stated), "points": POINTS, "horizon": horizon}


class FiniteDifferenceMPC(MPC[ThesisSettings]):
    """An MPC that predicts by the method of lines, or by finite volumes if the plant is not local.

    By default it has 15 cells and a horizon of 0.4 settling times, or more if that would not
    outlast the dead time or stabilise the plant. The horizon's points are the samples.
    """

    name = "fd-mpc"
    revision = 3
    settings_type = FiniteDifferenceSettings
    autotuned = ("points", "horizon", "move_weight", "moves", "compensation", "estimator")

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        return "it has no differences for a periodic plant" if problem.plant.periodic else None

    @classmethod
    def candidates(cls, problem: Problem) -> Candidates:
        horizon = cls.settings_from(problem, {}).horizon
        unit = unit_weight(problem)
        kalman_filter: dict[str, object] = {"estimator": "kalman"}
        if not cls.ignored(problem, {"compensation": 0.0}):
            kalman_filter["compensation"] = 0.0  # The filter removes offsets itself.

        def tunings(horizons: float, move_weight: float) -> list[SettingValues]:
            """Return one tuning twice: with the rule's estimator, and with the Kalman filter."""
            tuning = {"horizon": horizons * horizon, "move_weight": move_weight * unit}
            return [tuning, {**tuning, **kalman_filter}]

        return Candidates(
            tunings=[
                # The rule's own tuning, and then a longer view.
                *tunings(horizons=1, move_weight=0.01),
                *tunings(horizons=2.5, move_weight=0.01),
                # The same with gentler moves.
                *tunings(horizons=1, move_weight=0.3),
                *tunings(horizons=2.5, move_weight=0.3),
                # As a last resort, a much longer view with ever gentler moves.
                *tunings(horizons=6, move_weight=0.01),
                *tunings(horizons=6, move_weight=3),
                *tunings(horizons=6, move_weight=30),
            ]
        )

    @classmethod
    def search_space(cls, problem: Problem) -> SearchSpace:
        points = [10, 15, 23, 39] if CHARACTERISTICS.takes(problem.plant) else [10, 15, 23]
        space: SearchSpace = {"points": points, "horizon": (0.08, 0.8, "log")}
        if not is_stable(problem):
            unit = unit_weight(problem)
            space |= {"observer_gain": (0.5, 1.0), "input_weight": (1e-3 * unit, 10 * unit, "log")}
        return thesis_search_space(problem) | space

    def parts(self) -> Parts:
        problem = self.problem
        plant = self.plant
        settings = self.settings
        checks.whole("points", settings.points, 3, 400)
        horizon = settings.horizon_with(settling_samples(problem, settings.horizon))
        if plant.is_local:
            scheme = differences(plant, Grid(plant.length, settings.points), problem.sample_time)
        else:
            scheme = cell_model(plant, settings.points + 1, problem.sample_time)
        return thesis_parts(problem, settings, SchemePrediction(problem, scheme, horizon))
