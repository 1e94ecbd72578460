"""MPC on a finite-difference model: the comparator of Shang's Tables 4.3, 5.1 and 6.2."""

from dataclasses import dataclass

import numpy as np

from dpsgym.model import Plant
from dpsgym.scenarios import Problem
from dpsgym_baselines.predictive.differences import differences
from dpsgym_baselines.predictive.flows import speeds_at_bounds
from dpsgym_baselines.predictive.mpc import held_moves, make_predictor, unit_weight
from dpsgym_baselines.predictive.observed import ObservedMPC
from dpsgym_baselines.shared.baseline import SearchSpace, setting
from dpsgym_baselines.shared.nominal import is_stable, settling_samples


def _dead_time(plant: Plant) -> float:
    """The residence time if the inputs act only at the ends of a flow, else 0."""
    inside = any(rate.has(entry.symbol) for rate in plant.rates for entry in plant.inputs)
    speed = float(np.abs(speeds_at_bounds(plant)).mean(axis=(0, 2)).max())
    return 0.0 if inside or not speed else plant.length / speed


@dataclass(eq=False)
class FiniteDifferenceMPC(ObservedMPC):
    """Predicts by the method of lines, on `points` cells.

    Attributes:
        horizon: as a share of the settling time. By default 0.4, or more if that would not
            outlast the dead time. Its points are the samples.
    """

    name = "fd-mpc"

    points: int = setting(15, 3, 400)
    horizon: float | None = setting(None, 0.001, 20.0)

    @classmethod
    def search_space(cls, problem: Problem) -> SearchSpace:
        points = [10, 15, 23, 39] if problem.plant.is_transport else [10, 15, 23]
        own: SearchSpace = {"points": points, "horizon": (0.08, 0.8, "log")}
        if not is_stable(problem):
            unit = unit_weight(problem)
            own |= {"observer_gain": (0.5, 1.0), "input_weight": (1e-3 * unit, 10 * unit, "log")}
        return super().search_space(problem) | own

    def prepare(self) -> None:
        super().prepare()
        share = self.horizon or max(0.4, 1.2 * _dead_time(self.plant) / self.problem.settling_time)
        lengths = held_moves(settling_samples(self.problem, share), self.moves, self.move_length)
        stepper = differences(self.plant, self.grid, self.sample_time)
        self.use(make_predictor(self.problem, stepper, lengths))
