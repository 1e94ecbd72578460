"""Rewriting a declaration into what the solvers take, in plain SymPy symbols.

Users write in `Declared` symbols, each of which carries its range and value. A plant keeps these
as `Quantity` records, and its expressions hold only the symbols' names. On the way, `lengths` puts
all fields on one axis, and `across` turns each field that varies across into a few ordinary ones.
"""

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import sympy

from dpsgym.model import validation
from dpsgym.model.across import Section, collocated
from dpsgym.model.boundary import with_inflows
from dpsgym.model.declared import Declaration
from dpsgym.model.lengths import on_one_axis
from dpsgym.model.sampling import Ranges
from dpsgym.model.symbols import Declared, Input, Parameter, Quantity, State, point


@dataclass(frozen=True)
class ParsedPlant:
    """The parts of a declaration in plain symbols, before its equations are analysed.

    Attributes:
        equations: the time derivative of each field and state, or an algebraic state's `Eq`.
    """

    equations: dict[Quantity, sympy.Basic]
    inputs: tuple[Quantity, ...]
    parameters: tuple[Quantity, ...]
    boundary: tuple[sympy.Eq, ...]
    outputs: dict[str, sympy.Expr]
    limits: tuple[sympy.Rel, ...]
    constraints: dict[str, sympy.Rel]
    measurements: dict[str, sympy.Expr]
    costs: dict[str, sympy.Expr]
    sections: tuple[Section, ...] = ()

    @property
    def rates(self) -> dict[Quantity, sympy.Expr]:
        """The time derivative of each field and state that has one."""
        return {
            field: rate for field, rate in self.equations.items() if not isinstance(rate, sympy.Eq)
        }

    @property
    def residuals(self) -> dict[Quantity, sympy.Expr]:
        """For each algebraic state, what is 0 when its equation holds."""
        return {
            state: equation.lhs - equation.rhs
            for state, equation in self.equations.items()
            if isinstance(equation, sympy.Eq)
        }


def parse(declaration: Declaration, points_across: int) -> ParsedPlant:
    """Check a declaration, and return it as the solvers take it."""
    declaration.symbols()  # This refuses what the rewriting could not take.
    rewritten, sections = collocated(on_one_axis(declaration), points_across)
    parsed = replace(_in_plain_symbols(rewritten, declaration), sections=sections)
    _check_expressions(parsed, declaration.length)
    return parsed


@functools.lru_cache(maxsize=64)
def as_written(declaration: Declaration) -> ParsedPlant:
    """Return a declaration in plain symbols and with nothing rewritten, to be shown or saved."""
    plain = _in_plain_symbols(declaration, declaration)
    quantities = [symbol.quantity for symbol in declaration.symbols()]
    ranges = Ranges([*declaration.fields, *quantities], declaration.length)
    return replace(plain, boundary=with_inflows(plain.boundary, ranges))


def _in_plain_symbols(declaration: Declaration, original: Declaration) -> ParsedPlant:
    """Return a declaration in plain symbols, with the inputs and parameters of its `original`."""
    plain = plain_symbols(sympy.Tuple(*declaration.expressions).atoms(Declared))
    readings = declaration.with_rewritten_readings(lambda expression: expression.xreplace(plain))
    symbols = sympy.Tuple(*original.expressions).atoms(Declared)
    return ParsedPlant(
        equations={
            field.quantity: rate.xreplace(plain) for field, rate in declaration.equations.items()
        },
        inputs=_quantities(symbols, Input),
        parameters=_quantities(symbols, Parameter),
        boundary=tuple(condition.xreplace(plain) for condition in declaration.boundary),
        outputs=readings.outputs,
        limits=readings.limits,
        constraints=readings.constraints,
        measurements=readings.measurements,
        costs=readings.costs,
    )


def plain_symbols(symbols: Iterable[Declared]) -> Mapping[sympy.Basic, sympy.Expr]:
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


def _quantities(symbols: Iterable[Declared], symbol_type: type[Declared]) -> tuple[Quantity, ...]:
    """Return the quantities of the symbols of one type, in alphabetical order."""
    quantities = [symbol.quantity for symbol in symbols if isinstance(symbol, symbol_type)]
    return tuple(sorted(quantities, key=lambda quantity: quantity.name))


def ordered_inputs(
    inputs: tuple[Quantity, ...], order: Sequence[Input] | None
) -> tuple[Quantity, ...]:
    """Return a plant's inputs in the stated order, or else as they are, in alphabetical order."""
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
    # An algebraic state's residual is one number, as a lumped state's rate is.
    by_field = parsed.rates | parsed.residuals
    fields = list(by_field)
    rates = list(by_field.values())
    outputs = parsed.outputs.values()
    measurements = parsed.measurements.values()
    costs = parsed.costs.values()
    inequalities = [*parsed.limits, *parsed.constraints.values()]
    lumped_rates = validation.lumped_rates(fields, rates)

    scalars = [*lumped_rates, *parsed.boundary, *outputs, *measurements, *costs]
    all_but_rates = [*parsed.boundary, *outputs, *inequalities, *measurements, *costs]
    everything = [*rates, *all_but_rates]
    validation.check_derivatives(fields, rates, all_but_rates)
    validation.check_scalars(fields, scalars)
    validation.check_norms(parsed.outputs)
    validation.check_along_plant(everything, parsed.parameters, length)
