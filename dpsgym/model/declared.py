"""A plant's expressions in the symbols that its user wrote, before anything is rewritten."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import sympy

from dpsgym._support import checks
from dpsgym.model import validation
from dpsgym.model.boundary import declared_boundary
from dpsgym.model.constraints import declared_constraints, default_scale
from dpsgym.model.costs import declared_costs
from dpsgym.model.measurements import declared_measurements
from dpsgym.model.periodic import expand_fluxes
from dpsgym.model.symbols import (
    Declared,
    Expression,
    Field,
    Quantity,
    State,
    checked_length,
    ddx,
    x,
)

Equations = Mapping[Field, Expression] | Mapping[Field | State, Expression | sympy.Eq]


@dataclass(frozen=True, eq=False)
class Declaration:
    """The expressions among the arguments of `Plant`, each in one form.

    Attributes:
        equations: the time derivative of each field and state, or an algebraic state's `Eq`.
        measurement_ranges: not yet checked, and None where none is stated.
        length: the length of each field that has none of its own.
    """

    equations: dict[Field | State, sympy.Basic]
    boundary: tuple[sympy.Eq, ...]
    outputs: dict[str, sympy.Expr]
    limits: tuple[sympy.Rel, ...]
    constraints: dict[str, sympy.Rel]
    constraint_scales: dict[str, float]
    measurements: dict[str, sympy.Expr]
    measurement_ranges: dict[str, object]
    costs: dict[str, sympy.Expr]
    length: float

    @property
    def fields(self) -> tuple[Quantity, ...]:
        """The fields and states that have an equation."""
        return tuple(field.quantity for field in self.equations)

    @property
    def expressions(self) -> list[sympy.Basic]:
        """Every expression, and the size of each cross-section."""
        sizes = [sympy.sympify(field.across.size) for field in self.fields if field.across]
        by_name = (self.outputs, self.constraints, self.measurements, self.costs)
        named = [expression for group in by_name for expression in group.values()]
        return [*self.equations.values(), *self.boundary, *self.limits, *named, *sizes]

    def symbols(self) -> set[Declared]:
        """Check the expressions' functions and symbols, and return their symbols other than x."""
        return validation.declared_symbols(self.expressions, self.fields)

    def with_rewritten_readings(
        self, rewrite: Callable[[sympy.Basic], sympy.Basic]
    ) -> "Declaration":
        """Return a copy in which all but the equations and the boundary has been rewritten."""

        def by_name(group: Mapping[str, sympy.Basic]) -> dict[str, sympy.Basic]:
            return {name: rewrite(expression) for name, expression in group.items()}

        return replace(
            self,
            outputs=by_name(self.outputs),
            limits=tuple(map(rewrite, self.limits)),
            constraints=by_name(self.constraints),
            measurements=by_name(self.measurements),
            costs=by_name(self.costs),
        )

    def with_inequalities(self, constraints: object) -> "Declaration":
        """Return a copy with more constraints, written as for the argument of `Plant`."""
        inequalities, stated_scales = declared_constraints(constraints)
        scales = {
            name: default_scale(name, inequalities[name])
            if scale is None
            else checks.positive(f"The scale of the constraint {name}", scale)
            for name, scale in stated_scales.items()
        }
        return replace(
            self,
            constraints=self.constraints | inequalities,
            constraint_scales=self.constraint_scales | scales,
        )


def declare(
    equations: Equations,
    boundary: object,
    outputs: Mapping[str, Expression],
    *,
    length: object,
    periodic: bool,
    limits: Sequence[sympy.Rel],
    constraints: object,
    costs: object,
    measurements: object,
) -> Declaration:
    """Check the types of the arguments of `Plant`, and return them as a `Declaration`."""
    stated_length = None if length is None else checked_length(length)
    validation.check_types(equations, outputs, limits)
    plant_length = stated_length or _shared_length([field.quantity for field in equations])
    conditions = declared_boundary(boundary, plant_length)
    readings, measurement_ranges = declared_measurements(measurements)
    rates = {}
    for field, entry in equations.items():
        rate = _differentiate(sympy.sympify(entry, strict=True))
        rates[field] = expand_fluxes(rate) if periodic else rate
    declaration = Declaration(
        equations=rates,
        boundary=tuple(conditions),
        outputs={name: sympy.sympify(output, strict=True) for name, output in outputs.items()},
        limits=tuple(limits),
        constraints={},
        constraint_scales={},
        measurements=readings,
        measurement_ranges=measurement_ranges,
        costs=declared_costs(costs),
        length=plant_length,
    )
    return declaration.with_inequalities(constraints)


def _shared_length(fields: Sequence[Quantity]) -> float:
    """Return the length that all the fields state, if they state the same one, and else 1."""
    lengths = {field.length for field in fields if not field.is_lumped}
    return (lengths.pop() or 1.0) if len(lengths) == 1 else 1.0


def _differentiate(rate: sympy.Basic) -> sympy.Basic:
    """Work out every derivative in the rate but the outermost `ddx`."""

    def with_inner_worked_out(flux: sympy.Expr) -> sympy.Expr:
        return ddx(flux.replace(ddx, lambda inner: inner.diff(x)))

    if rate.has(sympy.Derivative):
        rate = rate.doit()
    return rate.replace(ddx, with_inner_worked_out)
