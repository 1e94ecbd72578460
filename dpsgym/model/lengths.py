"""Putting fields of different lengths onto the one axis that the solvers have.

A field of length l is stretched onto the plant's length L. With s = l / L, its own position is s x,
its nth derivative is that on the shared axis over sⁿ, and its integrals are s times as large.
"""

import math
from dataclasses import replace

import sympy

from dpsgym.model.boundary import written
from dpsgym.model.declared import Declaration
from dpsgym.model.symbols import Field, ddx, integral, norm, point, running_integral, x


def on_one_axis(declaration: Declaration) -> Declaration:
    """Return the declaration with every position on the axis from 0 to its `length`."""
    length = declaration.length
    if all(field.length in (None, length) for field in declaration.fields):
        return declaration
    axis = _SharedAxis(length)
    return replace(
        declaration.with_rewritten_readings(axis.rewritten),
        equations={
            field: axis.rewritten(rate, field) for field, rate in declaration.equations.items()
        },
        boundary=tuple(map(axis.rewritten, declaration.boundary)),
    )


def _local_fields(expression: sympy.Basic) -> set[Field]:
    """Return the fields that an expression holds point by point."""
    if isinstance(expression, Field):
        return {expression}
    if isinstance(expression, point | integral | norm):
        return set()
    return set().union(*map(_local_fields, expression.args))


class _SharedAxis:
    """A translator from the fields' own positions to the axis from 0 to `length`."""

    def __init__(self, length: float) -> None:
        self._length = length
        # What `rewritten` is working on.
        self._expression: sympy.Basic = sympy.Integer(0)
        self._owner: sympy.Symbol | None = None

    def rewritten(self, expression: sympy.Basic, owner: sympy.Symbol | None = None) -> sympy.Basic:
        """Return an expression on the shared axis. `owner` is the field whose rate it is."""
        self._expression = expression
        self._owner = owner
        return self._stretched(expression, self._stretch_of(expression, owner))

    def _stretch_inside(self, integrand: sympy.Basic) -> sympy.Expr:
        """Return s for an integral. One of x alone is over the unit in whose expression it is."""
        if _local_fields(integrand):
            return self._stretch_of(integrand)
        if isinstance(self._owner, Field) or _local_fields(self._expression):
            return self._stretch_of(self._expression, self._owner)
        fields = self._expression.atoms(Field)
        if len({self._length_of(field) for field in fields}) != 1:
            raise ValueError(
                f"integral({written(integrand)}) holds no field, so it is not clear over which "
                "unit's length it is taken. Work it out by hand, or with sympy.integrate."
            )
        return self._stretch_of(fields.pop())

    def _length_of(self, field: Field) -> float:
        return field.quantity.length or self._length

    def _stretch_of(self, expression: sympy.Basic, owner: sympy.Symbol | None = None) -> sympy.Expr:
        """Return s for the fields that an expression holds point by point."""
        fields = sorted(_local_fields(expression), key=str)
        if isinstance(owner, Field):
            fields.insert(0, owner)
        if not fields:
            return sympy.Integer(1)
        length = self._length_of(fields[0])
        for other in fields:
            if self._length_of(other) != length:
                place = written(expression) if owner is None else f"The equation of {owner}"
                first, second = fields[0].quantity.name, other.quantity.name
                raise ValueError(
                    f"{place} mixes {first} and {second} point by point, but their lengths are "
                    f"{length:g} and {self._length_of(other):g}, so they share no position. Give "
                    f"them one length if they lie side by side. Otherwise use a point or an "
                    f"integral, such as {second}.at({self._length_of(other):g})."
                )
        # A fraction keeps terms that should cancel from leaving a rounding error.
        return sympy.Rational(repr(length)) / sympy.Rational(repr(self._length))

    def _stretched(self, expression: sympy.Basic, stretch: sympy.Expr) -> sympy.Basic:
        if isinstance(expression, point):
            return self._point(expression)
        if isinstance(expression, integral):
            (integrand,) = expression.args
            inside = self._stretch_inside(integrand)
            return inside * integral(self._stretched(integrand, inside))
        if isinstance(expression, norm):
            return self._norm(expression)
        if isinstance(expression, Field):
            return expression / stretch**expression.order
        if expression == x:
            return stretch * x
        if not expression.args:
            return expression
        rebuilt = expression.func(*(self._stretched(part, stretch) for part in expression.args))
        if isinstance(expression, ddx):
            return rebuilt / stretch
        if isinstance(expression, running_integral):
            return stretch * rebuilt
        return rebuilt

    def _point(self, probe: point) -> sympy.Expr:
        field, position = probe.args
        own_length = self._length_of(field)
        fraction = 1.0 if math.isclose(position, own_length) else float(position) / own_length
        if not 0 <= fraction <= 1:
            raise ValueError(
                f"The position of {field} must be between 0 and its length, {own_length:g}, not "
                f"{float(position):g}."
            )
        return field.at(fraction * self._length) / self._stretch_of(field) ** field.order

    def _norm(self, call: norm) -> norm:
        """Return the norm with the factor √s inside, since a norm must be a whole output."""
        stretch = self._stretch_inside(call.args[0])
        components = [self._stretched(part, stretch) for part in call.components]
        if len(components) == 1:
            return norm(sympy.sqrt(stretch) * components[0])
        return norm(sympy.sqrt(sympy.Add(*(stretch * part**2 for part in components))))
