"""What agents work out off line from the nominal plant: its steady states and a cheap solver."""

import functools
import itertools

import numpy as np

from dpsgym.analysis.linear import Linearisation, linearise
from dpsgym.analysis.steady import NoSteadyState, SteadySolver, SteadyState
from dpsgym.analysis.steady_table import steady_table
from dpsgym.arrays import Array
from dpsgym.scenarios import Problem


class Targets:
    """The nominal steady state of any setpoint, from a table where the table reaches."""

    def __init__(self, problem: Problem) -> None:
        self.plant, self._ranges = problem.plant, np.array(problem.setpoint_ranges)
        self._shape, self.states = steady_table(problem.plant, problem.setpoint_ranges)
        self.grid = self.states[0].grid
        self._inputs = np.array([state.inputs for state in self.states])
        self._last: tuple[bytes, SteadyState] | None = None

    def at(self, setpoints: Array) -> SteadyState:
        key = setpoints.tobytes()
        if self._last is None or self._last[0] != key:
            self._last = key, self._find(setpoints)
        return self._last[1]

    def nearest(self, inputs: Array) -> SteadyState:
        """The table's steady state whose inputs are nearest these."""
        gaps = (self._inputs - inputs) / np.ptp(self.plant.bounds, axis=0)
        return self.states[int((gaps**2).sum(axis=1).argmin())]

    def _find(self, setpoints: Array) -> SteadyState:
        low, high = self._ranges.T
        inside = np.clip(setpoints, low, high)
        if not np.allclose(inside, setpoints, rtol=1e-5, atol=1e-7):
            try:
                return SteadySolver(self.plant).for_outputs(setpoints)
            except NoSteadyState:
                pass  # out of reach, so the table's edge is the best aim
        last = np.array(self._shape) - 1
        position = (inside - low) / np.where(high > low, high - low, 1.0) * last
        profiles, inputs = np.zeros_like(self.states[0].profiles), np.zeros(self._inputs.shape[1])
        for corner in itertools.product((0, 1), repeat=len(last)):
            weight = np.where(corner, position % 1, 1 - position % 1).prod()
            index = np.minimum(position.astype(int) + corner, last)
            state = self.states[int(np.ravel_multi_index(tuple(index), self._shape))]
            profiles += weight * state.profiles
            inputs += weight * state.inputs
        return SteadyState(self.grid, profiles, inputs, inside)


@functools.lru_cache(maxsize=64)
def linearisation(problem: Problem) -> Linearisation:
    """About the middle of the setpoints' range."""
    return linearise(problem.plant, Targets(problem).at(np.mean(problem.setpoint_ranges, axis=1)))


@functools.lru_cache(maxsize=64)
def is_stable(problem: Problem) -> bool:
    return bool(linearisation(problem).eigenvalues[0].real < 0)


def output_spreads(problem: Problem) -> Array:
    """Half the range of each output's setpoints."""
    return np.array(problem.sensors.scales[problem.sensors.parts.setpoints])


def settling_samples(problem: Problem, fraction: float = 1.0) -> int:
    return max(1, round(fraction * problem.settling_time / problem.sample_time))


def unit_weight(problem: Problem) -> float:
    """The weight at which an input's half-range costs as much as the outputs' half-ranges."""
    spread = problem.plant.input_spreads.mean()
    return float((output_spreads(problem) ** 2).sum() / spread**2)
