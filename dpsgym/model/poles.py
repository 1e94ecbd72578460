"""Poles: the positions along a plant at which an expression grows without bound."""

from collections.abc import Mapping

import numpy as np
import sympy

from dpsgym.model.numeric import numeric
from dpsgym.model.sampling import ARBITRARY_VALUE
from dpsgym.model.symbols import Nonlocal, ddx, x

_SAMPLE_COUNT = 2001  # positions among which a denominator's least sizes are looked for
# Each refinement samples the two gaps about the best position, and so narrows them a hundredfold.
_REFINEMENTS = 6
_REFINED_COUNT = 201
# A pole is told by the growth from this fraction of the length away to a hundred times nearer.
_DISTANCE = 1e-6


def grows_toward(expression: sympy.Expr, position: float, length: float, growth: float) -> bool:
    """Return whether an expression grows by more than `growth` on coming 100 times nearer.

    Each side of the position that is in the plant is tried. Symbols but x get an arbitrary value.
    """
    variables = expression.atoms(sympy.Symbol, Nonlocal) - {x}
    profile = expression.xreplace(dict.fromkeys(variables, ARBITRARY_VALUE))
    profile = profile.replace(ddx, lambda flux: flux)
    for offset in (_DISTANCE * length, -_DISTANCE * length):
        if not 0 <= position + offset <= length:
            continue
        near = profile.subs(x, position + offset)
        nearer = profile.subs(x, position + offset / 100)
        if near.is_finite and nearer.is_finite and abs(nearer) > growth * abs(near) > 0:
            return True
    return False


def inner_pole(
    expression: sympy.Expr, constants: Mapping[sympy.Symbol, float], length: float, growth: float
) -> float | None:
    """Return a position between the ends that the expression `grows_toward`, or None if none is.

    A denominator that holds a symbol other than x and the `constants` is left out, since its roots
    can move.
    """
    for denominator in _denominators(expression):
        values = {symbol: constants.get(symbol) for symbol in denominator.atoms(sympy.Symbol) - {x}}
        if None in values.values() or denominator.has(Nonlocal):
            continue
        fixed = expression.subs(values)
        for position in _local_minima(abs(denominator.subs(values)), length):
            if grows_toward(fixed, position, length, growth):
                return position
    return None


def _denominators(expression: sympy.Expr) -> list[sympy.Expr]:
    """Return the functions of x that the expression divides by."""
    divisors = {power.base for power in expression.atoms(sympy.Pow) if power.exp.is_negative}
    divisors |= {sympy.cos(call.args[0]) for call in expression.atoms(sympy.tan)}
    return sorted((divisor for divisor in divisors if divisor.has(x)), key=sympy.default_sort_key)


def _local_minima(size: sympy.Expr, length: float) -> list[float]:
    """Return the positions between the ends at which a function of x is locally least."""
    if not size.has(x):
        return []
    function = numeric([x], size)
    positions = np.linspace(0, length, _SAMPLE_COUNT)
    gap = positions[1]
    minima = []
    with np.errstate(all="ignore"):
        sizes = np.pad(function(positions), 1, constant_values=np.inf)
        is_least = (sizes[1:-1] < sizes[:-2]) & (sizes[1:-1] <= sizes[2:])
        for position in positions[is_least]:
            reach = gap
            for _ in range(_REFINEMENTS):
                nearby = np.linspace(position - reach, position + reach, _REFINED_COUNT)
                nearby = np.clip(nearby, 0, length)
                position = nearby[np.nan_to_num(function(nearby), nan=np.inf).argmin()]
                reach /= 100
            minima.append(float(position))
    margin = _DISTANCE * length
    return [position for position in minima if margin < position < length - margin]
