"""Whole profiles from point sensors, with no model of the dynamics.

The estimate x starts as the setpoint's nominal steady state. It is bent to meet the boundary
conditions B x = b, and then the readings C x = y:

    x ← x + G (b - B x)
    x ← x + F (y - C x)

Each column of G is a lifting, which changes one condition by 1. Each column of F is the smoothest
change that keeps the conditions and moves one reading by 1.
"""

import numpy as np

from dpsgym.analysis.shapes import frame, smoothest_fit
from dpsgym.discretise.grids import Grid, grid_change, reading_matrix
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.nominal.targets import Targets
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.estimators.estimate import Estimate
from dpsgym_baselines.estimators.instruments import Instruments


class Reconstruction:
    """An estimator that uses only the present reading. It gives its profiles on `grid`."""

    def __init__(self, problem: Problem, grid: Grid) -> None:
        plant = problem.plant
        common = frame(plant)
        self._targets = Targets(problem)
        self._instruments = Instruments(problem)
        self._pointwise = Pointwise(plant, common.grid)
        self._nominal_values = plant.values()
        self._from_targets = grid_change(self._targets.grid, common.grid)
        self._to_grid = None if grid == common.grid else grid_change(common.grid, grid)

        # B, C and the transposes of G and F. A row of each is as long as a flat state.
        points = self._instruments.points
        flat_rows = (-1, len(plant.fields) * (common.grid.intervals + 1))
        self._conditions = common.conditions.reshape(flat_rows)
        self._to_points = reading_matrix(points, len(plant.fields), common.grid).reshape(flat_rows)
        self._liftings = common.liftings.reshape(flat_rows)
        self._corrections = smoothest_fit(plant, common.grid, points).reshape(flat_rows)
        self.cost = 4.0 * (self._to_points.size + self._conditions.size)

    def reset(self) -> None:
        """Do nothing, since it has no memory."""

    def update(self, reading: Reading) -> Estimate:
        """Return the smoothest profiles that agree with this reading."""
        profiles = self._targets.at(reading.setpoints).profiles @ self._from_targets
        values = np.concatenate([reading.inputs, self._nominal_values[len(reading.inputs) :]])
        boundary = self._pointwise.boundary(profiles, values).right_hand_sides
        state = profiles.reshape(-1)  # a view, through which `profiles` is changed
        state += (boundary - self._conditions @ state) @ self._liftings
        state += (self._instruments.read(reading) - self._to_points @ state) @ self._corrections
        if self._to_grid is not None:
            profiles = profiles @ self._to_grid
        outputs = self._instruments.outputs(reading)
        return Estimate(profiles, reading.values, outputs, known_values=reading.values)
