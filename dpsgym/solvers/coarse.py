"""The plant's own schemes on coarser grids, as controllers' models."""

import functools
import math

from dpsgym.model import Plant
from dpsgym.solvers.characteristics import characteristics
from dpsgym.solvers.flows import has_inlet_inputs, leading_speed
from dpsgym.solvers.grids import Grid
from dpsgym.solvers.resolution import fastest_rate
from dpsgym.solvers.simulator import DiscreteModel
from dpsgym.solvers.solver import Solver
from dpsgym.solvers.spectral import spectral


@functools.lru_cache(maxsize=128)
def coarse_model(
    plant: Plant, sample_time: float, intervals: int | None, varying: tuple[str, ...] = ()
) -> DiscreteModel:
    """The plant's solver with at most about `intervals`, or with diffusion at twice the step."""
    model = Solver(plant, sample_time, varying=varying).model
    grid, substeps = model.grid, model.substeps
    if intervals is None:
        return model
    if not plant.is_transport:
        stepper = spectral(plant, grid, sample_time, max(2, substeps // 4 * 2), varying)
        return DiscreteModel(plant, grid, sample_time, stepper)
    if has_inlet_inputs(plant):
        intervals *= 5  # each move at an inlet is a jump, and those converge slowly
    if grid.intervals <= intervals:
        return model
    # The same Courant number where that can be had, since a whole one carries jumps exactly.
    fewer = substeps * intervals // grid.intervals // 2 * 2
    grid = Grid(plant.length, round(grid.intervals * fewer / substeps) if fewer else intervals)
    stepper = characteristics(plant, grid, sample_time, max(fewer, 2))
    return DiscreteModel(plant, grid, sample_time, stepper)


def crossing_time(plant: Plant, grid: Grid) -> float:
    """In which the leading family of characteristics crosses one cell."""
    return plant.length / leading_speed(plant) / grid.intervals


def crossing_model(plant: Plant, grid: Grid, *, corrected: bool = True) -> DiscreteModel:
    """Its step is the `crossing_time`, so its nodes are where the families cross."""
    time = crossing_time(plant, grid)
    substeps = max(1, math.ceil(time * fastest_rate(plant, plant.values())))
    stepper = characteristics(plant, grid, time, substeps, corrected=corrected)
    return DiscreteModel(plant, grid, time, stepper)
