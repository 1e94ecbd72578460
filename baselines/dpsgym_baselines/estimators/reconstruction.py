"""Whole profiles from point sensors, with no model of the dynamics."""

import numpy as np

from dpsgym.analysis.shapes import frame, smoothest_fit
from dpsgym.discretise.grids import Grid, grid_change, reading_matrix
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.estimators.estimate import Estimate
from dpsgym_baselines.estimators.instruments import Instruments
from dpsgym_baselines.nominal.targets import Targets


class Reconstruction:
    """The setpoint's nominal steady state, bent as smoothly as can be to meet the boundary
    conditions and the readings."""

    def __init__(self, problem: Problem, grid: Grid) -> None:
        plant = problem.plant
        common = frame(problem.plant)
        self.targets = Targets(problem)
        self.instruments = Instruments(problem)
        self._pointwise = Pointwise(plant, common.grid)
        self._from_targets = grid_change(self.targets.grid, common.grid)
        self._to_grid = None if grid == common.grid else grid_change(common.grid, grid)
        points = self.instruments.points
        flat = (-1, len(plant.fields) * len(common.roots))
        self._read = reading_matrix(points, len(plant.fields), common.grid).reshape(flat)
        self._spread = smoothest_fit(plant, common.grid, points).reshape(flat)
        self._conditions = common.conditions.reshape(flat)
        self._liftings = common.liftings.reshape(flat)
        self._nominal = plant.values()
        self.cost = 4.0 * (self._read.size + self._conditions.size)

    def reset(self) -> None:
        """It remembers nothing."""

    def update(self, reading: Reading) -> Estimate:
        profiles = self.targets.at(reading.setpoints).profiles @ self._from_targets
        values = np.concatenate([reading.inputs, self._nominal[len(reading.inputs) :]])
        boundary = self._pointwise.boundary(profiles, values).right_hand_sides
        flat = profiles.reshape(-1)
        flat += (boundary - self._conditions @ flat) @ self._liftings
        flat += (self.instruments.read(reading) - self._read @ flat) @ self._spread
        if self._to_grid is not None:
            profiles = profiles @ self._to_grid
        return Estimate(profiles, reading.values, self.instruments.outputs(reading), reading.values)
