"""The standard form of a plant on a periodic domain, where x = length is the same as x = 0."""

from collections.abc import Sequence

import sympy

from dpsgym.model.boundary import written
from dpsgym.model.symbols import Quantity, ddx, running_integral, x
from dpsgym.model.transport import Terms


def expand_fluxes(rate: sympy.Expr) -> sympy.Expr:
    """Work out each `ddx` by the chain rule, which holds because periodic plants are smooth."""
    for call in rate.atoms(ddx):
        if call.has(sympy.Piecewise, sympy.Heaviside, sympy.sign):
            raise ValueError(
                f"{written(call)} holds a switch, and a periodic plant must be smooth. Smooth it, "
                "as with tanh, or leave out periodic=True and write Eq(q.at(0), q.at(length))."
            )
    return rate.replace(ddx, lambda flux: flux.diff(x))


def periodic_terms(
    fields: Sequence[Quantity], rates: Sequence[sympy.Expr], boundary: Sequence[sympy.Eq]
) -> tuple[Terms, ...]:
    """Check a periodic plant, and return the terms of each of its equations.

    There are no boundary conditions to match with speeds and diffusivities, so the whole of each
    rate counts as a source.
    """
    if boundary:
        raise ValueError("A periodic plant has no ends. Leave out its boundary conditions.")
    for field, rate in zip(fields, rates, strict=True):
        if rate.has(running_integral):
            raise ValueError(
                f"The equation of {field.name} holds a running integral, which would jump where "
                "the ring closes. Make that a field of its own, or leave out periodic=True."
            )
    zero = sympy.Integer(0)
    return tuple(Terms(speed=zero, diffusivity=zero, source=rate, direction=0) for rate in rates)
