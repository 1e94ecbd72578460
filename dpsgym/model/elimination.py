"""Solving an equation for an unknown in which it is linear."""

import sympy
from sympy.core.relational import Relational

from dpsgym.model.symbols import Nonlocal


def linear_solution(residual: sympy.Expr, unknown: sympy.Expr) -> sympy.Expr | None:
    """Return the unknown at which the residual is 0, or None unless the residual is linear in it.

    The unknown is a symbol or a point value.
    """
    stand_in = sympy.Dummy(real=True)
    residual = residual.xreplace({unknown: stand_in})
    # The derivative of a switch or of an integral would not show that it holds the unknown.
    if any(part.has(stand_in) for part in residual.atoms(Relational, Nonlocal)):
        return None
    coefficient = residual.diff(stand_in)
    if coefficient == 0 or coefficient.has(stand_in):
        return None
    return -sympy.sympify(residual.xreplace({stand_in: sympy.Integer(0)})) / coefficient
