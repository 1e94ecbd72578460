"""Splitting a field's equation into transport, diffusion and the rest."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import sympy

from dpsgym.model.symbols import Quantity, x


@dataclass(frozen=True)
class Terms:
    """One equation as  q_t = -speed q_x + diffusivity q_xx + source."""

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
    fields: Sequence[Quantity],
    rates: Sequence[sympy.Expr],
    others: Sequence[Quantity],
    length: float,
) -> tuple[Terms, ...]:
    """The terms of each equation, for the solver that the equations call for.

    The spectral solver integrates speed and diffusivity exactly, so there they may not depend
    on the state. They are taken at the middle of its range, and the source gets the rest.
    """
    plain = is_plain_transport(fields, rates)
    flat = dict.fromkeys(derivatives(fields, 1, 2), sympy.Integer(0))
    typical = flat | {field.symbol: sympy.Float(field.value) for field in fields}
    speeds = [characteristic_speed(f, rate) for f, rate in zip(fields, rates, strict=True)]
    terms = []
    for field, rate, speed in zip(fields, rates, speeds, strict=True):
        slope, curvature = field.derivative(1), field.derivative(2)
        diffusivity = rate.diff(curvature)
        direction = 0
        if diffusivity == 0:
            _refuse_outside_scope(field, rate, fields, speeds)
            direction = _direction(field, speed.xreplace(flat), [*fields, *others], length)
        elif _signs(diffusivity.xreplace(flat), [*fields, *others], length) != {1}:
            raise ValueError(
                f"The coefficient of {curvature} must be positive over the declared ranges and "
                f"spreads, and {diffusivity} is not. Backward diffusion has no solution."
            )
        if plain or not (speed + diffusivity).free_symbols & typical.keys():
            source = rate.xreplace({slope: 0, curvature: 0})
        else:
            speed, diffusivity = speed.xreplace(typical), diffusivity.xreplace(typical)
            source = rate + speed * slope - diffusivity * curvature
        speed, diffusivity, source = map(sympy.sympify, (speed, diffusivity, source))
        terms.append(Terms(speed, diffusivity, source, direction))
    return tuple(terms)


def _refuse_outside_scope(
    field: Quantity, rate: sympy.Expr, fields: Sequence[Quantity], speeds: Sequence[sympy.Expr]
) -> None:
    speed = characteristic_speed(field, rate)
    companions = {f.symbol for f, other in zip(fields, speeds, strict=True) if other == speed}
    if speed.free_symbols & companions:
        raise ValueError(
            f"The speed of {field.name}, {speed}, depends on what it carries, so shocks can form, "
            f"and shocks are out of scope. Add a diffusion term such as D * {field.name}.dxx."
        )
    foreign = rate.free_symbols & set(derivatives(fields, 1, 2)) - {field.derivative(1)}
    if foreign:
        raise ValueError(
            f"The equation of {field.name} has no diffusion but holds {min(foreign, key=str)}. "
            "Declare a coupled first-order system in its characteristic variables, so that "
            "each equation holds only its own field's slope."
        )


def _direction(
    field: Quantity, speed: sympy.Expr, quantities: Sequence[Quantity], length: float
) -> int:
    signs = _signs(speed, quantities, length) - {0}
    if len(signs) > 1:
        raise ValueError(
            f"The speed of {field.name}, {speed}, changes sign within the declared ranges, so "
            "its inlet would move. Narrow the bounds so that the flow keeps one direction."
        )
    return signs.pop() if signs else 0


def _signs(expression: sympy.Expr, quantities: Sequence[Quantity], length: float) -> set[int]:
    """The signs that an expression takes at the corners of the ranges and along the plant."""
    samples = {quantity.symbol: quantity.range for quantity in quantities}
    trials = {
        symbol: [length * k / 8 for k in range(9)] if symbol == x else samples[symbol]
        for symbol in expression.free_symbols
    }
    values = (
        expression.xreplace(dict(zip(trials, map(sympy.Float, corner), strict=True)))
        for corner in itertools.product(*trials.values())
    )
    return {int(sympy.sign(value)) for value in values if sympy.sympify(value).is_finite}
