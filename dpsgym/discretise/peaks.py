"""Checking that a grid resolves the peaks along x that hold a parameter.

Any other narrow peak is averaged into a table. These move with their parameters, so no table can
stand for them.
"""

import functools

import sympy

from dpsgym.discretise.grids import Grid
from dpsgym.discretise.tabulation import MISSED_TOLERANCE, has_steps, missed_fraction
from dpsgym.model import Plant
from dpsgym.model.symbols import Nonlocal, ddx, x

PEAK_TOLERANCE = 10 * MISSED_TOLERANCE  # of such a peak's integral, that the nodes may miss


@functools.lru_cache(maxsize=128)
def _parameterised_shapes(plant: Plant) -> list[sympy.Expr]:
    """Return the plant's smooth functions of x and parameters, at the nominal parameters."""
    nominal = {parameter.symbol: parameter.value for parameter in plant.parameters}
    cost_rates = [cost.rate for cost in plant.costs]
    expressions = sympy.Tuple(
        *plant.rates, *plant.boundary, *plant.outputs, *plant.measurements, *cost_rates
    )
    shapes = []
    for call in expressions.atoms(sympy.Function, sympy.Pow):
        symbols = call.atoms(sympy.Symbol)
        others = symbols - {x}
        if x not in symbols or not others or not others.issubset(nominal):
            continue
        if not call.has(Nonlocal, ddx) and not has_steps(call):
            shapes.append(call.subs(nominal))
    return shapes


def sees_every_peak(plant: Plant, grid: Grid) -> bool:
    """Return whether the grid resolves every peak that holds a parameter.

    Refinement cannot tell, since a grid that misses a peak can agree with a finer one that misses
    it too.
    """
    shapes = _parameterised_shapes(plant)
    return all(missed_fraction(shape, grid) <= PEAK_TOLERANCE for shape in shapes)


def too_narrow() -> ValueError:
    """Return the error to raise when no grid resolves such a peak."""
    return ValueError(
        "A peak along x is too narrow for any grid, and holds a Parameter, so it cannot be "
        "averaged over the cells. Write its place and its width as plain numbers, or widen it."
    )
