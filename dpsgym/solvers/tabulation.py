"""Functions of position, at a grid's nodes."""

import numpy as np
import sympy

from dpsgym.arrays import Array
from dpsgym.model import x
from dpsgym.solvers.grids import Grid


def tabulate(expression: sympy.Expr | float, grid: Grid) -> Array:
    """A function of x at the nodes. One with steps is averaged over each node's cell.

    An end where it is not finite, as 1/x is not at the centre of a sphere, takes its neighbour's.
    """
    expression, nodes = sympy.sympify(expression), grid.nodes
    if expression.is_number:
        return np.full(len(nodes), float(expression))
    formula = sympy.lambdify(x, expression, "math")

    def value_at(position: float) -> float:
        try:
            return float(formula(float(position)))
        except (ArithmeticError, ValueError, TypeError):
            return np.nan

    function = np.vectorize(value_at, otypes=[float])
    if expression.has(sympy.Piecewise, sympy.Heaviside, sympy.sign):
        edges = np.concatenate([[0], (nodes[1:] + nodes[:-1]) / 2, [grid.length]])
        fractions = (np.arange(120) + 0.5) / 120
        row = function(edges[:-1, None] + np.diff(edges)[:, None] * fractions).mean(axis=1)
    else:
        row = function(nodes)
    row[[0, -1]] = np.where(np.isfinite(row[[0, -1]]), row[[0, -1]], row[[1, -2]])
    if not np.isfinite(row).all():
        raise ValueError(
            f"{expression} has no finite value at x = {nodes[np.isfinite(row).argmin()]:g}. "
            "A function of x must have one everywhere inside the plant."
        )
    return row
