"""Lie derivatives of an output along a plant's characteristics (Shang, chapter 3), symbolically.

For q_t = F(q, q_x, x, u) the characteristic speed is a = -∂F/∂q_x, and along a characteristic
of speed a any g(q, x) changes at

    L g = Σ ∂g/∂q_k (F_k + a ∂q_k/∂x) + a ∂g/∂x.

The tracked quantity is y = q - r(x), for a reference profile r.
"""

import functools
from dataclasses import dataclass

import sympy

from dpsgym.analysis.shapes import NEEDS_LOCAL
from dpsgym.model import Plant, x
from dpsgym.model.transport import characteristic_speed, derivatives

SLOPE, CURVATURE = sympy.Dummy("r_x", real=True), sympy.Dummy("r_xx", real=True)


@dataclass(frozen=True)
class LieDerivatives:
    """The highest derivative of y is `drift` + `gain` u. `lower` is L y at degree 2, else 0."""

    degree: int
    drift: sympy.Expr
    gain: sympy.Expr
    lower: sympy.Expr
    two_families: bool


class NoLaw(ValueError):
    pass


def _along(plant: Plant, expression: sympy.Expr, speed: sympy.Expr) -> sympy.Expr:
    change = speed * (expression.diff(x) + expression.diff(SLOPE) * CURVATURE)
    for field, rate in zip(plant.fields, plant.rates, strict=True):
        carried = sympy.expand_mul(rate + speed * field.derivative(1), deep=False)
        change += expression.diff(field.symbol) * carried
    return change


@functools.lru_cache(maxsize=64)
def lie_derivatives(plant: Plant) -> LieDerivatives:
    """Equations 3.10 and 3.31 at degree 1, 3.65 at degree 2, and 3.77 for two families."""
    if plant.is_general:
        raise NoLaw(NEEDS_LOCAL)
    if any(term.diffuses for term in plant.terms):
        raise NoLaw("it needs first-order equations, without diffusion")
    place = plant.output_point(0)
    if len(plant.inputs) > 1 or len(plant.outputs) > 1 or place is None:
        raise NoLaw("it needs one input, and one output that is a point value")
    u, field, rate = plant.inputs[0].symbol, plant.fields[place[0]], plant.rates[place[0]]
    speed = characteristic_speed(field, rate)
    first = _along(plant, field.symbol, speed) - speed * SLOPE
    degree, highest, lower, two_families = 1, first, sympy.Integer(0), False
    if not first.has(u):
        if first.has(*derivatives(plant.fields, 1)):
            raise NoLaw("at relative degree 2 the equations must be linear in their slopes")
        # The second derivative follows the field through which the input acts.
        speeds = [
            characteristic_speed(other, other_rate)
            for other, other_rate in zip(plant.fields, plant.rates, strict=True)
            if first.has(other.symbol) and other_rate.has(u)
        ]
        if not speeds:
            raise NoLaw("the input must act inside the plant, at a relative degree of 1 or 2")
        degree, highest, lower = 2, _along(plant, first, speeds[0]), first
        two_families = speeds[0] != speed
    gain = highest.diff(u)
    if gain.has(u):
        raise NoLaw("the input must enter linearly")
    return LieDerivatives(degree, highest.subs(u, 0), gain, lower, two_families)
