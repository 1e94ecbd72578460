"""The plant's own schemes on coarser grids, as controllers' models."""

import functools
import math

from dpsgym.backends.numba.characteristics import characteristics
from dpsgym.backends.numba.schemes import discretise
from dpsgym.backends.numba.simulator import DiscreteModel
from dpsgym.backends.numba.solver import Solver
from dpsgym.discretise.flows import has_inlet_inputs, leading_speed
from dpsgym.discretise.grids import CellGrid, Grid
from dpsgym.discretise.resolution import cell_grid, fastest_rate
from dpsgym.model import Plant


@functools.lru_cache(maxsize=128)
def coarse_model(
    plant: Plant, sample_time: float, intervals: int | None, varying: tuple[str, ...] = ()
) -> DiscreteModel:
    """The plant's solver with at most about `intervals`, or if spectral at twice the step.

    Finite volumes keep at least a quarter of their cells.
    """
    model = Solver(plant, sample_time, varying=varying).model
    grid, substeps = model.grid, model.substeps
    if intervals is None:
        return model
    if isinstance(grid, CellGrid):
        fewer = min(grid.intervals, max(intervals, grid.intervals // 4))
        return cell_model(plant, fewer, sample_time, max(2, substeps // 16 * 2))
    if grid.spectral:
        return discretise(plant, grid, sample_time, max(2, substeps // 4 * 2), varying)
    if has_inlet_inputs(plant):
        intervals *= 5  # each move at an inlet is a jump, and those converge slowly
    if grid.intervals <= intervals:
        return model
    # The same Courant number where that can be had, since a whole one carries jumps exactly.
    fewer = substeps * intervals // grid.intervals // 2 * 2
    if not fewer and 2 * grid.intervals <= 1.3 * intervals * substeps:
        fewer = 2
    grid = Grid(plant.length, round(grid.intervals * fewer / substeps) if fewer else intervals)
    return discretise(plant, grid, sample_time, max(fewer, 2))


def cell_model(
    plant: Plant, intervals: int, sample_time: float, substeps: int = 2
) -> DiscreteModel:
    from dpsgym.backends.numba.volumes.stepping import volumes  # late, since few plants need it

    grid = cell_grid(plant, intervals)
    return DiscreteModel(
        plant, grid, sample_time, volumes(plant, grid, sample_time, substeps, is_model=True)
    )


def crossing_time(plant: Plant, grid: Grid) -> float:
    """In which the leading family of characteristics crosses one cell."""
    return plant.length / leading_speed(plant) / grid.intervals


def crossing_model(plant: Plant, grid: Grid, *, corrected: bool = True) -> DiscreteModel:
    """Its step is the `crossing_time`, so its nodes are where the families cross."""
    time = crossing_time(plant, grid)
    substeps = max(1, math.ceil(time * fastest_rate(plant, plant.values())))
    stepper = characteristics(plant, grid, time, substeps, corrected=corrected)
    return DiscreteModel(plant, grid, time, stepper)
