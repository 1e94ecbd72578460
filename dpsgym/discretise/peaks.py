"""Peaks along x that hold a parameter. No table can average them, so the grid must resolve them."""

import functools

import sympy

from dpsgym.discretise.grids import Grid
from dpsgym.discretise.tabulation import MISSED, has_steps, missed_fraction
from dpsgym.model import Plant
from dpsgym.model.symbols import Nonlocal, ddx, x


@functools.lru_cache(maxsize=128)
def _moving_shapes(plant: Plant) -> list[sympy.Expr]:
    """Smooth functions of x and of parameters, at the nominal values."""
    constants = {entry.symbol: entry.value for entry in plant.parameters}
    numbers = *plant.outputs, *plant.measurements, *(cost.rate for cost in plant.costs)
    parts = sympy.Tuple(*plant.rates, *plant.boundary, *numbers)
    calls = parts.atoms(sympy.Function, sympy.Pow)
    return [
        call.subs(constants)
        for call in calls
        if {x} < call.atoms(sympy.Symbol) <= {x, *constants}
        and not (call.has(Nonlocal, ddx) or has_steps(call))
    ]


def sees_every_peak(plant: Plant, grid: Grid) -> bool:
    """A grid that misses a peak can agree with a finer one that misses it too."""
    return all(missed_fraction(shape, grid) <= 10 * MISSED for shape in _moving_shapes(plant))


def too_narrow() -> ValueError:
    return ValueError(
        "A peak along x is too narrow for any grid, and holds a Parameter, so it cannot be "
        "averaged over the cells. Write its place and its width as plain numbers, or widen it."
    )
