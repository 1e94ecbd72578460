"""The nominal plant's steady state at any setpoint, which is what an agent aims at."""

import functools

import numpy as np

from dpsgym._support.arrays import Array, Integers
from dpsgym.analysis.steady import NoSteadyState, SteadySolver, SteadyState
from dpsgym.analysis.steady_table import steady_table
from dpsgym.backends.numba.compiling import compiled
from dpsgym.model import Plant
from dpsgym.tasks import Problem


@compiled
def interpolate(table: Array, shape: Integers, ranges: Array, points: Array, out: Array) -> bool:
    """Multilinear, in a table of rows in C order. Gives whether all points were within it."""
    is_inside = True
    for n in range(len(points)):
        for corner in range(1 << len(shape)):
            weight = 1.0
            entry = 0
            for axis in range(len(shape)):
                low = ranges[axis, 0]
                high = ranges[axis, 1]
                given = points[n, axis]
                inside = min(max(given, low), high)
                upper = (corner >> (len(shape) - 1 - axis)) & 1
                is_inside &= abs(inside - given) <= 1e-7 + 1e-5 * abs(given)
                position = (
                    (inside - low) / (high - low) * (shape[axis] - 1) if inside > low else 0.0
                )
                weight *= position % 1 if upper else 1 - position % 1
                entry = entry * shape[axis] + min(int(position) + upper, shape[axis] - 1)
            for k in range(table.shape[1]):
                out[n, k] += weight * table[entry, k]
    return is_inside


@functools.lru_cache(maxsize=1024)
def _solved(plant: Plant, *setpoints: float) -> SteadyState | None:
    try:
        return SteadySolver(plant).for_outputs(np.array(setpoints))
    except NoSteadyState:
        return None


class Targets:
    """The nominal steady state of any setpoint, from a table where the table reaches."""

    def __init__(self, problem: Problem) -> None:
        self.plant = problem.plant
        self._ranges = np.array(problem.setpoint_ranges)
        shape, self.states = steady_table(
            problem.plant, problem.setpoint_ranges, near=problem.usual_inputs
        )
        self.grid = self.states[0].grid
        self._shape = np.array(shape)
        self._inputs = np.array([state.inputs for state in self.states])
        self._table = np.array([np.append(state.inputs, state.profiles) for state in self.states])
        self._last: tuple[bytes, SteadyState] | None = None

    def at(self, setpoints: Array) -> SteadyState:
        key = setpoints.tobytes()
        if self._last is None or self._last[0] != key:
            self._last = key, self._find(setpoints)
        return self._last[1]

    def inputs_along(self, path: Array) -> Array:
        """For each row of setpoints."""
        inputs = np.zeros((len(path), self._inputs.shape[1]))
        path = np.ascontiguousarray(path)
        if interpolate(self._inputs, self._shape, self._ranges, path, inputs):
            return inputs
        return np.array([self._find(setpoints).inputs for setpoints in path])

    def nearest(self, inputs: Array) -> SteadyState:
        """The table's steady state whose inputs are nearest these."""
        gaps = (self._inputs - inputs) / np.ptp(self.plant.bounds, axis=0)
        return self.states[int((gaps**2).sum(axis=1).argmin())]

    def _find(self, setpoints: Array) -> SteadyState:
        rows = np.zeros((1, self._table.shape[1]))
        count = self._inputs.shape[1]
        is_inside = interpolate(self._table, self._shape, self._ranges, np.array([setpoints]), rows)
        # For a setpoint that is out of reach, the table's edge is the best aim.
        if not is_inside and (solved := _solved(self.plant, *setpoints.tolist())):
            return solved
        profiles = rows[0, count:].reshape(self.states[0].profiles.shape)
        return SteadyState(self.grid, profiles, rows[0, :count], setpoints)


def middle_state(problem: Problem) -> SteadyState:
    """At the middle of the setpoints' range."""
    return Targets(problem).at(np.mean(problem.setpoint_ranges, axis=1))
