"""The profiles to start an estimate from, before any reading is used."""

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.discretise.flows import pure_delay
from dpsgym.discretise.grids import Grid, grid_change
from dpsgym.tasks.problem import Problem, Reading
from dpsgym.tasks.user_profiles import from_points
from dpsgym_baselines.nominal.scales import settling_samples
from dpsgym_baselines.nominal.stability import is_stable
from dpsgym_baselines.nominal.targets import Targets


class FirstGuess:
    def __init__(self, problem: Problem, grid: Grid, given: object) -> None:
        self.targets = Targets(problem)
        self.is_stable = is_stable(problem)
        # What is on its way through a dead time was fed in by the input, stable plant or not.
        self._follows_input = self.is_stable or pure_delay(problem.plant) > 0
        self._read_outputs = (
            [*problem.sensors.measured_outputs] if not problem.plant.is_local else []
        )
        self.may_be_steady = self.is_stable or problem.starts_at_rest or not problem.plant.is_local
        self.given = None if given is None else from_points(problem.plant, grid, given).ravel()
        self._to_grid = grid_change(self.targets.grid, grid)
        # The table's nearest entry is a little off the input's own steady state.
        self.settling_samples = settling_samples(problem) if self.is_stable else 0

    def steady(self, reading: Reading) -> Array:
        """A flat state: steady near the input, or at the setpoint if the plant is unstable.

        An unstable general plant is taken to be steady at the outputs that are read. It may be too
        nonlinear for a filter to find its way from another steady state.
        """
        outputs = reading.setpoints.copy()
        if self._read_outputs:
            outputs[self._read_outputs] -= reading.errors
        targets = self.targets
        near = targets.nearest(reading.inputs) if self._follows_input else targets.at(outputs)
        return (near.profiles @ self._to_grid).ravel()

    def override(self, state: Array) -> None:
        if self.given is not None:
            np.copyto(state, self.given, where=~np.isnan(self.given))
