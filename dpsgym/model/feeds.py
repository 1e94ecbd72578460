"""Finding the ends at which a dispersed flow is fed, and checking that the flow enters there.

Danckwerts's condition,  diffusivity q_x = speed (q - feed),  holds only at an inlet.
"""

from collections.abc import Sequence
from typing import NamedTuple

import sympy

from dpsgym.model.balances import Balances
from dpsgym.model.boundary import LEFT, RIGHT, danckwerts_speed, inward_sign, side_of, written
from dpsgym.model.sampling import Ranges
from dpsgym.model.symbols import Quantity, locally, point, x
from dpsgym.model.transport import Terms


class _RobinForm(NamedTuple):
    """A condition at one end, as  of_value q + of_gradient q_x + rest = 0."""

    of_value: sympy.Expr
    of_gradient: sympy.Expr
    rest: sympy.Expr


def _robin_form(
    field: Quantity, side: int, boundary: Sequence[sympy.Eq], length: float
) -> _RobinForm | None:
    """Return the first condition that holds the field's gradient at that side, if any does."""
    value = sympy.Dummy(real=True)
    gradient = sympy.Dummy(real=True)
    unknown_of = {field.symbol: value, field.derivative(1): gradient}
    for equation in boundary:
        stand_ins = {
            probe: unknown_of[probe.args[0]]
            for probe in equation.atoms(point)
            if side_of(probe, length) == side and probe.args[0] in unknown_of
        }
        residual = (equation.lhs - equation.rhs).xreplace(stand_ins)
        if residual.has(gradient):
            return _RobinForm(
                of_value=residual.diff(value),
                of_gradient=residual.diff(gradient),
                rest=residual.subs({value: 0, gradient: 0}),
            )
    return None


def _is_fed(
    field: Quantity, term: Terms, side: int, boundary: Sequence[sympy.Eq], length: float
) -> bool:
    """Return whether the field has Danckwerts's inlet condition at that side."""
    near = _robin_form(field, side, boundary, length)
    far = _robin_form(field, 1 - side, boundary, length)
    if near is None or near.of_value == 0:
        return False
    # This is 0 if the condition sets the total flux, speed q - diffusivity q_x.
    mismatch = near.of_value * term.diffusivity + near.of_gradient * term.speed
    if sympy.expand(locally(mismatch, {x: side * length})) != 0:
        return False
    # A closed wall has the same form with no feed, and may stop a flow in either direction. So a
    # feed of 0 counts only if the other end is an outlet, with q_x = 0.
    has_outlet = far is not None and far.of_value == far.rest == 0
    return near.rest != 0 or has_outlet


def fed_ends(
    fields: Sequence[Quantity], terms: Sequence[Terms], boundary: Sequence[sympy.Eq], length: float
) -> list[tuple[int, int]]:
    """Return the field's index and the side for each end at which a dispersed flow is fed."""
    ends = []
    for index, (field, term) in enumerate(zip(fields, terms, strict=True)):
        if not term.diffuses or term.speed == 0:
            continue
        for side in (LEFT, RIGHT):
            if _is_fed(field, term, side, boundary, length):
                ends.append((index, side))
    return ends


def check_feeds(
    fields: Sequence[Quantity], terms: Sequence[Terms], boundary: Sequence[sympy.Eq], ranges: Ranges
) -> None:
    """Raise a ValueError if the declared ranges let a flow leave at an end where it is fed."""
    for index, side in fed_ends(fields, terms, boundary, ranges.length):
        name = fields[index].name
        speed = terms[index].speed
        position = side * ranges.length
        outward = -inward_sign(side)
        signs = ranges.signs(speed, position) - {0}
        if signs == {outward}:
            raise ValueError(
                f"{name} is fed at x = {position:g}, where its flow leaves, since its speed is "
                f"{speed}. Feed the other end, as danckwerts({name}, feed, {speed}, D) does."
            )
        if outward in signs:
            raise ValueError(
                f"{name} is fed at x = {position:g}, but within the declared ranges its speed, "
                f"{speed}, can take the other direction. Narrow the ranges. For a flow "
                f"that reverses, write Eq(D * {name}.dx.at(0), Max(v, 0) * ({name}.at(0) - feed)), "
                "and the same at the far end with Min(v, 0) and that end's feed."
            )


def check_danckwerts_speeds(balances: Balances, declared: Sequence[sympy.Eq]) -> None:
    """Raise a ValueError if `danckwerts` was given a speed that opposes its field's equation.

    The feed would then be at the end where the flow leaves. `declared` is the boundary before
    `with_inflows` has filled it in.
    """
    for row, field in enumerate(balances.fields):
        stated = danckwerts_speed(field.symbol, declared)
        if stated is None:
            continue
        actual = balances.advection[row][row]
        if balances.ranges.signs(stated * actual) - {0} == {-1}:
            raise ValueError(
                f"danckwerts was given the speed {written(stated)} for {field.name}, but its "
                f"equation carries it the other way, at {written(actual)}. Give the speed with "
                "its sign, which is negative for a flow toward x = 0."
            )
