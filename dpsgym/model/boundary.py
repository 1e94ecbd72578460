"""Boundary conditions, and matching linear ones to the fields that need them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import sympy
from sympy.core.relational import Relational

from dpsgym._support import checks
from dpsgym.model.sampling import Ranges
from dpsgym.model.symbols import Expression, Field, Quantity, integral, norm, point
from dpsgym.model.transport import NotLocal, Terms

_FAR_END = sympy.Dummy("L", positive=True)


LEFT, RIGHT = 0, 1  # the sides: x = 0 and x = L


class _Inflow(sympy.UnevaluatedExpr):
    """The part of a speed that points inward, until its range is known."""


class Weights(NamedTuple):
    """The factors of q(0), q(L), q_x(0) and q_x(L) in a boundary condition."""

    left_value: sympy.Expr
    right_value: sympy.Expr
    left_slope: sympy.Expr
    right_slope: sympy.Expr

    def of_value(self, side: int) -> sympy.Expr:
        return self.right_value if side == RIGHT else self.left_value

    def of_slope(self, side: int) -> sympy.Expr:
        return self.right_slope if side == RIGHT else self.left_slope


@dataclass(frozen=True)
class Condition:
    """For one field, the weighted sum of its values and slopes at the ends equals `value`."""

    field: int
    side: int  # the end whose value it sets
    weights: Weights
    value: sympy.Expr


def danckwerts(
    field: Field, feed: Expression, speed: Expression, diffusivity: Expression
) -> list[sympy.Eq]:
    """The conditions of a dispersed flow: the feed's flux enters, and the outlet has no slope.

    While the flow runs backward nothing is fed, and what returns is like what is at the outlet.

    Args:
        feed: the field's value in what is fed.
        speed, diffusivity: as in its equation, `diffusivity * c.dxx - speed * c.dx`.
    """
    inlet = sympy.Eq(diffusivity * field.dx.at(0), _Inflow(speed) * (field.at(0) - feed))
    return [inlet, sympy.Eq(point(field.dx, _FAR_END), 0)]


def placed(boundary: object, length: float) -> list[sympy.Eq]:
    """A declaration's conditions in one flat list, with `danckwerts`'s outlet at `length`."""
    groups = boundary if checks.is_list(boundary) else [None]
    flat: list[sympy.Eq] = [
        entry for group in groups for entry in (group if checks.is_list(group) else [group])
    ]
    if not all(isinstance(entry, sympy.Eq) for entry in flat):
        raise ValueError("boundary must be a list such as [Eq(T.at(0), 0)]; use Eq, not ==.")
    return [equation.xreplace({_FAR_END: sympy.Float(length)}) for equation in flat]


def with_inflows(boundary: Sequence[sympy.Eq], ranges: Ranges) -> tuple[sympy.Eq, ...]:
    """Cuts `danckwerts`'s speed off at 0, where the declared ranges let it be negative."""

    def inflow(speed: sympy.Expr) -> sympy.Expr:
        return sympy.Max(speed, 0) if -1 in ranges.signs(speed, 0.0) else speed

    return tuple(equation.replace(_Inflow, inflow) for equation in boundary)


def match(
    equations: Sequence[sympy.Eq],
    fields: Sequence[Quantity],
    terms: Sequence[Terms],
    length: float,
    plain_transport: bool,
) -> tuple[Condition, ...]:
    """One condition at the inlet of each flowing field, and one at each end of a diffusing one."""
    needed = [
        (index, side)
        for index, term in enumerate(terms)
        for side in (LEFT, RIGHT)
        if term.diffuses or term.direction == (1, -1)[side]
    ]
    if len(equations) != len(needed) or any(e.has(integral, norm) for e in equations):
        raise NotLocal
    found: dict[tuple[int, int], Condition] = {}
    # Those with the fewest candidates choose first, so that a recycle takes the end left over.
    candidates = [(_slots(equation, fields, length, needed), equation) for equation in equations]
    for slots, equation in sorted(candidates, key=lambda entry: len(entry[0])):
        free = [slot for slot in slots if slot not in found]
        if not free:
            raise NotLocal
        found[free[0]] = _condition(equation, *free[0], fields, length, plain_transport)
    if plain_transport and sum(len(slots) > 1 for slots, _ in candidates) > 1:
        raise NotLocal  # inlets that hold each other must be solved together
    return tuple(found[slot] for slot in needed)


def side_of(probe: point, length: float) -> int | None:
    """The end that a point value is at, if any."""
    position = float(probe.args[1])
    return LEFT if position == 0 else RIGHT if math.isclose(position, length) else None


def written(expression: sympy.Basic) -> str:
    """An expression or an equation as text, with T(1) for a point value."""

    def call(symbol: sympy.Symbol, position: sympy.Float) -> sympy.Symbol:
        return sympy.Symbol(f"{symbol}({float(position):g})")

    sides = expression.args if isinstance(expression, sympy.Eq) else [expression]
    return " = ".join(sympy.sstr(side.replace(point, call), full_prec=False) for side in sides)


def _slots(
    equation: sympy.Eq, fields: Sequence[Quantity], length: float, needed: list[tuple[int, int]]
) -> list[tuple[int, int]]:
    """The ends that the equation could set, those of its left side first."""
    owners = {f.derivative(order): i for i, f in enumerate(fields) for order in (0, 1)}
    slots = []
    for half in equation.args:
        for probe in sorted(half.atoms(point), key=str):
            side = side_of(probe, length)
            if probe.args[0] not in owners or side is None:
                raise NotLocal
            slots.append((owners[probe.args[0]], side))
    return [slot for slot in dict.fromkeys(slots) if slot in needed]


def _condition(
    equation: sympy.Eq,
    index: int,
    side: int,
    fields: Sequence[Quantity],
    length: float,
    plain_transport: bool,
) -> Condition:
    field = fields[index]
    residual = (equation.lhs - equation.rhs).replace(
        point, lambda symbol, at: point(symbol, sympy.Float(length if at > 0 else 0.0))
    )
    at_ends = [point(field.derivative(k), sympy.Float(at)) for k in (0, 1) for at in (0.0, length)]
    unknowns = {probe: sympy.Dummy() for probe in ([at_ends[side]] if plain_transport else at_ends)}
    residual = residual.xreplace(unknowns)
    weights = [residual.diff(unknowns[p]) if p in unknowns else sympy.Integer(0) for p in at_ends]
    value = -sympy.sympify(residual.xreplace(dict.fromkeys(unknowns.values(), 0)))
    switches = residual.atoms(Relational)
    nonlinear = any(part.has(*unknowns.values()) for part in (*weights, *switches))
    if plain_transport:
        values = {f.symbol for f in fields}
        if nonlinear or any(probe.args[0] not in values for probe in residual.atoms(point)):
            raise NotLocal
        unit = Weights(*(sympy.Integer(probe == at_ends[side]) for probe in at_ends))
        return Condition(index, side, unit, value / weights[side])
    if nonlinear or residual.has(point):
        raise NotLocal
    return Condition(index, side, Weights(*weights), value)
