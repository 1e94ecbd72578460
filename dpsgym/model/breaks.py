"""Breaks: the positions along a plant at which a coefficient or a source switches."""

from collections.abc import Iterable, Mapping

import numpy as np
import sympy
from sympy.core.relational import Relational

from dpsgym._support.arrays import Array
from dpsgym.model.numeric import numeric
from dpsgym.model.symbols import x

_SAMPLE_COUNT = 2001  # positions between which a change of sign is looked for
_BISECTIONS = 45  # enough to narrow the gap between two samples down to rounding
_LEAST_GAP = 1e-6  # of the length; a break any closer to another break or to an end is dropped


def switches(expression: sympy.Basic) -> list[sympy.Expr]:
    """Return the functions of x at whose roots the expression switches from case to case."""
    conditions = [relation.lhs - relation.rhs for relation in expression.atoms(Relational)]
    steps = [call.args[0] for call in expression.atoms(sympy.Heaviside, sympy.sign)]
    return [switch for switch in conditions + steps if switch.has(x)]


def breaks(
    expressions: Iterable[sympy.Expr], constants: Mapping[sympy.Symbol, float], length: float
) -> tuple[float, ...]:
    """Return the expressions' breaks inside the plant, in increasing order.

    A switch that holds a symbol other than x and the `constants` can move, and is left out.
    """
    distinct_switches = {
        switch.subs(constants) for expression in expressions for switch in switches(expression)
    }
    distinct_fractions: set[float] = set()
    for switch in distinct_switches:
        if switch.atoms(sympy.Symbol) == {x}:
            roots = _sign_changes(switch, length)
            distinct_fractions.update((roots / length).round(12).tolist())
    fractions = np.array(sorted(distinct_fractions))
    is_apart = (np.diff(fractions, prepend=0) > _LEAST_GAP) & (fractions < 1 - _LEAST_GAP)
    return tuple((length * fractions[is_apart]).tolist())


def _sign_changes(switch: sympy.Expr, length: float) -> Array:
    """Return the positions at which a function of x starts or stops being positive."""
    function = numeric([x], switch)
    positions = np.linspace(0, length, _SAMPLE_COUNT)
    with np.errstate(all="ignore"):
        is_positive = np.broadcast_to(function(positions) > 0, positions.shape)
        crossed = np.flatnonzero(np.diff(is_positive))
        low, high = positions[crossed], positions[crossed + 1]
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_before_root = (function(middle) > 0) == is_positive[crossed]
            low = np.where(is_before_root, middle, low)
            high = np.where(is_before_root, high, middle)
    return high
