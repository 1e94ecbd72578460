"""The plant's own schemes on coarser grids, as models for controllers."""

import functools
import math

from dpsgym.backends.numba import characteristics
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
    """Return the plant's own scheme, coarsened to about so many intervals.

    With `intervals=None` it keeps the plant's full resolution. `varying` names the parameters that
    may change at every sample.
    """
    fine = discretise(resolved(plant, sample_time, simulator_of), sample_time, varying=varying)
    if intervals is None:
        return compile_model(fine)
    return compile_model(fine.scheme.coarsen(fine, intervals))


def cell_model(plant: Plant, intervals: int, sample_time: float) -> DiscreteModel:
    """Return a finite-volume model that is smooth enough for a controller to differentiate."""
    grid = cell_grid(plant, intervals)
    cells = Discretisation(VOLUMES, plant, grid, sample_time, substeps=2, is_smooth=True)
    return compile_model(cells)


def crossing_time(plant: Plant, grid: Grid) -> float:
    """Return the time in which the leading family of characteristics crosses one cell."""
    return plant.length / leading_speed(plant) / grid.intervals


def crossing_model(plant: Plant, grid: Grid, *, corrected: bool = True) -> DiscreteModel:
    """Return the scheme of characteristics, with the `crossing_time` as its sample time.

    Its nodes then lie where the families of characteristics cross. Unless it is `corrected`, it
    freezes the sources along each path.
    """
    time = crossing_time(plant, grid)
    substeps = max(1, math.ceil(time * fastest_rate(plant)))
    discretisation = Discretisation(CHARACTERISTICS, plant, grid, time, substeps)
    stepper = characteristics.stepper(discretisation, corrected=corrected)
    return DiscreteModel(plant, grid, time, stepper)
