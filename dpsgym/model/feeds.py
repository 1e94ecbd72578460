"""Ends where a dispersed flow is fed by Danckwerts's condition, which holds only at an inlet."""

from collections.abc import Sequence

import sympy

from dpsgym.model.boundary import LEFT, RIGHT, side_of
from dpsgym.model.sampling import Ranges
from dpsgym.model.symbols import Quantity, locally, point, x
from dpsgym.model.transport import Terms


def _weights(
    field: Quantity, side: int, boundary: Sequence[sympy.Eq], length: float
) -> tuple[sympy.Expr, sympy.Expr, sympy.Expr] | None:
    """Of the field's value and slope, and the rest, in the condition that holds its slope there."""
    value = sympy.Dummy(real=True)
    slope = sympy.Dummy(real=True)
    stand_ins = {field.symbol: value, field.derivative(1): slope}
    for equation in boundary:
        here = [p for p in equation.atoms(point) if side_of(p, length) == side]
        residual = (equation.lhs - equation.rhs).xreplace(
            {probe: stand_ins[probe.args[0]] for probe in here if probe.args[0] in stand_ins}
        )
        if residual.has(slope):
            return residual.diff(value), residual.diff(slope), residual.subs({value: 0, slope: 0})
    return None


def fed_ends(
    fields: Sequence[Quantity], terms: Sequence[Terms], boundary: Sequence[sympy.Eq], length: float
) -> list[tuple[int, int]]:
    """Each field and side. A closed wall has the same form with no feed, and may stop any flow."""
    found = []
    for k, (field, term) in enumerate(zip(fields, terms, strict=True)):
        for side in (LEFT, RIGHT) if term.diffuses and term.speed != 0 else ():
            here, there = (_weights(field, end, boundary, length) for end in (side, 1 - side))
            if here is None or here[0] == 0:
                continue
            of_value, of_slope, feed = here
            flux = locally(of_value * term.diffusivity + of_slope * term.speed, {x: side * length})
            is_open = there is not None and there[0] == there[2] == 0
            if sympy.expand(flux) == 0 and (feed != 0 or is_open):
                found.append((k, side))
    return found


def check_feeds(
    fields: Sequence[Quantity], terms: Sequence[Terms], boundary: Sequence[sympy.Eq], ranges: Ranges
) -> None:
    for k, side in fed_ends(fields, terms, boundary, ranges.length):
        name = fields[k].name
        end = side * ranges.length
        if (-1, 1)[side] in ranges.signs(terms[k].speed, end):
            raise ValueError(
                f"{name} is fed at x = {end:g}, but within the declared ranges its speed, "
                f"{terms[k].speed}, can take the other direction. Narrow the ranges. For a flow "
                f"that reverses, write Eq(D * {name}.dx.at(0), Max(v, 0) * ({name}.at(0) - feed)), "
                "and the same at the far end with Min(v, 0) and that end's feed."
            )
