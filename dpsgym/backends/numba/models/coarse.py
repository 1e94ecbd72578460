"""The plant's own schemes on coarser grids, as controllers' models."""

import functools
import math

from dpsgym.backends.numba.characteristics import stepper
from dpsgym.backends.numba.schemes import compile_model, simulator_of
from dpsgym.backends.numba.simulator import DiscreteModel
from dpsgym.discretise.characteristics import CHARACTERISTICS
from dpsgym.discretise.flows import leading_speed
from dpsgym.discretise.grids import Grid
from dpsgym.discretise.scheme import Discretisation
from dpsgym.discretise.schemes import discretise, fastest_rate
from dpsgym.discretise.search import resolved
from dpsgym.discretise.volumes import VOLUMES, cell_grid
from dpsgym.model import Plant


@functools.lru_cache(maxsize=128)
def coarse_model(
    plant: Plant, sample_time: float, intervals: int | None, varying: tuple[str, ...] = ()
) -> DiscreteModel:
    """The plant's own scheme with at most about so many `intervals`, or with all."""
    fine = discretise(resolved(plant, sample_time, simulator_of), sample_time, varying=varying)
    return compile_model(fine if intervals is None else fine.scheme.coarsen(fine, intervals))


def cell_model(plant: Plant, intervals: int, sample_time: float) -> DiscreteModel:
    grid = cell_grid(plant, intervals)
    return compile_model(Discretisation(VOLUMES, plant, grid, sample_time, 2, is_smooth=True))


def crossing_time(plant: Plant, grid: Grid) -> float:
    """In which the leading family of characteristics crosses one cell."""
    return plant.length / leading_speed(plant) / grid.intervals


def crossing_model(plant: Plant, grid: Grid, *, corrected: bool = True) -> DiscreteModel:
    """Its step is the `crossing_time`, so its nodes are where the families cross."""
    time = crossing_time(plant, grid)
    substeps = max(1, math.ceil(time * fastest_rate(plant)))
    crossing = Discretisation(CHARACTERISTICS, plant, grid, time, substeps)
    return DiscreteModel(plant, grid, time, stepper(crossing, corrected=corrected))
