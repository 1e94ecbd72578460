"""Lie derivatives of an output along a plant's characteristics (Shang, chapter 3), symbolically.

For q_t = F(q, q_x, x, u) the characteristic speed is a = -∂F/∂q_x, and along a characteristic
of speed a any g(q, x) changes at

    L g = Σ ∂g/∂q_k (F_k + a ∂q_k/∂x) + a ∂g/∂x.

The tracked quantity is y = q - r(x), for a reference profile r. It is differentiated until the
input appears, and the number of derivatives that this takes is the relative degree.
"""

import functools
import itertools
from dataclasses import dataclass

import sympy

from dpsgym.analysis.shapes import NEEDS_LOCAL
from dpsgym.model import Plant, x
from dpsgym.model.transport import characteristic_speed, derivatives

MAX_DEGREE = 6
# The symbols of the slope, the curvature and the higher derivatives of r.
REFERENCE_DERIVATIVES = [
    sympy.Dummy(f"r_{'x' * order}", real=True) for order in range(1, MAX_DEGREE + 2)
]


@dataclass(frozen=True)
class LieDerivatives:
    """The derivatives of y along the characteristics, up to the first that holds the input u.

    Attributes:
        drift, gain: the highest derivative is drift + gain × u.
        lower: the derivatives below the highest, starting with L y.
        two_families: whether the last derivative follows another family of characteristics than
            the output's own.
    """

    drift: sympy.Expr
    gain: sympy.Expr
    lower: tuple[sympy.Expr, ...]
    two_families: bool

    @property
    def degree(self) -> int:
        """The relative degree."""
        return len(self.lower) + 1


class NoLaw(ValueError):
    """The method gives no law for this plant. The message says why."""


@functools.lru_cache(maxsize=64)
def lie_derivatives(plant: Plant) -> LieDerivatives:
    """Differentiate the plant's output along its characteristics, until the input appears.

    The result is Shang's 3.10 and 3.31 at degree 1, 3.65 and 3.84 to 3.87 at higher degrees, and
    3.77 for two families.

    Raises:
        NoLaw: if the plant is not of a form that the method covers.
    """
    output_field = _output_field(plant)
    u = plant.inputs[0].symbol
    field = plant.fields[output_field]
    speed = characteristic_speed(field, plant.rates[output_field])

    highest = _lie_derivative(plant, field.symbol, speed) - speed * REFERENCE_DERIVATIVES[0]
    lower: list[sympy.Expr] = []
    two_families = False
    while not highest.has(u):
        lower.append(highest)
        if highest.has(*derivatives(plant.fields, 1)):
            raise NoLaw("below the highest derivative, the slopes along the plant must cancel")
        if len(lower) == min(len(plant.fields), MAX_DEGREE):
            raise NoLaw("the input must act inside the plant")
        next_speed = _speed_to_follow(plant, highest, speed)
        two_families = next_speed != speed
        if two_families and len(lower) > 1:
            raise NoLaw("above a relative degree of 2, its fields must all flow at one speed")
        highest = _lie_derivative(plant, highest, next_speed)

    gain = highest.diff(u)
    if gain.has(u):
        raise NoLaw("the input must enter linearly")
    return LieDerivatives(highest.subs(u, 0), gain, tuple(lower), two_families)


def _output_field(plant: Plant) -> int:
    """Check the plant's structure, and return the index of the field that its output reads."""
    if not plant.is_local:
        raise NoLaw(NEEDS_LOCAL)
    if any(term.diffuses for term in plant.terms):
        raise NoLaw("it needs first-order equations, without diffusion")
    output_point = plant.output_point(0)
    if len(plant.inputs) > 1 or len(plant.outputs) > 1 or output_point is None:
        raise NoLaw("it needs one input, and one output that is a point value")
    return output_point[0]


def _speed_to_follow(plant: Plant, expression: sympy.Expr, output_speed: sympy.Expr) -> sympy.Expr:
    """Return the speed along which to differentiate an expression next.

    The last derivative follows the field through which the input acts, and the others the output's.
    """
    u = plant.inputs[0].symbol
    for field, rate in zip(plant.fields, plant.rates, strict=True):
        if expression.has(field.symbol) and rate.has(u):
            return characteristic_speed(field, rate)
    return output_speed


def _lie_derivative(plant: Plant, expression: sympy.Expr, speed: sympy.Expr) -> sympy.Expr:
    """Return L g for an expression g, which may also depend on x through the derivatives of r."""
    through_reference = sum(
        expression.diff(lower) * higher
        for lower, higher in itertools.pairwise(REFERENCE_DERIVATIVES)
    )
    change = speed * (expression.diff(x) + through_reference)
    for field, rate in zip(plant.fields, plant.rates, strict=True):
        field_change = sympy.expand_mul(rate + speed * field.derivative(1), deep=False)
        change += expression.diff(field.symbol) * field_change
    return change
