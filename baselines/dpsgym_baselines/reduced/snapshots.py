"""Whole profiles from point sensors, with no model of the dynamics."""

import numpy as np

from dpsgym.analysis.shapes import frame, smoothest_fit
from dpsgym.arrays import Array
from dpsgym.scenarios.problem import Problem, Reading
from dpsgym.solvers.grids import reading_matrix
from dpsgym.solvers.pointwise import Pointwise
from dpsgym_baselines.shared.nominal import Targets
from dpsgym_baselines.shared.observer import Instruments, grid_change


def needs_diffusion(problem: Problem) -> str | None:
    if not all(term.diffuses for term in problem.plant.terms):
        return "it needs diffusion in every field"
    return None if problem.sensors.points else "it needs point sensors"


class Reconstruction:
    """The setpoint's nominal steady state, bent as smoothly as can be to meet the boundary
    conditions and the readings."""

    def __init__(self, problem: Problem) -> None:
        plant, self.frame = problem.plant, frame(problem.plant)
        self.targets, self.instruments = Targets(problem), Instruments(problem)
        self.pointwise = Pointwise(plant, self.frame.grid)
        self._to_grid = grid_change(self.targets.grid, self.frame.grid)
        points = self.instruments.points
        self._read = reading_matrix(points, len(plant.fields), self.frame.grid).reshape(
            len(points), -1
        )
        self._spread = smoothest_fit(plant, self.frame.grid, points).reshape(len(points), -1)
        self._conditions = self.frame.conditions.reshape(len(plant.conditions), -1)
        self._liftings = self.frame.liftings.reshape(self._conditions.shape)
        self._nominal = plant.values()
        self.cost = 4.0 * (self._read.size + self._conditions.size)

    def target(self, reading: Reading) -> Array:
        return self.targets.at(reading.setpoints).profiles @ self._to_grid

    def __call__(self, reading: Reading) -> Array:
        profiles = self.target(reading)
        values = np.concatenate([reading.inputs, self._nominal[len(reading.inputs) :]])
        fed, flat = self.pointwise.boundary(profiles, values)[:, 4], profiles.reshape(-1)
        flat += (fed - self._conditions @ flat) @ self._liftings
        flat += (self.instruments.read(reading) - self._read @ flat) @ self._spread
        return profiles
