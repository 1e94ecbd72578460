"""The scheme for diffusion: Chebyshev collocation in space and ETDRK4 in time.

Transport and diffusion are integrated exactly, the sources to fourth order (Cox and Matthews's
scheme). New exponentials cost as much as thirty samples. So a parameter that changes at every
sample is frozen at the nearest power of some ratio times its nominal value. The operator of those
coefficients is integrated exactly, and its small difference from the true one joins the sources.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dpsgym._support.arrays import Array, IndexMatrix, Matrix, Vector
from dpsgym.discretise.grids import ChebyshevGrid, Grid
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.discretise.scheme import Discretisation, Scheme
from dpsgym.discretise.stiffness import explicit_step
from dpsgym.model import Plant
from dpsgym.model.transport import is_plain_transport

MOST_INTERVALS = 256
MOST_DIFFERENCE = 0.13  # between a coefficient and its frozen value, as a fraction


@dataclass(frozen=True, eq=False)
class Operators:
    slopes: Matrix  # differentiation matrices
    curvatures: Matrix
    ends: IndexMatrix  # each field's condition at x = 0 and at x = L, or -1
    nominal: Vector  # `Plant.values`
    spacings: Vector  # the logarithm of each one's ratio, or 0 if it is not frozen
    is_frozen: bool  # whether any is
    has_frozen_diffusivity: bool


def _operator_names(plant: Plant) -> set[str]:
    """The inputs and parameters that the exponentials depend on."""
    held = [part for term in plant.terms for part in (term.speed, term.diffusivity)]
    held += [weight for condition in plant.conditions for weight in condition.weights]
    return {symbol.name for part in held for symbol in part.free_symbols}


def frozen_difference(pointwise: Pointwise, values: Array) -> float:
    """The largest change that values make to a coefficient of the operator, as a fraction."""

    def coefficients(values: Array) -> Array:
        state = pointwise.typical()
        parts = *pointwise.coefficients(state, values), *pointwise.boundary(state, values)[:2]
        return np.concatenate([part.ravel() for part in parts])

    nominal = coefficients(pointwise.plant.values())
    return float((np.abs(coefficients(values) - nominal) / (np.abs(nominal) + 1e-290)).max())


def _spacings(plant: Plant, grid: Grid, varying: Collection[str]) -> Array:
    nominal = plant.values()
    pointwise = Pointwise(plant, grid)
    names = sorted(_operator_names(plant) & {*varying})
    spacings = np.zeros(len(nominal))
    for index in (plant.value_index(name) for name in names):
        for spacing in math.log(1.25) / 2.0 ** np.arange(10 if nominal[index] else 0):
            moved = nominal * np.exp(spacing / 2 * (np.arange(len(nominal)) == index))
            if frozen_difference(pointwise, moved) <= MOST_DIFFERENCE:
                spacings[index] = spacing / math.sqrt(len(names))
                break
    return spacings


def _operators(discretisation: Discretisation) -> Operators:
    plant = discretisation.plant
    slopes = discretisation.grid.differentiation()
    spacings = _spacings(plant, discretisation.grid, discretisation.varying)
    frozen = [plant.value_symbols[k] for k in np.flatnonzero(spacings)]
    ends = np.full((len(plant.fields), 2), -1)
    for k, condition in enumerate(plant.conditions):
        ends[condition.field, condition.side] = k
    diffuses = any(term.diffusivity.has(*frozen) for term in plant.terms)
    return Operators(
        slopes, slopes @ slopes, ends, plant.values(), spacings, bool(frozen), diffuses
    )


def _takes(plant: Plant) -> bool:
    return plant.is_local and not is_plain_transport(plant.fields, plant.rates)


def _grid(plant: Plant, intervals: int, refine: int) -> Grid:
    if refine * intervals > MOST_INTERVALS:
        raise ValueError(
            f"refine={refine} gives {refine * intervals} Chebyshev intervals, over the limit of "
            f"{MOST_INTERVALS}. Lower refine."
        )
    return ChebyshevGrid(plant.length, refine * intervals)


def _step(plant: Plant, grid: Grid, sample_time: float, parameter_sets: Sequence[Array]) -> float:
    return explicit_step(Pointwise(plant, grid), sample_time, parameter_sets, 0.25)


def _coarsen(fine: Discretisation, intervals: int) -> Discretisation:
    """It has few nodes already, so it takes steps twice as long."""
    return replace(fine, substeps=max(2, fine.substeps // 4 * 2))


SPECTRAL = Scheme(
    "spectral",
    (23, 47, 95),
    _takes,
    _grid,
    _step,
    _operators,
    _coarsen,
    operator_names=_operator_names,
)
