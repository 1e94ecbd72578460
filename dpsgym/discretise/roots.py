"""The search for an algebraic state's root, in a form that every back end can run.

It tries both ends of the state's range first. Between two values whose residuals differ in sign,
it takes secant steps by Dowell and Jarratt's Pegasus method, which converges faster than linearly
and cannot leave them. Until it has two such values, it steps outward, toward the state's limits.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from dpsgym._support.arrays import Array

# A float, or an array of NumPy or of JAX. The same code runs on each.
Numbers: TypeAlias = Any
# The older value and its residual, the newer value and its residual, the next value to try, and
# how far the secant puts the root from the newer value, in the search's tolerance.
Search: TypeAlias = tuple[Numbers, Numbers, Numbers, Numbers, Numbers, Numbers]
# The state's range, its outer limits, and the tolerance.
Limits: TypeAlias = tuple[float, float, float, float, float]

NEWER, TRIAL, DISTANCE = 2, 4, 5  # places in a `Search`
MOST_TURNS = 100
OUTWARD = 0.9  # the fraction of the way to a limit that an outward step goes
ROUNDING_ERRORS = 500  # A search ends when its step is within so many of the range's last digit.
FOUND = 1000.0  # tolerances, within which the secant must then put the root


def limits_of(low: float, high: float, floor: float, ceiling: float, epsilon: float) -> Limits:
    """Return a search's `Limits`, for numbers whose relative precision is `epsilon`."""
    return low, high, floor, ceiling, ROUNDING_ERRORS * epsilon * max(abs(low), abs(high))


def stepping_rule(
    where: Callable[..., Numbers],
) -> Callable[[Search, Numbers, Numbers, Limits], Search]:
    """Return the function that takes a turn of the search, given a back end's `where`."""

    def advanced(search: Search, residual: Numbers, turn: Numbers, limits: Limits) -> Search:
        """Return the search once the `residual` of its trial is known. Turns count from 0."""
        older, older_residual, last, last_residual, newer, _ = search
        _, high, floor, ceiling, tolerance = limits
        keeps_older = (older_residual * last_residual < 0) & (residual * last_residual > 0)
        shrunk = older_residual * last_residual / (last_residual + residual)
        older = where(keeps_older, older, last)
        older_residual = where(keeps_older, shrunk, last_residual)
        step = where(residual == 0, 0.0, residual * (older - newer) / (residual - older_residual))

        is_newer_better = abs(residual) <= abs(older_residual)
        better = where(is_newer_better, newer, older)
        limit = where(is_newer_better == (newer > older), ceiling, floor)
        outward = better + OUTWARD * (limit - better)
        trial = where(older_residual * residual > 0, outward, newer + step)
        trial = where(turn == 0, high, trial)
        return older, older_residual, newer, residual, trial, abs(step) / tolerance

    return advanced


def goes_on(search: Search, limits: Limits) -> Numbers:
    """Return whether the last turn has moved the trial. A trial that is NaN ends the search."""
    return abs(search[TRIAL] - search[NEWER]) > limits[-1]


_advanced = stepping_rule(np.where)


def find_root(
    residual_of: Callable[[Array], Array],
    low: float,
    high: float,
    floor: float,
    ceiling: float,
    is_strict: float,
) -> Array:
    """Return the roots of a stack of equations, with NumPy. The arguments are those of `root`."""
    limits = limits_of(low, high, floor, ceiling, float(np.finfo(float).eps))
    search: Search = (low, 0.0, low, 0.0, np.float64(low), 0.0)
    is_active: Numbers = True
    for turn in range(MOST_TURNS):
        advanced = _advanced(search, residual_of(search[TRIAL]), turn, limits)
        # Each search stops by itself, so that its root does not depend on the others.
        search = tuple(np.where(is_active, *pair) for pair in zip(advanced, search, strict=True))
        is_active = goes_on(search, limits)
        if not is_active.any():
            break
    return np.where(is_strict and search[DISTANCE] > FOUND, np.nan, search[TRIAL])
