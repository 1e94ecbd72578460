"""Functions of position, as rows of numbers."""

import numpy as np
import sympy

from dpsgym._support.arrays import Array
from dpsgym.discretise.grids import Grid
from dpsgym.model import x


def tabulate(expression: sympy.Expr | float, grid: Grid) -> Array:
    """A function of x at the nodes. One with steps is averaged over each node's cell."""
    expression = sympy.sympify(expression)
    if not expression.has(sympy.Piecewise, sympy.Heaviside, sympy.sign):
        return values_at(expression, grid.nodes[:, None])
    edges, fractions = grid.edges, (np.arange(120) + 0.5) / 120
    return values_at(expression, edges[:-1, None] + np.diff(edges)[:, None] * fractions)


def values_at(expression: sympy.Expr, positions: Array) -> Array:
    """Its mean over each row of `positions`, which run from one end of the plant to the other.

    An end where it is not finite, as 1/x is not at the centre of a sphere, takes its neighbour's.
    """
    if expression.is_number:
        return np.full(len(positions), float(expression))
    formula = sympy.lambdify(x, expression, "math")

    def value_at(position: float) -> float:
        try:
            return float(formula(float(position)))
        except (ArithmeticError, ValueError, TypeError):
            return np.nan

    row = np.vectorize(value_at, otypes=[float])(positions).mean(axis=1)
    row[[0, -1]] = np.where(np.isfinite(row[[0, -1]]), row[[0, -1]], row[[1, -2]])
    if not np.isfinite(row).all():
        where = positions[np.isfinite(row).argmin()].mean()
        raise ValueError(
            f"{expression} has no finite value at x = {where:g}. "
            "A function of x must have one everywhere inside the plant."
        )
    return row
