"""Periodic plants, whose far end is their near end."""

from collections.abc import Iterable, Sequence

import sympy

from dpsgym.model.boundary import written
from dpsgym.model.symbols import Quantity, ddx, running_integral, x
from dpsgym.model.transport import Terms


def without_fluxes(rate: sympy.Expr) -> sympy.Expr:
    """By the chain rule, which holds because a ring's profiles are smooth."""
    for call in rate.atoms(ddx):
        if call.has(sympy.Piecewise, sympy.Heaviside, sympy.sign):
            raise ValueError(
                f"{written(call)} holds a switch, and a periodic plant must be smooth. Smooth it, "
                "as with tanh, or leave out periodic=True and write Eq(q.at(0), q.at(length))."
            )
    return rate.replace(ddx, lambda flux: flux.diff(x))


def ring_terms(
    fields: Sequence[Quantity], rates: Sequence[sympy.Expr], boundary: Iterable[sympy.Eq]
) -> tuple[Terms, ...]:
    """With no ends to set, the whole of each rate counts as a source."""
    if any(True for _ in boundary):
        raise ValueError("A periodic plant has no ends. Leave out its boundary conditions.")
    for field, rate in zip(fields, rates, strict=True):
        if rate.has(running_integral):
            raise ValueError(
                f"The equation of {field.name} holds a running integral, which would jump where "
                "the ring closes. Make that a field of its own, or leave out periodic=True."
            )
    return tuple(Terms(sympy.Integer(0), sympy.Integer(0), rate, 0) for rate in rates)
