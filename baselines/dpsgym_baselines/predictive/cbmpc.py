"""Characteristic-based MPC (Shang, chapters 4 to 6).

The horizon's points are the times at which the characteristics through m nodes reach the output.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from dpsgym.scenarios import Problem
from dpsgym.solvers import codegen
from dpsgym_baselines.predictive.flows import (
    crossing_stepper,
    has_one_family,
    leading_speed,
    outlet_fields,
    peclet_number,
    speeds_at_bounds,
)
from dpsgym_baselines.predictive.mpc import held_moves, make_predictor
from dpsgym_baselines.predictive.observed import ObservedMPC
from dpsgym_baselines.predictive.tracing import CROSSING_TIME, tracing
from dpsgym_baselines.shared.baseline import SearchSpace, setting

LEAST_PECLET = 10


@dataclass(eq=False)
class CBMPC(ObservedMPC):
    """One family of characteristics is traced to the outlet (4.2). Several are followed on the
    grid where they cross, a cell of the output's family at a step (5.2).

    Attributes:
        horizon: p/m, the horizon in residence times. By default 1 for one family, and else half
            the settling time.
    """

    name = "cbmpc"
    diffusive: ClassVar[bool] = False

    horizon: float | None = setting(None, 0.01, 100.0)

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        plant = problem.plant
        if not plant.is_transport or not any(term.direction for term in plant.terms):
            return "it needs a plant of pure transport"
        return None

    @classmethod
    def search_space(cls, problem: Problem) -> SearchSpace:
        plant = problem.plant
        longest = max(2.0, problem.settling_time * leading_speed(plant) / plant.length)
        own = {"points": [6, 10, 14, 20], "horizon": (0.4, min(longest, 5.0), "log")}
        return super().search_space(problem) | own

    def prepare(self) -> None:
        super().prepare()
        plant, grid = self.plant, self.grid
        residence_time, self._traces = plant.length / leading_speed(plant), has_one_family(plant)
        usual = 1.0 if self._traces else max(1.0, self.problem.settling_time / residence_time / 2)
        steps = max(1, round((self.horizon or usual) * self.points))
        lengths, picks = held_moves(steps, self.moves, self.move_length), None
        if self._traces:
            self._crossing_time = plant.length / self.points / np.abs(speeds_at_bounds(plant)).min()
            sweeps = len(lengths) == 1 and not self.diffusive and self._runs_through()
            stepper = tracing(plant, grid, diffusive=self.diffusive, sweep=steps * sweeps)
            if sweeps:
                lengths, picks = [1], list(range(1, steps + 1))
        else:
            self._crossing_time, stepper = crossing_stepper(plant, grid)
        self.use(make_predictor(self.problem, stepper, lengths, picks))

    def _runs_through(self) -> bool:
        """Whether outputs are at the outlet, and nothing that leaves there comes back."""
        recycles = any(c.weights[1 - c.side] != 0 for c in self.plant.conditions)
        feeds_back = recycles or self.observer.runner.stepper.equations.feeds_back
        return bool(outlet_fields(self.plant)) and not feeds_back

    def longest_samples_a_point(self) -> float:
        return self._crossing_time / self.sample_time

    def samples_a_point(self) -> float:
        time = self.predictor.horizon.work[CROSSING_TIME] if self._traces else self._crossing_time
        if not 0 < time < math.inf:
            raise ArithmeticError("The predicted flow has stopped.")
        return time / self.sample_time


@dataclass(eq=False)
class MismatchCBMPC(CBMPC):
    """Predicts without the diffusion, and leaves its effect to the compensation (6.9 to 6.12)."""

    name = "mismatch-cbmpc"

    compensation: float = setting(0.5, 0.0, 2.0)

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        plant = problem.plant
        is_plain = has_one_family(plant) and not codegen.generate(plant).orders
        if not is_plain or peclet_number(plant) < LEAST_PECLET:
            return (
                f"it needs one flow with dispersion, at a Peclet number of {LEAST_PECLET} or more"
            )
        return None

    @classmethod
    def search_space(cls, problem: Problem) -> SearchSpace:
        return super().search_space(problem) | {"points": [5, 10, 15], "horizon": (1.0, 3.0, "log")}


@dataclass(eq=False)
class CMCFDMPC(MismatchCBMPC):
    """Characteristics for the flow, and centred differences for the diffusion (6.16 to 6.22).

    The diffusion is held over each step, which is stable only while m is under half the Peclet
    number. By default m is 10, or less if that needs it.
    """

    name = "cmcfd-mpc"
    diffusive = True

    points: Any = setting(None, 2, 400)
    horizon: float | None = setting(2.0, 0.01, 100.0)
    compensation: float = setting(0.05, 0.0, 2.0)

    @staticmethod
    def _most_points(problem: Problem) -> int:
        return math.ceil(peclet_number(problem.plant) / 2) - 1

    @classmethod
    def search_space(cls, problem: Problem) -> SearchSpace:
        space, most = super().search_space(problem), cls._most_points(problem)
        return space | {"points": sorted({min(points, most) for points in space["points"]})}

    def prepare(self) -> None:
        most = self._most_points(self.problem)
        self.points = self.points or min(10, most)
        if self.points > most:
            raise ValueError(f"At this Peclet number CMCFD is stable only up to points={most}.")
        super().prepare()
