"""Turning the equations of algebraic states into formulas for those states.

An equation that is linear in its state is solved by hand. Any other becomes a `root`, which the
back ends search for at every evaluation. Each solution is put into the equations that are left, so
states that depend on each other give one search inside another.
"""

from collections.abc import Mapping

import numpy as np
import sympy

from dpsgym._support.arrays import Array, Interval
from dpsgym.model.boundary import written
from dpsgym.model.elimination import linear_solution
from dpsgym.model.sampling import Ranges
from dpsgym.model.symbols import Quantity, RootUnknown, point, root

REACH = 3.0  # widths of its range, by which a state may leave that range
MOST_NESTED = 4  # searches, each of which multiplies the work by about ten
_LEVELS = 129  # across a state's range, between which changes of sign are counted


def solved(residuals: Mapping[Quantity, sympy.Expr], ranges: Ranges) -> dict[Quantity, sympy.Expr]:
    """Return a formula for each algebraic state, given what is 0 when its equation holds.

    A formula may hold other algebraic states, but none leads back to its own state.
    """
    try:
        return _solved(residuals, ranges, by_hand=True)
    except ValueError as refusal:
        # A formula knows nothing of its state's range, and may have brought in a second root.
        try:
            return _solved(residuals, ranges, by_hand=False)
        except ValueError:
            raise refusal from None


def _solved(
    residuals: Mapping[Quantity, sympy.Expr], ranges: Ranges, *, by_hand: bool
) -> dict[Quantity, sympy.Expr]:
    """Return the formulas. Unless `by_hand`, a state is searched for even if it could be solved."""
    left = dict(residuals)
    formulas = {}
    while by_hand and (linear := [one for one in left if _by_hand(one, left[one]) is not None]):
        state = linear[0]
        residual = left.pop(state)
        _check_roots(state, residual, ranges)
        formulas[state] = _by_hand(state, residual)
        left = _with_solution(left, state, formulas[state])

    # An equation may hold its state only through the others, as a balance of flows holds the
    # pressure that drives them. Such a state is searched for last.
    direct = [state for state, residual in left.items() if residual.has(_value_of(state))]
    for state in direct:
        _check_roots(state, left[state], ranges)
    indirect = [state for state in left if state not in direct]
    for index, state in enumerate([*direct, *indirect]):
        if not left[state].has(_value_of(state)):
            raise ValueError(
                f"The equation of {state.name} does not decide {state.name}. Give each algebraic "
                "state an equation that holds it, and that does not follow from the others."
            )
        unknown = RootUnknown(f"unknown{index}", real=True)
        residual = left.pop(state).xreplace({_value_of(state): unknown})
        if len(residual.atoms(RootUnknown)) > MOST_NESTED:
            raise ValueError(
                f"{state.name} is one of more than {MOST_NESTED} algebraic states that depend on "
                "each other nonlinearly, which is too slow to solve. Solve some of them by hand."
            )
        search = residual, unknown, *state.range, *_outer_limits(state)
        formulas[state] = root(*search, 1)
        # An outer search may try values at which this one has no root, and must go on from there.
        left = _with_solution(left, state, root(*search, 0))
    return {state: formulas[state] for state in residuals}


def _value_of(state: Quantity) -> point:
    return point(state.symbol, sympy.Float(0.0))


def _by_hand(state: Quantity, residual: sympy.Expr) -> sympy.Expr | None:
    return linear_solution(residual, _value_of(state))


def _with_solution(
    residuals: Mapping[Quantity, sympy.Expr], state: Quantity, solution: sympy.Expr
) -> dict[Quantity, sympy.Expr]:
    return {other: one.xreplace({_value_of(state): solution}) for other, one in residuals.items()}


def _outer_limits(state: Quantity) -> Interval:
    """Return how far a root is looked for outside the state's range. The state keeps its sign."""
    low, high = state.range
    floor = low - REACH * (high - low)
    ceiling = high + REACH * (high - low)
    return max(floor, 0.0) if low >= 0 else floor, min(ceiling, 0.0) if high <= 0 else ceiling


def _root_counts(residuals: Array) -> Array:
    """Count the roots in each column of residuals, whose rows are for ever higher values."""
    signs = np.sign(residuals)
    return (signs[:-1] * signs[1:] < 0).sum(axis=0) + (signs == 0).sum(axis=0)


def _check_roots(state: Quantity, residual: sympy.Expr, ranges: Ranges) -> None:
    """Refuse an equation that has several roots in its state's range, or that never has one."""
    value = _value_of(state)
    low, high = state.range
    shown = written(residual.xreplace({value: state.symbol}))
    equation = f"The equation of {state.name}, {shown} = 0,"
    residuals = ranges.swept(residual, value, np.linspace(low, high, _LEVELS))
    if not np.isfinite(residuals[:, -1]).all():
        raise ValueError(
            f"{equation} has no value somewhere between {low:g} and {high:g}. Narrow the range "
            f"of {state.name}, or multiply the equation out."
        )
    counts = _root_counts(residuals)
    counts[(residuals == 0).all(axis=0)] = 1  # At a corner, such as a shut valve, any value may do.
    if counts.max() > 1:
        raise ValueError(
            f"{equation} can have {counts.max()} roots between {low:g} and {high:g}. Narrow the "
            f"range of {state.name} to the one that you mean, or give it a rate of change."
        )
    has_both_signs = (residuals > 0).any() and (residuals < 0).any()
    if not (counts.any() or has_both_signs):
        raise ValueError(
            f"{equation} has no root between {low:g} and {high:g}, within the other declared "
            f"ranges. Check its signs and units, or change the range of {state.name}."
        )
