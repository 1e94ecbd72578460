"""What the loops of `pi` and `pid` measure, and what they aim at."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from dpsgym._support.arrays import Array, Integers
from dpsgym.analysis.steady import SteadyState
from dpsgym.discretise.grids import Grid, reading_matrix
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.feedback.loops import loops_of, point_weights

SteadyAt: TypeAlias = Callable[[Array], SteadyState]  # the nominal one of some setpoints


@dataclass(frozen=True, eq=False)
class LoopMeasurements:
    """The loops watch either measured outputs, or weighted point sensors."""

    entries: Integers  # of `Reading.errors`
    outputs: Integers  # and which outputs those are
    sensor_weights: Array
    profile_weights: Array  # which read the same places off a steady state

    @classmethod
    def of(cls, problem: Problem, grid: Grid) -> "LoopMeasurements":
        loops, fields = loops_of(problem), len(problem.plant.fields)
        entries = np.array(loops.outputs, int)
        return cls(
            entries,
            np.array(problem.sensors.measured_outputs, int)[entries],
            np.array([point_weights(problem, place) for place in loops.points]),
            reading_matrix(loops.points, fields, grid).reshape(-1, fields * (grid.intervals + 1)),
        )

    def aims(self, setpoints: Array, steady_at: SteadyAt) -> Array:
        if len(self.entries):
            return setpoints[self.outputs]
        return self.profile_weights @ steady_at(setpoints).profiles.ravel()

    def errors(self, reading: Reading, steady_at: SteadyAt) -> Array:
        if len(self.entries):
            return reading.errors[self.entries]
        return self.aims(reading.setpoints, steady_at) - self.sensor_weights @ reading.points
