"""The places along a plant where a coefficient or a source switches."""

from collections.abc import Iterable, Mapping

import numpy as np
import sympy
from sympy.core.relational import Relational

from dpsgym.model.numeric import numeric
from dpsgym.model.symbols import x


def switches(expression: sympy.Basic) -> list[sympy.Expr]:
    """The expressions of x at whose roots it jumps."""
    found = [relation.lhs - relation.rhs for relation in expression.atoms(Relational)]
    found += [call.args[0] for call in expression.atoms(sympy.Heaviside, sympy.sign)]
    return [switch for switch in found if switch.has(x)]


def breaks(
    expressions: Iterable[sympy.Expr], constants: Mapping[sympy.Symbol, float], length: float
) -> tuple[float, ...]:
    """Those inside the plant that stand still, in order."""
    found = set()
    for switch in {s.subs(constants) for e in expressions for s in switches(e)}:
        if switch.atoms(sympy.Symbol) != {x}:
            continue
        formula = numeric([x], switch)
        places = np.linspace(0, length, 2001)
        with np.errstate(all="ignore"):
            is_positive = np.broadcast_to(formula(places) > 0, places.shape)
            crossed = np.flatnonzero(np.diff(is_positive))
            low, high = places[crossed], places[crossed + 1]
            for _ in range(45):
                middle = (low + high) / 2
                is_before = (formula(middle) > 0) == is_positive[crossed]
                low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
        found |= set((high / length).round(12).tolist())
    fractions = np.array(sorted(found))
    is_apart = (np.diff(fractions, prepend=0) > 1e-6) & (fractions < 1 - 1e-6)
    return tuple((length * fractions[is_apart]).tolist())
