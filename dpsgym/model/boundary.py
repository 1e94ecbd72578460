"""The ends of a plant, and the boundary conditions that are written for them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import sympy

from dpsgym._support import checks
from dpsgym.model.sampling import Ranges
from dpsgym.model.symbols import Expression, Field, point

# The two sides of a plant of length L.
LEFT = 0  # x = 0
RIGHT = 1  # x = L

# `danckwerts` is called before the length is known, so this stands for it until then.
_FAR_END = sympy.Dummy("L", positive=True)
# A speed under this fraction of the fastest counts as 0, since it may be a rounding error.
_NEGLIGIBLE_SPEED = 1e-9


class _Inflow(sympy.UnevaluatedExpr):
    """A placeholder for Max(speed, 0), until it is known whether the flow can reverse."""


class _ByDirection(sympy.Expr):
    """A placeholder for a point value at one end, until the direction of the flow is known.

    Its arguments are the speed, the point value for a forward flow, and that for a backward flow.
    """

    is_commutative = True
    is_real = True


class ConditionWeights(NamedTuple):
    """The coefficients of q(0), q(L), q_x(0) and q_x(L) in a linear boundary condition."""

    left_value: sympy.Expr
    right_value: sympy.Expr
    left_gradient: sympy.Expr
    right_gradient: sympy.Expr

    def of_value(self, side: int) -> sympy.Expr:
        """Return the coefficient of q at that side."""
        return self.right_value if side == RIGHT else self.left_value

    def of_gradient(self, side: int) -> sympy.Expr:
        """Return the coefficient of q_x at that side."""
        return self.right_gradient if side == RIGHT else self.left_gradient


@dataclass(frozen=True)
class Condition:
    """A linear boundary condition on one field:  weights · (q(0), q(L), q_x(0), q_x(L)) = value."""

    field: int  # the field's index
    side: int  # the end whose value the condition sets
    weights: ConditionWeights
    value: sympy.Expr


def inward_sign(side: int) -> int:
    """Return the sign of a speed that points into the plant at that side."""
    return 1 if side == LEFT else -1


def side_of(probe: point, length: float) -> int | None:
    """Return the side that a point value is at, or None if it is at neither end."""
    position = float(probe.args[1])
    if position == 0:
        return LEFT
    if math.isclose(position, length):
        return RIGHT
    return None


def danckwerts(
    field: Field, feed: Expression, speed: Expression, diffusivity: Expression
) -> list[sympy.Eq]:
    """Return Danckwerts's boundary conditions for a flow with axial dispersion.

    They are `diffusivity * c_x = speed * (c - feed)` at the inlet, and `c_x = 0` at the outlet. The
    inlet is at x = 0, or at the far end if the speed is never positive within the declared ranges.
    A flow that can reverse is fed at x = 0. While it runs backward nothing is fed, and both ends
    have a zero gradient.

    Args:
        feed: the field's value in the feed.
        speed, diffusivity: as in the field's equation, `diffusivity * c.dxx - speed * c.dx`.
    """
    speed = sympy.sympify(speed, strict=True)
    far_gradient = point(field.dx, _FAR_END)
    inlet_value = _ByDirection(speed, field.at(0), point(field, _FAR_END))
    inlet_gradient = _ByDirection(speed, field.dx.at(0), far_gradient)
    outlet_gradient = _ByDirection(speed, far_gradient, field.dx.at(0))
    inlet = sympy.Eq(diffusivity * inlet_gradient, _Inflow(speed) * (inlet_value - feed))
    return [inlet, sympy.Eq(outlet_gradient, 0)]


def declared_boundary(boundary: object, length: float) -> list[sympy.Eq]:
    """Check the argument `boundary`, and return its conditions as one flat list.

    An entry may itself be a list, as `danckwerts` returns. Its far end is at its field's own
    length, or else at `length`.
    """
    message = "boundary must be a list such as [Eq(T.at(0), 0)]; use Eq, not ==."
    if not checks.is_list(boundary):
        raise ValueError(message)
    equations: list[sympy.Eq] = []
    for entry in boundary:
        if checks.is_list(entry):
            equations.extend(entry)
        else:
            equations.append(entry)
    if not all(isinstance(equation, sympy.Eq) for equation in equations):
        raise ValueError(message)

    def placed(field: Field, position: sympy.Expr) -> sympy.Expr:
        return field.at(field.quantity.length or length if position == _FAR_END else position)

    return [one.replace(point, placed) if one.has(_FAR_END) else one for one in equations]


def danckwerts_speed(field: sympy.Symbol, boundary: Sequence[sympy.Eq]) -> sympy.Expr | None:
    """Return the speed that `danckwerts` was given for a field, or None if it has other ends."""
    for equation in boundary:
        for placeholder in equation.atoms(_ByDirection):
            speed, forward_probe, _ = placeholder.args
            if forward_probe.args[0] == field:
                return speed
    return None


def _runs_backward(speed: sympy.Expr, ranges: Ranges) -> bool:
    """Return whether `danckwerts`'s speed can be negative and is never positive.

    A speed that takes both signs is fed at x = 0. If it is mostly negative, that is unlikely to be
    the end that was meant, so it is refused.
    """
    signs = ranges.signs(speed, 0.0)
    if {-1, 1} <= signs:
        fastest = abs(ranges.at_corners(speed, 0.0)).max()
        if ranges.typical(speed, 0.0) < -_NEGLIGIBLE_SPEED * fastest:
            raise ValueError(
                f"The speed {written(speed)} is negative in the middle of the declared ranges but "
                "can be positive, so danckwerts cannot tell which end is fed. Narrow the ranges, "
                "or write both ends out: Eq(D * c.dx.at(0), Max(v, 0) * (c.at(0) - feed)), and "
                "the same at the far end with Min(v, 0) and that end's feed."
            )
    return -1 in signs and 1 not in signs


def with_inflows(boundary: Sequence[sympy.Eq], ranges: Ranges) -> tuple[sympy.Eq, ...]:
    """Put `danckwerts`'s feed at the end where the flow enters, and fill in its speed.

    The speed is cut off at 0 if the declared ranges let the flow reverse.
    """

    def chosen_probe(speed: sympy.Expr, forward: point, backward: point) -> point:
        return backward if _runs_backward(speed, ranges) else forward

    def inflow(speed: sympy.Expr) -> sympy.Expr:
        can_reverse = {-1, 1} <= ranges.signs(speed, 0.0)
        return sympy.Max(speed, 0) if can_reverse else speed

    return tuple(
        equation.replace(_ByDirection, chosen_probe).replace(_Inflow, inflow)
        for equation in boundary
    )


def written(expression: sympy.Basic) -> str:
    """Return an expression or an equation as text, with T(1) for the point value `T.at(1)`."""

    def as_call(symbol: sympy.Symbol, position: sympy.Float) -> sympy.Symbol:
        return sympy.Symbol(f"{symbol}({float(position):g})")

    sides = expression.args if isinstance(expression, sympy.Eq) else [expression]
    return " = ".join(sympy.sstr(side.replace(point, as_call), full_prec=False) for side in sides)
