"""Functions of position, as rows of numbers."""

import functools

import numpy as np
import sympy

from dpsgym._support.arrays import Array
from dpsgym.discretise.grids import Grid, RingGrid
from dpsgym.model import x
from dpsgym.model.numeric import numeric

FINE = 2**17  # points, between which a function of x is taken to be smooth
MISSED = 1e-3  # of its integral, that a function's values at the nodes may miss


def _fine_values(expression: sympy.Expr, length: float) -> tuple[Array, Array]:
    places = (np.arange(FINE) + 0.5) * length / FINE
    with np.errstate(all="ignore"):
        values = np.real(numeric([x], expression)(places))
    return places, np.nan_to_num(np.broadcast_to(values, places.shape).astype(float))


def has_steps(expression: sympy.Expr) -> bool:
    return bool(expression.has(sympy.Piecewise, sympy.Heaviside, sympy.sign))


@functools.lru_cache(maxsize=1024)
def missed_fraction(expression: sympy.Expr, grid: Grid) -> float:
    """Of the integral of a function of x, if it has a peak that is too narrow for the nodes."""
    if expression.is_number or expression.is_polynomial(x):
        return 0.0
    places, values = _fine_values(expression, grid.length)
    at_nodes = np.interp(grid.nodes, places, values)
    between = np.abs(values - np.interp(places, grid.nodes, at_nodes))
    # A pole at an end is no peak: the equations are not taken there.
    is_pole = np.abs(values[[0, -1]]) > 1.5 * np.abs(values[[1, -2]])
    if is_pole.any() and np.abs(values).argmax() in (0, FINE - 1):
        return 0.0
    if between.max() <= 0.1 * np.ptp(values):
        return 0.0
    missed = abs(at_nodes @ grid.quadrature() / grid.length - values.mean())
    return float(missed / np.abs(values - np.median(values)).mean())


def tabulate(expression: sympy.Expr | float, grid: Grid) -> Array:
    """A function of x at the nodes. One with steps is averaged over each node's cell."""
    expression = sympy.sympify(expression)
    if not has_steps(expression):
        return values_at(expression, grid.nodes[:, None])
    edges = grid.edges
    fractions = (np.arange(120) + 0.5) / 120
    places = edges[:-1, None] + np.diff(edges)[:, None] * fractions
    return values_at(expression, np.where(places < 0, places + grid.length, places))


def source_weights(expression: sympy.Expr, grid: Grid) -> Array:
    """The same for a smooth function that multiplies a term of a rate, and may be a narrow peak."""
    if isinstance(grid, RingGrid):
        return grid.long_waves(_fine_values(expression, grid.length)[1])
    row = tabulate(expression, grid)
    edges = grid.edges
    if missed_fraction(expression, grid) <= MISSED:
        return row
    # Shared between the two nearest nodes, which keeps a peak's place as well as its size.
    places, values = _fine_values(expression, grid.length)
    held = np.flatnonzero(np.diff(edges) > 0)
    where = np.interp(places, grid.nodes[held], held)
    before = np.minimum(where.astype(int), held[-1] - 1)
    fractions = values * grid.length / FINE
    totals = np.bincount(before, fractions * (before + 1 - where), len(row))
    totals += np.bincount(before + 1, fractions * (where - before), len(row))
    row[held] = (totals / grid.quadrature())[held]
    return row


def integral_weights(expression: sympy.Expr, grid: Grid) -> Array:
    """A row that stands for a function of x in the integral of its product with a smooth profile.

    The quadrature is then as accurate with a step or a narrow peak as without.
    """
    if isinstance(grid, RingGrid):
        return source_weights(expression, grid)
    if not has_steps(expression) and missed_fraction(expression, grid) <= MISSED:
        return tabulate(expression, grid)
    places, values = (row.reshape(2048, -1) for row in _fine_values(expression, grid.length))
    weights = values.mean(axis=1) @ grid.interpolation(places.mean(axis=1))
    return weights * grid.length / len(places) / grid.quadrature()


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
