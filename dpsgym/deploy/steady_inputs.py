"""A table of the nominal steady inputs over the setpoints, which the C code reads too."""

from dataclasses import dataclass

import numpy as np

from dpsgym._support.arrays import Array, Integers
from dpsgym.analysis.steady import SteadyState
from dpsgym.nominal.targets import Targets
from dpsgym.tasks import Problem
from dpsgym.tasks.batch_process import reference_states


@dataclass(frozen=True, eq=False)
class SteadyInputs:
    """The nominal steady inputs on an even grid of setpoints.

    Attributes:
        shape: the number of grid points for each output.
        ranges: the least and the greatest setpoint, with the shape (outputs, 2).
        rows: the inputs at each grid point, with the shape (points, inputs).
    """

    shape: Integers
    ranges: Array
    rows: Array

    @classmethod
    def of(cls, problem: Problem) -> "SteadyInputs":
        """Return the table over a problem's ranges of setpoints."""
        shape, states = reference_states(problem)
        rows = np.array([state.inputs for state in states])
        return cls(np.array(shape), np.array(problem.setpoint_ranges), rows)

    def at(self, setpoints: Array) -> Array:
        """Return the steady inputs, interpolated multilinearly, or extrapolated past the ranges."""
        table = self.rows.reshape(*self.shape, -1)
        # Each output in turn is interpolated along, which removes the table's first axis.
        for setpoint, (low, high) in zip(setpoints, self.ranges, strict=True):
            last = len(table) - 1
            position = (setpoint - low) / (high - low) * last if last else 0.0
            left = int(max(min(position, last - 1), 0))
            right = min(left + 1, last)
            table = table[left] + (position - left) * (table[right] - table[left])
        return table


class ExtendedTargets(Targets):
    """Targets that go straight on past their table, as in C, where none could be solved for."""

    def _look_up(self, setpoints: Array) -> SteadyState:
        row = SteadyInputs(self._shape, self._ranges, self._table).at(setpoints)
        inputs, profiles = np.split(row, [len(self.plant.inputs)])
        shape = self.states[0].profiles.shape
        return SteadyState(self.grid, profiles.reshape(shape), inputs, setpoints)
