"""The scheme that goes with a plant's method."""

import math
from collections.abc import Collection, Sequence

from dpsgym._support.arrays import Array
from dpsgym.backends.numba.characteristics import characteristics
from dpsgym.backends.numba.simulator import DiscreteModel
from dpsgym.backends.numba.spectral.stepping import spectral
from dpsgym.discretise.grids import CellGrid, Grid
from dpsgym.discretise.resolution import longest_step
from dpsgym.model import Plant

MAX_SUBSTEPS = 100_000


class TooManySteps(ValueError):
    pass


def substeps_of(
    plant: Plant, sample_time: float, refine: int = 1, parameter_sets: Sequence[Array] = ()
) -> int:
    step = longest_step(plant, sample_time, [plant.values(), *parameter_sets])
    substeps = refine * 2 * math.ceil(sample_time / step / 2 - 1e-9)  # even, for Simpson's rule
    if substeps > MAX_SUBSTEPS:
        raise TooManySteps(
            f"A sample of {sample_time:g} needs {substeps:,} solver steps, over the limit of "
            f"{MAX_SUBSTEPS:,}. Shorten sample_time, or lower refine or the fastest rate."
        )
    return max(substeps, 2)


def discretise(
    plant: Plant, grid: Grid, sample_time: float, substeps: int, varying: Collection[str] = ()
) -> DiscreteModel:
    """By the method that the kind of grid stands for."""
    if isinstance(grid, CellGrid):
        from dpsgym.backends.numba.volumes.stepping import volumes  # late, since few plants need it

        stepper = volumes(plant, grid, sample_time, substeps)
    elif grid.spectral:
        stepper = spectral(plant, grid, sample_time, substeps, varying)
    else:
        stepper = characteristics(plant, grid, sample_time, substeps)
    return DiscreteModel(plant, grid, sample_time, stepper)
