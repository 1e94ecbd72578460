"""The scheme for diffusion: Chebyshev collocation in space and ETDRK4 in time.

With the differentiation matrix D, each field's equation becomes

    dq/dt = L q + f(q),  where  L = diffusivity D² - speed D,

and the boundary conditions set the end nodes. Transport and diffusion are integrated exactly, by
exponentials of L. The sources f are integrated to fourth order by Cox and Matthews's scheme, whose
stages are written out in `fourier`.

New exponentials cost as much as thirty samples. So a parameter that changes at every sample is
frozen at the nearest power of some ratio times its nominal value. The operator of those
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
STEP_FRACTION = 0.25  # of the sources' time constant
MOST_DIFFERENCE = 0.13  # between a coefficient and its frozen value, as a fraction
WIDEST_RATIO = 1.25  # between neighbouring frozen values of a parameter
RATIOS_TRIED = 10  # each is the square root of the one before


@dataclass(frozen=True, eq=False)
class Operators:
    """The constants of the spectral scheme.

    Attributes:
        differentiation: the differentiation matrix D.
        curvatures: the matrix D² of the second derivative.
        ends: the index of each field's condition at x = 0 and at x = L, or -1 if it has none
            there, with the shape (fields, 2).
        nominal: the nominal `Plant.values`.
        spacings: for each of those, the logarithm of the ratio between its frozen values, or 0 if
            it is not frozen.
        is_frozen: whether any value is frozen.
        has_frozen_diffusivity: whether a diffusivity holds a frozen value.
    """

    differentiation: Matrix
    curvatures: Matrix
    ends: IndexMatrix
    nominal: Vector
    spacings: Vector
    is_frozen: bool
    has_frozen_diffusivity: bool


def _operator_names(plant: Plant) -> set[str]:
    """Return the names that the exponentials depend on, such as inputs and parameters."""
    coefficients = []
    for term in plant.terms:
        coefficients += [term.speed, term.diffusivity]
    for condition in plant.conditions:
        coefficients += condition.weights
    return {symbol.name for coefficient in coefficients for symbol in coefficient.free_symbols}


def _operator_coefficients(pointwise: Pointwise, values: Array) -> Array:
    """Return the speeds, the diffusivities and the conditions' weights, as one vector."""
    state = pointwise.typical()
    speeds, diffusivities = pointwise.coefficients(state, values)
    conditions = pointwise.boundary(state, values)
    parts = [speeds, diffusivities, conditions.of_value, conditions.of_gradient]
    return np.concatenate([part.ravel() for part in parts])


def frozen_difference(pointwise: Pointwise, values: Array) -> float:
    """Return the largest relative change that `values` make to a coefficient of the operator."""
    nominal = _operator_coefficients(pointwise, pointwise.plant.values())
    changed = _operator_coefficients(pointwise, values)
    return float((np.abs(changed - nominal) / (np.abs(nominal) + 1e-290)).max())


def _widest_spacing(pointwise: Pointwise, index: int) -> float:
    """Return the widest logarithmic spacing at which one value can be frozen, or else 0.

    A value is at most half a spacing from its frozen one. That must change no coefficient by more
    than `MOST_DIFFERENCE`.
    """
    nominal = pointwise.plant.values()
    if not nominal[index]:  # then it has no multiples
        return 0.0
    for spacing in math.log(WIDEST_RATIO) / 2.0 ** np.arange(RATIOS_TRIED):
        exponents = np.zeros(len(nominal))
        exponents[index] = spacing / 2
        if frozen_difference(pointwise, nominal * np.exp(exponents)) <= MOST_DIFFERENCE:
            return spacing
    return 0.0


def _spacings(plant: Plant, grid: Grid, varying: Collection[str]) -> Array:
    """Return `Operators.spacings`. They are closer for more values, whose differences add up."""
    pointwise = Pointwise(plant, grid)
    names = sorted(_operator_names(plant) & set(varying))
    spacings = np.zeros(len(plant.values()))
    for name in names:
        index = plant.value_index(name)
        spacings[index] = _widest_spacing(pointwise, index) / math.sqrt(len(names))
    return spacings


def _operators(discretisation: Discretisation) -> Operators:
    plant = discretisation.plant
    differentiation = discretisation.grid.differentiation()
    spacings = _spacings(plant, discretisation.grid, discretisation.varying)
    frozen = [plant.value_symbols[k] for k in np.flatnonzero(spacings)]
    ends = np.full((len(plant.fields), 2), -1)
    for index, condition in enumerate(plant.conditions):
        ends[condition.field, condition.side] = index
    return Operators(
        differentiation=differentiation,
        curvatures=differentiation @ differentiation,
        ends=ends,
        nominal=plant.values(),
        spacings=spacings,
        is_frozen=bool(frozen),
        has_frozen_diffusivity=any(term.diffusivity.has(*frozen) for term in plant.terms),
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


def _longest_step(
    plant: Plant, grid: Grid, sample_time: float, parameter_sets: Sequence[Array]
) -> float:
    return explicit_step(Pointwise(plant, grid), sample_time, parameter_sets, STEP_FRACTION)


def _coarsen(fine: Discretisation, intervals: int) -> Discretisation:
    """Return a form with steps about twice as long. The grid stays, since it has few nodes."""
    return replace(fine, substeps=max(2, fine.substeps // 4 * 2))


SPECTRAL = Scheme(
    name="spectral",
    trial_intervals=(23, 47, 95),
    takes=_takes,
    grid=_grid,
    longest_step=_longest_step,
    constants=_operators,
    coarsen=_coarsen,
    operator_names=_operator_names,
)
