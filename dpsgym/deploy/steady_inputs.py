"""A table over the setpoints, as the C code reads it too."""

from dataclasses import dataclass

import numpy as np

from dpsgym._support.arrays import Array, Integers
from dpsgym.analysis.steady_table import steady_table
from dpsgym.tasks import Problem


@dataclass(frozen=True, eq=False)
class SteadyInputs:
    """The nominal ones: multilinear within the setpoints' ranges, and straight on past them."""

    shape: Integers
    ranges: Array
    rows: Array

    @classmethod
    def of(cls, problem: Problem) -> "SteadyInputs":
        shape, states = steady_table(problem.plant, problem.setpoint_ranges)
        rows = np.array([state.inputs for state in states])
        return cls(np.array(shape), np.array(problem.setpoint_ranges), rows)

    def at(self, setpoints: Array) -> Array:
        table = self.rows.reshape(*self.shape, -1)
        for setpoint, (low, high) in zip(setpoints, self.ranges, strict=True):
            last = len(table) - 1
            place = (setpoint - low) / (high - low) * last if last else 0.0
            k = int(max(min(place, last - 1), 0))
            table = table[k] + (place - k) * (table[min(k + 1, last)] - table[k])
        return table
