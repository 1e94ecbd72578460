"""Lie derivatives of an output along a plant's characteristics (Shang, chapter 3), symbolically.

For q_t = F(q, q_x, x, u) the characteristic speed is a = -∂F/∂q_x, and along a characteristic
of speed a any g(q, x) changes at

    L g = Σ ∂g/∂q_k (F_k + a ∂q_k/∂x) + a ∂g/∂x.

The tracked quantity is y = q - r(x), for a reference profile r.
"""

import functools
import itertools
from dataclasses import dataclass

import sympy

from dpsgym.analysis.shapes import NEEDS_LOCAL
from dpsgym.model import Plant, x
from dpsgym.model.transport import characteristic_speed, derivatives

MOST_DEGREE = 6
# The slope, the curvature and the higher derivatives of r.
REFERENCE_DERIVATIVES = [
    sympy.Dummy(f"r_{'x' * order}", real=True) for order in range(1, MOST_DEGREE + 2)
]


@dataclass(frozen=True)
class LieDerivatives:
    """The highest derivative of y is `drift` + `gain` u. `lower` are those from L y up to it."""

    drift: sympy.Expr
    gain: sympy.Expr
    lower: tuple[sympy.Expr, ...]
    two_families: bool

    @property
    def degree(self) -> int:
        return len(self.lower) + 1


class NoLaw(ValueError):
    pass


def _along(plant: Plant, expression: sympy.Expr, speed: sympy.Expr) -> sympy.Expr:
    along_reference = sum(
        expression.diff(low) * high for low, high in itertools.pairwise(REFERENCE_DERIVATIVES)
    )
    change = speed * (expression.diff(x) + along_reference)
    for field, rate in zip(plant.fields, plant.rates, strict=True):
        carried = sympy.expand_mul(rate + speed * field.derivative(1), deep=False)
        change += expression.diff(field.symbol) * carried
    return change


@functools.lru_cache(maxsize=64)
def lie_derivatives(plant: Plant) -> LieDerivatives:
    """Equations 3.10 and 3.31 at degree 1, 3.65 and 3.84 to 3.87 above it, and 3.77 for two
    families."""
    if not plant.is_local:
        raise NoLaw(NEEDS_LOCAL)
    if any(term.diffuses for term in plant.terms):
        raise NoLaw("it needs first-order equations, without diffusion")
    place = plant.output_point(0)
    if len(plant.inputs) > 1 or len(plant.outputs) > 1 or place is None:
        raise NoLaw("it needs one input, and one output that is a point value")
    u = plant.inputs[0].symbol
    field = plant.fields[place[0]]
    rate = plant.rates[place[0]]
    speed = characteristic_speed(field, rate)
    derived = [_along(plant, field.symbol, speed) - speed * REFERENCE_DERIVATIVES[0]]
    two_families = False
    while not derived[-1].has(u):
        if derived[-1].has(*derivatives(plant.fields, 1)):
            raise NoLaw("below the highest derivative, the slopes along the plant must cancel")
        if len(derived) == min(len(plant.fields), MOST_DEGREE):
            raise NoLaw("the input must act inside the plant")
        # The last derivative follows the field through which the input acts.
        speeds = [
            characteristic_speed(other, other_rate)
            for other, other_rate in zip(plant.fields, plant.rates, strict=True)
            if derived[-1].has(other.symbol) and other_rate.has(u)
        ]
        two_families = bool(speeds) and speeds[0] != speed
        if two_families and len(derived) > 1:
            raise NoLaw("above a relative degree of 2, its fields must all flow at one speed")
        derived.append(_along(plant, derived[-1], speeds[0] if speeds else speed))
    gain = derived[-1].diff(u)
    if gain.has(u):
        raise NoLaw("the input must enter linearly")
    return LieDerivatives(derived[-1].subs(u, 0), gain, tuple(derived[:-1]), two_families)
