"""Splitting a field's equation into transport, diffusion and the rest."""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy

from dpsgym.model.sampling import Ranges
from dpsgym.model.symbols import Nonlocal, Quantity, ddx


class NotLocal(Exception):
    """The declaration has no local form with linear boundary conditions."""


@dataclass(frozen=True)
class Terms:
    """One equation as  q_t = -speed q_x + diffusivity q_xx + source.

    Where only the general solver takes the plant, see `Balances.terms`.
    """

    speed: sympy.Expr
    diffusivity: sympy.Expr
    source: sympy.Expr
    direction: int  # the sign of the speed of a field that does not diffuse, else 0

    @property
    def diffuses(self) -> bool:
        return bool(self.diffusivity != 0)


def derivatives(fields: Sequence[Quantity], *orders: int) -> list[sympy.Symbol]:
    return [field.derivative(order) for order in orders for field in fields]


def characteristic_speed(field: Quantity, rate: sympy.Expr) -> sympy.Expr:
    return -rate.diff(field.derivative(1))


def is_plain_transport(fields: Sequence[Quantity], rates: Sequence[sympy.Expr]) -> bool:
    """Whether every field is carried along a characteristic of its own, with a local source."""
    gradients = set(derivatives(fields, 1, 2))
    return all(
        rate.free_symbols & gradients <= {field.derivative(1)}
        and not characteristic_speed(field, rate).free_symbols & gradients
        for field, rate in zip(fields, rates, strict=True)
    )


def split(
    fields: Sequence[Quantity], rates: Sequence[sympy.Expr], ranges: Ranges
) -> tuple[Terms, ...]:
    """The terms of each equation, for the fast solver that the equations call for.

    The spectral solver integrates speed and diffusivity exactly, so there they may not depend
    on the state. They are taken at the middle of its range, and the source gets the rest.
    """
    if any(f.is_lumped for f in fields) or any(rate.has(ddx, Nonlocal) for rate in rates):
        raise NotLocal
    plain = is_plain_transport(fields, rates)
    flat = dict.fromkeys(derivatives(fields, 1, 2), sympy.Integer(0))
    typical = flat | {field.symbol: sympy.Float(field.value) for field in fields}
    terms = []
    for field, rate in zip(fields, rates, strict=True):
        slope = field.derivative(1)
        curvature = field.derivative(2)
        speed = characteristic_speed(field, rate)
        diffusivity = rate.diff(curvature)
        direction = 0
        if diffusivity == 0:
            signs = ranges.signs(sympy.sympify(speed.xreplace(flat))) - {0}
            if len(signs) > 1 or speed.has(field.symbol) or rate.has(*flat.keys() - {slope}):
                raise NotLocal
            direction = signs.pop() if signs else 0
        elif ranges.signs(sympy.sympify(diffusivity.xreplace(flat))) != {1}:
            raise NotLocal
        if plain or not (speed + diffusivity).free_symbols & typical.keys():
            source = rate.xreplace({slope: 0, curvature: 0})
        else:
            speed = speed.xreplace(typical)
            diffusivity = diffusivity.xreplace(typical)
            source = rate + speed * slope - diffusivity * curvature
        speed, diffusivity, source = map(sympy.sympify, (speed, diffusivity, source))
        terms.append(Terms(speed, diffusivity, source, direction))
    return tuple(terms)
