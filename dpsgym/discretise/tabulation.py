"""Turning a function of position into a table, which has a number for each node.

The values at the nodes serve for a smooth function. A step or a narrow peak would lose its
integral that way, so it is averaged instead.
"""

import functools

import numpy as np
import sympy

from dpsgym._support.arrays import Array
from dpsgym.discretise.grids import Grid, PeriodicGrid, midpoints
from dpsgym.model import x
from dpsgym.model.numeric import numeric

FINE_POINTS = 2**17  # between these, a function of x is taken to be smooth
MISSED_TOLERANCE = 1e-3  # of its integral, that a function's values at the nodes may miss
POINTS_PER_CELL = 120  # over which a function with steps is averaged
KERNEL_PARTS = 2048  # equal parts of the plant, over each of which a smooth profile is constant


def _finely_sampled(expression: sympy.Expr, length: float) -> tuple[Array, Array]:
    """Return `FINE_POINTS` positions, and a function's values there, made real and finite."""
    positions = midpoints(length, FINE_POINTS)
    with np.errstate(all="ignore"):
        values = np.real(numeric([x], expression)(positions))
    return positions, np.nan_to_num(np.broadcast_to(values, positions.shape).astype(float))


def has_steps(expression: sympy.Expr) -> bool:
    """Return whether an expression holds a function that can jump."""
    return bool(expression.has(sympy.Piecewise, sympy.Heaviside, sympy.sign))


def _peaks_at_a_pole(values: Array) -> bool:
    """Return whether finely sampled values shoot up at an end, and are largest at an end."""
    sizes = np.abs(values)
    shoots_up = sizes[0] > 1.5 * sizes[1] or sizes[-1] > 1.5 * sizes[-2]
    return shoots_up and sizes.argmax() in (0, len(sizes) - 1)


@functools.lru_cache(maxsize=1024)
def missed_fraction(expression: sympy.Expr, grid: Grid) -> float:
    """Return the fraction of a narrow peak's integral that the nodes miss, or 0 without one.

    For a function f of x, this is  |quadrature of f - ∫ f| / ∫ |f - median f|.
    """
    if expression.is_number or expression.is_polynomial(x):
        return 0.0
    positions, values = _finely_sampled(expression, grid.length)
    if _peaks_at_a_pole(values):  # that is no peak, since the equations are not taken at the ends
        return 0.0
    at_nodes = np.interp(grid.nodes, positions, values)
    interpolation_errors = np.abs(values - np.interp(positions, grid.nodes, at_nodes))
    if interpolation_errors.max() <= 0.1 * np.ptp(values):  # the nodes follow the function
        return 0.0
    missed = abs(at_nodes @ grid.quadrature() / grid.length - values.mean())
    return float(missed / np.abs(values - np.median(values)).mean())


def tabulate(expression: sympy.Expr | float, grid: Grid) -> Array:
    """Return a function of x at the nodes. One with steps is averaged over each node's cell."""
    expression = sympy.sympify(expression)
    if not has_steps(expression):
        return values_at(expression, grid.nodes[:, None])
    edges = grid.edges
    positions = edges[:-1, None] + np.diff(edges)[:, None] * midpoints(1.0, POINTS_PER_CELL)
    # On a periodic domain, the first cell begins before x = 0.
    return values_at(expression, np.where(positions < 0, positions + grid.length, positions))


def source_weights(expression: sympy.Expr, grid: Grid) -> Array:
    """Return the table of a smooth function that multiplies a term of a rate.

    A peak that is too narrow for the grid is shared out between the two nodes nearest to each of
    its points. That keeps its place as well as its integral. A periodic grid takes the function's
    long waves instead.
    """
    if isinstance(grid, PeriodicGrid):
        _, values = _finely_sampled(expression, grid.length)
        return grid.long_waves(values)
    table = tabulate(expression, grid)
    if missed_fraction(expression, grid) <= MISSED_TOLERANCE:
        return table
    positions, values = _finely_sampled(expression, grid.length)
    amounts = values * grid.length / FINE_POINTS
    receivers = np.flatnonzero(np.diff(grid.edges) > 0)  # the nodes that stand for a volume
    fractional_nodes = np.interp(positions, grid.nodes[receivers], receivers)
    left_nodes = np.minimum(fractional_nodes.astype(int), receivers[-1] - 1)
    right_nodes = left_nodes + 1
    totals = np.bincount(left_nodes, amounts * (right_nodes - fractional_nodes), len(table))
    totals += np.bincount(right_nodes, amounts * (fractional_nodes - left_nodes), len(table))
    table[receivers] = (totals / grid.quadrature())[receivers]
    return table


def integral_weights(expression: sympy.Expr, grid: Grid) -> Array:
    """Return the table of a function f of x that multiplies a smooth profile in an integral.

    For a step or a narrow peak, entry n is  ∫ f l_n dx / w_n,  with the node's interpolating
    function l_n and its quadrature weight w_n. The quadrature is then as accurate as without one.
    """
    if isinstance(grid, PeriodicGrid):
        return source_weights(expression, grid)
    if not has_steps(expression) and missed_fraction(expression, grid) <= MISSED_TOLERANCE:
        return tabulate(expression, grid)
    positions, values = _finely_sampled(expression, grid.length)
    part_centres = positions.reshape(KERNEL_PARTS, -1).mean(axis=1)
    part_means = values.reshape(KERNEL_PARTS, -1).mean(axis=1)
    weights = part_means @ grid.interpolation(part_centres)
    return weights * grid.length / KERNEL_PARTS / grid.quadrature()


def values_at(expression: sympy.Expr, positions: Array) -> Array:
    """Return the mean of a function of x over each row of `positions`.

    The rows run from one end of the plant to the other. An end where the function is not finite,
    as 1/x is not at the centre of a sphere, takes its neighbour's value.
    """
    if expression.is_number:
        return np.full(len(positions), float(expression))
    formula = sympy.lambdify(x, expression, "math")

    def value_at(position: float) -> float:
        try:
            return float(formula(float(position)))
        except (ArithmeticError, ValueError, TypeError):
            return np.nan

    means = np.vectorize(value_at, otypes=[float])(positions).mean(axis=1)
    ends = [0, -1]
    neighbours = [1, -2]
    means[ends] = np.where(np.isfinite(means[ends]), means[ends], means[neighbours])
    if not np.isfinite(means).all():
        position = positions[np.isfinite(means).argmin()].mean()
        raise ValueError(
            f"{expression} has no finite value at x = {position:g}. "
            "A function of x must have one everywhere inside the plant."
        )
    return means
