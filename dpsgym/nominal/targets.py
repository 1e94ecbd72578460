"""The nominal plant's steady state at any setpoint, which is an agent's target."""

import functools

import numpy as np

from dpsgym._support.arrays import Array, Integers
from dpsgym.analysis.steady import NoSteadyState, SteadySolver, SteadyState
from dpsgym.backends.numba.compiling import compiled
from dpsgym.model import Plant
from dpsgym.tasks import Problem
from dpsgym.tasks.batch_process import batch_scenario, reference_states

# A point this near a table's edge counts as inside, since observations have single precision.
ABSOLUTE_TOLERANCE = 1e-7
RELATIVE_TOLERANCE = 1e-5


@compiled
def interpolate(table: Array, shape: Integers, ranges: Array, points: Array, out: Array) -> bool:
    """Interpolate multilinearly in an evenly spaced table, and return whether it holds every point.

    A point outside the table gets the value at the nearest edge.

    Args:
        table: a row for each node, in C order, with the shape (nodes, columns).
        shape: the number of nodes along each axis.
        ranges: the first and the last node of each axis, with the shape (axes, 2).
        points: with the shape (points, axes).
        out: zeros with the shape (points, columns), to which the results are added.
    """
    axes = len(shape)
    is_inside = True
    for point in range(len(points)):
        # Each bit of `corner` chooses the lower or the upper side of the point's cell on one axis.
        for corner in range(1 << axes):
            weight = 1.0
            row = 0
            for axis in range(axes):
                low = ranges[axis, 0]
                high = ranges[axis, 1]
                wanted = points[point, axis]
                clipped = min(max(wanted, low), high)
                tolerance = ABSOLUTE_TOLERANCE + RELATIVE_TOLERANCE * abs(wanted)
                is_inside &= abs(clipped - wanted) <= tolerance
                position = 0.0  # in nodes; an axis with one node has no width to divide by
                if clipped > low:
                    position = (clipped - low) / (high - low) * (shape[axis] - 1)
                upper = (corner >> (axes - 1 - axis)) & 1
                fraction = position % 1
                weight *= fraction if upper else 1 - fraction
                row = row * shape[axis] + min(int(position) + upper, shape[axis] - 1)
            for column in range(table.shape[1]):
                out[point, column] += weight * table[row, column]
    return is_inside


class Targets:
    """The nominal steady state of any setpoint.

    It is interpolated in a table over the setpoints' ranges, and solved for outside them. For a
    plant that has no steady state, the scenario's start stands in at every setpoint.

    Attributes:
        states: the table's steady states.
        grid: the grid of their profiles.
    """

    def __init__(self, problem: Problem) -> None:
        self.plant = problem.plant
        self._ranges = np.array(problem.setpoint_ranges)
        shape, self.states = reference_states(problem)
        self._is_batch = batch_scenario(problem) is not None
        self.grid = self.states[0].grid
        self._shape = np.array(shape)
        self._inputs = np.array([state.inputs for state in self.states])
        self._table = np.array([np.append(state.inputs, state.profiles) for state in self.states])
        # The last look-up is kept, since setpoints seldom change from one sample to the next.
        self._last_key: bytes | None = None
        self._last_state = self.states[0]

    def at(self, setpoints: Array) -> SteadyState:
        """Return the steady state of some setpoints, which have the shape (outputs,)."""
        key = setpoints.tobytes()
        if key != self._last_key:
            self._last_state = self._look_up(setpoints)
            self._last_key = key
        return self._last_state

    def inputs_along(self, path: Array) -> Array:
        """Return the steady inputs for each row of setpoints, with the shape (rows, inputs)."""
        inputs = np.zeros((len(path), self._inputs.shape[1]))
        path = np.ascontiguousarray(path)
        is_inside = interpolate(self._inputs, self._shape, self._ranges, path, inputs)
        if is_inside:
            return inputs
        return np.array([self._look_up(setpoints).inputs for setpoints in path])

    def nearest(self, inputs: Array) -> SteadyState:
        """Return the table's steady state whose inputs are nearest to `inputs`."""
        gaps = (self._inputs - inputs) / np.ptp(self.plant.bounds, axis=0)
        return self.states[int((gaps**2).sum(axis=1).argmin())]

    def _look_up(self, setpoints: Array) -> SteadyState:
        rows = np.zeros((1, self._table.shape[1]))
        is_inside = interpolate(self._table, self._shape, self._ranges, np.array([setpoints]), rows)
        if not (is_inside or self._is_batch):
            solved = _solve(self.plant, tuple(setpoints.tolist()))
            if solved is not None:
                return solved
            # The setpoint is out of reach, so the table's edge is the best target.
        input_count = self._inputs.shape[1]
        profiles = rows[0, input_count:].reshape(self.states[0].profiles.shape)
        return SteadyState(self.grid, profiles, rows[0, :input_count], setpoints)


@functools.lru_cache(maxsize=1024)
def _solve(plant: Plant, setpoints: tuple[float, ...]) -> SteadyState | None:
    try:
        return SteadySolver(plant).for_outputs(np.array(setpoints))
    except NoSteadyState:
        return None


def middle_state(problem: Problem) -> SteadyState:
    """Return the nominal steady state at the middle of the setpoints' ranges."""
    return Targets(problem).at(np.mean(problem.setpoint_ranges, axis=1))
