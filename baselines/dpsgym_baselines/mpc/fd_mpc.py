"""MPC on a finite-difference model: the comparator of Shang's Tables 4.3, 5.1 and 6.2."""

from dpsgym._support import checks
from dpsgym.agents.protocol import SearchSpace, SettingValues
from dpsgym.backends.numba.models.coarse import cell_model
from dpsgym.backends.numba.models.differences import differences
from dpsgym.discretise.characteristics import CHARACTERISTICS
from dpsgym.discretise.flows import dead_time
from dpsgym.discretise.grids import Grid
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
from dpsgym_baselines.nominal.scales import settling_samples, unit_weight
from dpsgym_baselines.nominal.stability import is_stable


class FiniteDifferenceSettings(ThesisSettings):
    """The settings of `fd-mpc`, with its own rule for the grid and the horizon."""

    @classmethod
    def rule(cls, problem: Problem, stated: SettingValues) -> SettingValues:
        # A flow may be all but still, and leave the rest to diffusion.
        delay = min(dead_time(problem.plant) / problem.settling_time, 2.0)
        horizon = max(0.4, 1.2 * delay, stabilising_horizon(problem), least_horizon(problem))
        return {**super().rule(problem, stated), "points": 15, "horizon": horizon}


class FiniteDifferenceMPC(MPC[ThesisSettings]):
    """Predicts by the method of lines, or by finite volumes if the plant is not local.

    By default it has 15 cells and a horizon of 0.4, or more if that would not outlast the dead time
    or steady the plant. The horizon's points are the samples.
    """

    name = "fd-mpc"
    revision = 2
    settings_type = FiniteDifferenceSettings
    autotuned = "points", "horizon", "move_weight", "moves", "compensation", "estimator"

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        return "it has no differences for a periodic plant" if problem.plant.periodic else None

    @classmethod
    def candidates(cls, problem: Problem) -> Candidates:
        horizon = cls.settings_from(problem, {}).horizon
        unit = unit_weight(problem)
        steps = [(1, 0.01), (2.5, 0.01), (1, 0.3), (2.5, 0.3), (6, 0.01), (6, 3), (6, 30)]
        is_compensated = not cls.ignored(problem, {"compensation": 0.0})
        kalman = {"estimator": "kalman", **({"compensation": 0.0} if is_compensated else {})}
        return Candidates(
            [
                {"horizon": longer * horizon, "move_weight": weight * unit, **estimation}
                for longer, weight in steps
                for estimation in ({}, kalman)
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
        horizon = settings.horizon_of(settling_samples(problem, settings.horizon))
        if not plant.is_local:
            scheme = cell_model(plant, settings.points + 1, problem.sample_time)
        else:
            scheme = differences(plant, Grid(plant.length, settings.points), problem.sample_time)
        return thesis_parts(problem, settings, SchemePrediction(problem, scheme, horizon))
