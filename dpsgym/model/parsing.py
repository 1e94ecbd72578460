"""Reading the arguments of `Plant` into checked expressions of plain SymPy symbols.

Users write in `Declared` symbols, each of which carries its range and value. A plant keeps these
as `Quantity` records, and its expressions hold only the symbols' names.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import sympy

from dpsgym.model import validation
from dpsgym.model.boundary import declared_boundary
from dpsgym.model.constraints import declared_constraints
from dpsgym.model.costs import declared_costs
from dpsgym.model.measurements import declared_measurements
from dpsgym.model.periodic import expand_fluxes
from dpsgym.model.symbols import (
    Declared,
    Expression,
    Field,
    Input,
    Parameter,
    Quantity,
    State,
    ddx,
    point,
    x,
)


@dataclass(frozen=True)
class ParsedPlant:
    """The parts of a declaration in plain symbols, before its equations are analysed."""

    fields: tuple[Quantity, ...]
    inputs: tuple[Quantity, ...]
    parameters: tuple[Quantity, ...]
    rates: tuple[sympy.Expr, ...]
    boundary: tuple[sympy.Eq, ...]
    outputs: dict[str, sympy.Expr]
    limits: tuple[sympy.Rel, ...]
    constraints: dict[str, sympy.Rel]
    constraint_scales: dict[str, object]  # not yet checked, and None where none is stated
    measurements: dict[str, sympy.Expr]
    measurement_ranges: dict[str, object]  # not yet checked, and None where none is stated
    costs: dict[str, sympy.Expr]


def parse(
    equations: Mapping[Field, Expression] | Mapping[Field | State, Expression],
    boundary: object,
    outputs: Mapping[str, Expression],
    *,
    inputs: Sequence[Input] | None,
    length: float,
    periodic: bool,
    limits: Sequence[sympy.Rel],
    constraints: object,
    costs: object,
    measurements: object,
) -> ParsedPlant:
    """Check the arguments of `Plant`, and return them in plain symbols."""
    conditions = declared_boundary(boundary, length)
    inequalities, constraint_scales = declared_constraints(constraints)
    readings, measurement_ranges = declared_measurements(measurements)
    cost_rates = declared_costs(costs)
    fields = tuple(field.quantity for field in equations)
    rates = [_differentiate(sympy.sympify(rate, strict=True)) for rate in equations.values()]
    if periodic:
        rates = [expand_fluxes(rate) for rate in rates]
    formulas = {name: sympy.sympify(output, strict=True) for name, output in outputs.items()}

    expressions = [
        *rates,
        *conditions,
        *formulas.values(),
        *limits,
        *inequalities.values(),
        *readings.values(),
        *cost_rates.values(),
    ]
    symbols = validation.declared_symbols(expressions, fields)
    plain = plain_symbols(symbols)
    parsed = ParsedPlant(
        fields=fields,
        inputs=_ordered_inputs(symbols, inputs),
        parameters=_quantities(symbols, Parameter),
        rates=tuple(rate.xreplace(plain) for rate in rates),
        boundary=tuple(condition.xreplace(plain) for condition in conditions),
        outputs={name: formula.xreplace(plain) for name, formula in formulas.items()},
        limits=tuple(limit.xreplace(plain) for limit in limits),
        constraints={name: inequality.xreplace(plain) for name, inequality in inequalities.items()},
        constraint_scales=constraint_scales,
        measurements={name: reading.xreplace(plain) for name, reading in readings.items()},
        measurement_ranges=measurement_ranges,
        costs={name: rate.xreplace(plain) for name, rate in cost_rates.items()},
    )
    _check_expressions(parsed, length)
    return parsed


def plain_symbols(symbols: Iterable[Declared]) -> dict[Declared, sympy.Expr]:
    """Return the plain replacement for each declared symbol.

    Solvers keep a lumped state as a flat profile, so it becomes that profile's value at x = 0.
    """
    replacements = {}
    for symbol in symbols:
        plain = symbol.quantity.derivative(symbol.order)
        if isinstance(symbol, State):
            replacements[symbol] = point(plain, sympy.Float(0.0))
        else:
            replacements[symbol] = plain
    return replacements


def _differentiate(rate: sympy.Expr) -> sympy.Expr:
    """Work out every derivative in the rate but the outermost `ddx`."""

    def with_inner_worked_out(flux: sympy.Expr) -> sympy.Expr:
        return ddx(flux.replace(ddx, lambda inner: inner.diff(x)))

    if rate.has(sympy.Derivative):
        rate = rate.doit()
    return rate.replace(ddx, with_inner_worked_out)


def _quantities(symbols: Iterable[Declared], symbol_type: type[Declared]) -> tuple[Quantity, ...]:
    """Return the quantities of the symbols of one type, in alphabetical order."""
    quantities = [symbol.quantity for symbol in symbols if isinstance(symbol, symbol_type)]
    return tuple(sorted(quantities, key=lambda quantity: quantity.name))


def _ordered_inputs(symbols: set[Declared], order: Sequence[Input] | None) -> tuple[Quantity, ...]:
    """Return the inputs among the symbols, in the stated order or else in alphabetical order."""
    inputs = _quantities(symbols, Input)
    if not inputs:
        raise ValueError("The plant has no Input. Put one in an equation or a boundary.")
    if order is None:
        return inputs
    listed = _quantities(order, Input)
    if len(order) != len(inputs) or listed != inputs:
        names = ", ".join(entry.name for entry in inputs)
        raise ValueError(f"inputs must list each Input once: {names}.")
    return tuple(entry.quantity for entry in order)


def _check_expressions(parsed: ParsedPlant, length: float) -> None:
    """Raise a ValueError if an expression holds something that is not allowed in its place."""
    fields = parsed.fields
    outputs = parsed.outputs.values()
    measurements = parsed.measurements.values()
    costs = parsed.costs.values()
    inequalities = [*parsed.limits, *parsed.constraints.values()]
    lumped_rates = validation.lumped_rates(fields, parsed.rates)

    scalars = [*lumped_rates, *parsed.boundary, *outputs, *measurements, *costs]
    all_but_rates = [*parsed.boundary, *outputs, *inequalities, *measurements, *costs]
    everything = [*parsed.rates, *all_but_rates]
    validation.check_derivatives(fields, parsed.rates, all_but_rates)
    validation.check_scalars(fields, scalars)
    validation.check_norms(parsed.outputs)
    validation.check_along_plant(everything, parsed.parameters, length)
