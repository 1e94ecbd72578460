"""A declaration in the one standard form that the solvers take, checked to be well posed."""

import contextlib
import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass

import sympy

from dpsgym.model import algebraic, transport, validation
from dpsgym.model.across import Section
from dpsgym.model.balances import Balances
from dpsgym.model.boundary import Condition, with_inflows
from dpsgym.model.constraints import Constraint
from dpsgym.model.costs import RunningCost, make_running_cost
from dpsgym.model.declared import Declaration
from dpsgym.model.ends import check_conditions
from dpsgym.model.feeds import check_danckwerts_speeds, check_feeds
from dpsgym.model.jumps import check_jumps
from dpsgym.model.matching import match_conditions
from dpsgym.model.measurements import measured_quantity
from dpsgym.model.parsing import ParsedPlant, parse, plain_symbols
from dpsgym.model.periodic import periodic_terms
from dpsgym.model.sampling import Ranges
from dpsgym.model.symbols import Declared, Quantity


@dataclass(frozen=True)
class SolverForm:
    """A plant's expressions in plain symbols, on one axis from 0 to `length`.

    Attributes:
        declaration: the expressions as they were written.
        fields: the rows of a solver's state. Those with no rate of their own come last.
        rates: the time derivative of each row, which is 0 for those last rows.
        measurements: the formula of each of the last rows.
        algebraic_count: how many of those, the first ones, are algebraic states.
        terms: the speed, diffusivity and source in each row's equation.
        conditions: the boundary conditions in linear form, or none unless `is_local`.
        is_local: whether its equations are local and its boundary conditions linear, with no
            lumped state, `ddx`, measurement or periodic domain.
        sections: the rows of each field that varies across.
        points_across: the number of points across that those fields are kept at.
    """

    declaration: Declaration = dataclasses.field(compare=False, repr=False)
    fields: tuple[Quantity, ...]
    inputs: tuple[Quantity, ...]
    parameters: tuple[Quantity, ...]
    rates: tuple[sympy.Expr, ...]
    boundary: tuple[sympy.Eq, ...]
    output_names: tuple[str, ...]
    outputs: tuple[sympy.Expr, ...]
    limits: tuple[sympy.Rel, ...]
    length: float
    terms: tuple[transport.Terms, ...]
    conditions: tuple[Condition, ...]
    constraints: tuple[Constraint, ...]
    costs: tuple[RunningCost, ...]
    measurements: tuple[sympy.Expr, ...]
    algebraic_count: int
    is_local: bool
    sections: tuple[Section, ...]
    points_across: int


@functools.lru_cache(maxsize=32)
def solver_form(declaration: Declaration, periodic: bool, points_across: int) -> SolverForm:
    """Return a declaration as the solvers take it, or raise a ValueError that says why not."""
    length = declaration.length
    parsed = parse(declaration, points_across)
    ranges = Ranges([*parsed.equations, *parsed.inputs, *parsed.parameters], length)
    boundary = with_inflows(parsed.boundary, ranges)
    formulas = algebraic.solved(parsed.residuals, ranges)
    formulas |= _measurements(declaration, parsed, ranges)
    fields = (*parsed.rates, *formulas)
    rates = (*parsed.rates.values(), *[sympy.Integer(0)] * len(formulas))

    terms, conditions = _standard_form(fields, rates, boundary, ranges, periodic)
    nominal_values = {parameter.symbol: parameter.value for parameter in parsed.parameters}
    balances = Balances(fields, rates, ranges)
    check_jumps(balances, nominal_values)
    check_danckwerts_speeds(balances, parsed.boundary)
    check_feeds(fields, terms, boundary, ranges)
    validation.check_finite(fields, rates, terms, nominal_values, length)
    return SolverForm(
        declaration=declaration,
        fields=fields,
        inputs=parsed.inputs,
        parameters=parsed.parameters,
        rates=rates,
        boundary=boundary,
        output_names=tuple(parsed.outputs),
        outputs=tuple(parsed.outputs.values()),
        limits=parsed.limits,
        length=length,
        terms=terms,
        conditions=conditions or (),
        constraints=constraints_of(declaration, parsed),
        costs=tuple(make_running_cost(name, rate, ranges) for name, rate in parsed.costs.items()),
        measurements=tuple(formulas.values()),
        algebraic_count=len(parsed.residuals),
        is_local=conditions is not None,
        sections=parsed.sections,
        points_across=points_across,
    )


def constraints_of(declaration: Declaration, parsed: ParsedPlant) -> tuple[Constraint, ...]:
    """Return the constraints of a declaration, given its `parsed` form."""
    constraints = []
    for name, inequality in parsed.constraints.items():
        excess = inequality.lts - inequality.gts
        written = declaration.constraints[name]
        written = written.xreplace(plain_symbols(written.atoms(Declared)))
        declared = None if written == inequality else written.lts - written.gts
        scale = declaration.constraint_scales[name]
        constraints.append(Constraint(name, excess, scale, declared=declared))
    return tuple(constraints)


def _measurements(
    declaration: Declaration, parsed: ParsedPlant, ranges: Ranges
) -> dict[Quantity, sympy.Expr]:
    """Return the formula of each measurement, by the lumped row that holds it."""
    taken_names = [entry.name for entry in declaration.fields + parsed.inputs + parsed.parameters]
    formulas = {}
    for name, expression in parsed.measurements.items():
        if name in taken_names:
            raise ValueError(f"The name {name} stands for two things. Rename the measurement.")
        span = declaration.measurement_ranges[name]
        formulas[measured_quantity(name, expression, span, ranges)] = expression
    return formulas


def _standard_form(
    fields: Sequence[Quantity],
    rates: Sequence[sympy.Expr],
    boundary: Sequence[sympy.Eq],
    ranges: Ranges,
    periodic: bool,
) -> tuple[tuple[transport.Terms, ...], tuple[Condition, ...] | None]:
    """Check that the plant is well posed, and return its terms and its linear conditions.

    The conditions are None unless the plant is local, in the sense of `SolverForm.is_local`.
    """
    if periodic:
        return periodic_terms(fields, rates, boundary), None
    validation.check_second_order(fields, rates)
    with contextlib.suppress(transport.NotLocal):
        terms = transport.split(fields, rates, ranges)
        is_transport = transport.is_plain_transport(fields, rates)
        return terms, match_conditions(boundary, fields, terms, ranges.length, is_transport)
    balances = Balances(fields, rates, ranges)
    balances.check()
    check_conditions(balances, boundary)
    return balances.terms, None
