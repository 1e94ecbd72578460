"""Which exponentials the spectral solver uses for a parameter that changes at every sample.

New exponentials cost as much as thirty samples. So such a parameter is rounded to the nearest
anchor, a power of some ratio times its nominal value. The anchor's operator is integrated exactly,
and the small difference from the true one joins the sources.
"""

import math
from collections.abc import Collection

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.discretise.grids import Grid
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.model import Plant

MOST_DIFFERENCE = 0.13  # between a coefficient and its anchor's, as a fraction


def operator_names(plant: Plant) -> set[str]:
    """The inputs and parameters that the exponentials depend on."""
    held = [part for term in plant.terms for part in (term.speed, term.diffusivity)]
    held += [weight for condition in plant.conditions for weight in condition.weights]
    return {symbol.name for part in held for symbol in part.free_symbols}


def anchor_spacings(plant: Plant, grid: Grid, varying: Collection[str]) -> Array:
    """The logarithm of that ratio for each of `Plant.values`, or 0 for one that has no anchors."""
    nominal, pointwise = plant.values(), Pointwise(plant, grid)
    names, spacings = sorted(operator_names(plant) & {*varying}), np.zeros(len(nominal))

    def coefficients(values: Array) -> Array:
        state = pointwise.typical()
        parts = *pointwise.coefficients(state, values), *pointwise.boundary(state, values)[:2]
        return np.concatenate([part.ravel() for part in parts])

    for index in (plant.value_index(name) for name in names):
        for spacing in math.log(1.25) / 2.0 ** np.arange(10 if nominal[index] else 0):
            moved = nominal * np.exp(spacing / 2 * (np.arange(len(nominal)) == index))
            difference = np.abs(coefficients(moved) - coefficients(nominal))
            if (difference <= MOST_DIFFERENCE * np.abs(coefficients(nominal))).all():
                spacings[index] = spacing / math.sqrt(len(names))
                break
    return spacings
