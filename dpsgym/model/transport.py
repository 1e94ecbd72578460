"""Splitting each field's equation into transport, diffusion and a source."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import sympy

from dpsgym.model.sampling import Ranges
from dpsgym.model.symbols import Nonlocal, Quantity, ddx


class NotLocal(Exception):
    """The declaration has no local form with linear boundary conditions, as fast solvers need."""


@dataclass(frozen=True)
class Terms:
    """The terms of one equation,  q_t = -speed q_x + diffusivity q_xx + source.

    For a plant that only the finite-volume solver takes, see `Balances.terms`.
    """

    speed: sympy.Expr
    diffusivity: sympy.Expr
    source: sympy.Expr
    direction: int  # the sign of the speed of a field that does not diffuse, else 0

    @property
    def diffuses(self) -> bool:
        """Whether the equation has a term in q_xx."""
        return bool(self.diffusivity != 0)


def derivatives(fields: Sequence[Quantity], *orders: int) -> list[sympy.Symbol]:
    """Return the symbols of the fields' derivatives along x, by order and then by field."""
    return [field.derivative(order) for order in orders for field in fields]


def characteristic_speed(field: Quantity, rate: sympy.Expr) -> sympy.Expr:
    """Return -∂rate/∂q_x, the speed at which the field's own equation carries it."""
    return -rate.diff(field.derivative(1))


def is_plain_transport(fields: Sequence[Quantity], rates: Sequence[sympy.Expr]) -> bool:
    """Return whether each field is carried along its own characteristic, with a local source."""
    all_derivatives = set(derivatives(fields, 1, 2))
    for field, rate in zip(fields, rates, strict=True):
        other_derivatives = all_derivatives - {field.derivative(1)}
        if rate.free_symbols & other_derivatives:
            return False
        if characteristic_speed(field, rate).free_symbols & all_derivatives:
            return False
    return True


def split(
    fields: Sequence[Quantity], rates: Sequence[sympy.Expr], ranges: Ranges
) -> tuple[Terms, ...]:
    """Return the terms of each equation for a fast solver, or raise `NotLocal` if none applies.

    Plain transport is solved along its characteristics, and keeps its speeds as they are. Other
    plants go to the spectral solver, which integrates speed and diffusivity exactly, so these may
    not depend on the state. They are taken at the middle of its range, and the rest of each goes
    into the source.
    """
    if any(field.is_lumped for field in fields) or any(rate.has(ddx, Nonlocal) for rate in rates):
        raise NotLocal
    is_transport = is_plain_transport(fields, rates)
    flat_state = dict.fromkeys(derivatives(fields, 1, 2), sympy.Integer(0))
    typical_state = flat_state | {field.symbol: sympy.Float(field.value) for field in fields}
    terms = []
    for field, rate in zip(fields, rates, strict=True):
        gradient = field.derivative(1)
        curvature = field.derivative(2)
        speed = characteristic_speed(field, rate)
        diffusivity = rate.diff(curvature)

        if diffusivity == 0:
            direction = _flow_direction(field, rate, speed, flat_state, ranges)
        elif ranges.signs(diffusivity.xreplace(flat_state)) == {1}:
            direction = 0
        else:
            raise NotLocal

        depends_on_state = (speed + diffusivity).free_symbols & typical_state.keys()
        if depends_on_state and not is_transport:
            speed = speed.xreplace(typical_state)
            diffusivity = diffusivity.xreplace(typical_state)
            source = rate + speed * gradient - diffusivity * curvature
        else:
            source = sympy.sympify(rate.xreplace({gradient: 0, curvature: 0}))
        terms.append(Terms(speed, diffusivity, source, direction))
    return tuple(terms)


def _flow_direction(
    field: Quantity,
    rate: sympy.Expr,
    speed: sympy.Expr,
    flat_state: Mapping[sympy.Symbol, sympy.Expr],
    ranges: Ranges,
) -> int:
    """Return the sign of the speed of a field that does not diffuse, or 0 if it stands still.

    Raise `NotLocal` if the flow can reverse, can form a shock, or is driven by another derivative
    than its own gradient. `flat_state` sets every first and second derivative to 0.
    """
    signs = ranges.signs(speed.xreplace(flat_state)) - {0}
    other_derivatives = flat_state.keys() - {field.derivative(1)}
    if len(signs) > 1 or speed.has(field.symbol) or rate.has(*other_derivatives):
        raise NotLocal
    return signs.pop() if signs else 0
