"""Matching linear boundary conditions to the fields and ends that need them.

The fast solvers need this form. Where there is none, `NotLocal` is raised, and `ends.py` checks
the conditions for the finite-volume solver instead.
"""

from collections.abc import Sequence
from typing import NamedTuple

import sympy
from sympy.core.relational import Relational

from dpsgym.model.boundary import LEFT, RIGHT, Condition, ConditionWeights, inward_sign, side_of
from dpsgym.model.symbols import Quantity, integral, norm, point
from dpsgym.model.transport import NotLocal, Terms


class FieldEnd(NamedTuple):
    """One end of one field."""

    field: int
    side: int


def match_conditions(
    equations: Sequence[sympy.Eq],
    fields: Sequence[Quantity],
    terms: Sequence[Terms],
    length: float,
    is_plain_transport: bool,
) -> tuple[Condition, ...]:
    """Return one `Condition` for each end that needs one, ordered by field and then by side."""
    needed = _needed_ends(terms)
    if len(equations) != len(needed):
        raise NotLocal
    if any(equation.has(integral, norm) for equation in equations):
        raise NotLocal
    candidates = [_candidate_ends(equation, fields, length, needed) for equation in equations]
    # Equations with the fewest candidates choose first, so that a recycle takes the end left over.
    turns = sorted(range(len(equations)), key=lambda k: len(candidates[k]))
    conditions: dict[FieldEnd, Condition] = {}
    for k in turns:
        unset = [end for end in candidates[k] if end not in conditions]
        if not unset:
            raise NotLocal
        end = unset[0]
        if is_plain_transport:
            conditions[end] = _inlet_condition(equations[k], end, fields, length)
        else:
            conditions[end] = _linear_condition(equations[k], end, fields, length)
    coupled_count = sum(len(ends) > 1 for ends in candidates)
    if is_plain_transport and coupled_count > 1:
        raise NotLocal  # inlets that depend on each other must be solved together
    return tuple(conditions[end] for end in needed)


def _needed_ends(terms: Sequence[Terms]) -> list[FieldEnd]:
    """Return the inlet of each flowing field, and both ends of each diffusing field."""
    ends = []
    for index, term in enumerate(terms):
        for side in (LEFT, RIGHT):
            if term.diffuses or term.direction == inward_sign(side):
                ends.append(FieldEnd(index, side))
    return ends


def _candidate_ends(
    equation: sympy.Eq, fields: Sequence[Quantity], length: float, needed: Sequence[FieldEnd]
) -> list[FieldEnd]:
    """Return the needed ends that the equation could set, with those of its left side first."""
    index_of = {}
    for index, field in enumerate(fields):
        index_of[field.symbol] = index
        index_of[field.derivative(1)] = index
    ends = []
    for half in equation.args:
        for probe in sorted(half.atoms(point), key=str):
            symbol = probe.args[0]
            side = side_of(probe, length)
            if symbol not in index_of or side is None:
                raise NotLocal
            end = FieldEnd(index_of[symbol], side)
            if end in needed and end not in ends:
                ends.append(end)
    return ends


def _inlet_condition(
    equation: sympy.Eq, end: FieldEnd, fields: Sequence[Quantity], length: float
) -> Condition:
    """Solve the equation for a field's inlet value, which may depend on other end values."""
    probes = _end_probes(fields[end.field], length)
    inlet = probes[end.side]
    (weight,), value, other_probes = _linear_form(equation, [inlet], length)
    symbols = {field.symbol for field in fields}
    if any(probe.args[0] not in symbols for probe in other_probes):
        raise NotLocal  # the condition holds a gradient
    weights = [sympy.Integer(1 if probe == inlet else 0) for probe in probes]
    return Condition(end.field, end.side, ConditionWeights(*weights), value / weight)


def _linear_condition(
    equation: sympy.Eq, end: FieldEnd, fields: Sequence[Quantity], length: float
) -> Condition:
    """Return the equation as a weighted sum of one field's values and gradients at both ends."""
    probes = _end_probes(fields[end.field], length)
    weights, value, other_probes = _linear_form(equation, probes, length)
    if other_probes:
        raise NotLocal  # the condition holds another field
    return Condition(end.field, end.side, ConditionWeights(*weights), value)


def _end_probes(field: Quantity, length: float) -> list[point]:
    """Return q(0), q(L), q_x(0) and q_x(L), in the order of `ConditionWeights`."""
    return [
        point(field.derivative(order), sympy.Float(position))
        for order in (0, 1)
        for position in (0.0, length)
    ]


def _linear_form(
    equation: sympy.Eq, probes: Sequence[point], length: float
) -> tuple[list[sympy.Expr], sympy.Expr, set[point]]:
    """Write the equation as  weights · probes = value,  or raise `NotLocal` if it is nonlinear.

    Return the weights, the value, and the other point values that these two hold.
    """

    def at_exact_end(symbol: sympy.Symbol, position: sympy.Float) -> point:
        """A position that was written for the far end may differ from `length` by rounding."""
        return point(symbol, sympy.Float(length if position > 0 else 0.0))

    residual = (equation.lhs - equation.rhs).replace(point, at_exact_end)
    unknowns = [sympy.Dummy() for _ in probes]
    residual = residual.xreplace(dict(zip(probes, unknowns, strict=True)))
    weights = [residual.diff(unknown) for unknown in unknowns]
    value = -sympy.sympify(residual.xreplace(dict.fromkeys(unknowns, 0)))
    switches = residual.atoms(Relational)
    if any(part.has(*unknowns) for part in (*weights, *switches)):
        raise NotLocal
    return weights, value, residual.atoms(point)
