"""Checks on what a declaration may hold, and where. Each raises a ValueError that names a fix."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real

import numpy as np
import sympy

from dpsgym.model import transport
from dpsgym.model.boundary import side_of, written
from dpsgym.model.poles import grows_toward, inner_pole
from dpsgym.model.symbols import (
    HIGHEST_ORDER,
    Declared,
    Field,
    Inequality,
    Nonlocal,
    Quantity,
    State,
    ddx,
    integral,
    local_symbols,
    locally,
    mean_across,
    norm,
    point,
    running_integral,
    x,
)

# The functions that every back end can evaluate.
FUNCTIONS = (
    sympy.exp,
    sympy.log,
    sympy.sin,
    sympy.cos,
    sympy.tan,
    sympy.tanh,
    sympy.sinh,
    sympy.cosh,
    sympy.asin,
    sympy.acos,
    sympy.atan,
    sympy.asinh,
    sympy.atanh,
    sympy.erf,
    sympy.Abs,
    sympy.sign,
    sympy.Heaviside,
    sympy.Piecewise,
    sympy.Max,
    sympy.Min,
)
_NOT_FINITE = (sympy.nan, sympy.zoo, sympy.oo, -sympy.oo)
_COVERAGE_SAMPLES = 65  # positions at which one of a Piecewise's cases must hold
# A hundred times nearer to a pole, 1 / distance is a hundred times as large, and has no integral.
_DIVERGENT_GROWTH = 90
_UNBOUNDED_GROWTH = 2  # which milder poles pass too, such as that of 1 / sqrt(distance)


def check_types(equations: object, outputs: object, limits: Iterable[object]) -> None:
    """Raise a ValueError unless these arguments of `Plant` hold the right types of entries."""
    if not isinstance(equations, Mapping) or not equations:
        raise ValueError("equations must be a dict from each Field to its time derivative.")
    for field in equations:
        if not isinstance(field, Field | State) or field.order:
            raise ValueError(
                f"The keys of equations must be Fields or States, and {field!r} is not one. "
                "For an algebraic equation, give a State an Eq in place of its rate."
            )
        if isinstance(field, Field) and field.name != field.whole:
            raise ValueError(f"{field} follows from {field.whole}, so it takes no equation.")
        if isinstance(field, Field) and isinstance(equations[field], sympy.Eq):
            raise ValueError(
                f"The Field {field} cannot be algebraic, since the solvers would have to solve for "
                "a whole profile at every step. Solve its equation by hand and use the formula, "
                "with running_integral if it holds .dx. If you meant its rate, give just the "
                "right-hand side, as in {T: -T.dx}. Only a State may have an Eq."
            )
    if not any(isinstance(field, Field) for field in equations):
        raise ValueError(
            "A plant needs at least one Field. For a stirred vessel, declare one of its States as "
            "a Field whose equation has no derivative."
        )
    if not isinstance(outputs, Mapping) or not outputs:
        raise ValueError('outputs must be a dict such as {"T_out": T.at(1)}.')
    rates = [(name, rate) for name, rate in equations.items() if not isinstance(rate, sympy.Eq)]
    for name, entry in [*rates, *outputs.items()]:
        if isinstance(entry, bool) or not isinstance(entry, sympy.Expr | Real):
            raise ValueError(
                f"The entry for {name} must be an expression, not {entry!r}. An equation is just "
                "its right-hand side, as in {T: -T.dx}, or an Eq for an algebraic State."
            )
    if not all(isinstance(limit, Inequality) for limit in limits):
        raise ValueError("limits must be a list of inequalities, such as [T <= 1.5].")


def declared_symbols(
    expressions: Iterable[sympy.Basic], fields: Sequence[Quantity]
) -> set[Declared]:
    """Check the expressions' functions and symbols, and return their symbols other than x."""
    symbols: set[Declared] = set()
    for expression in expressions:
        _check_operations(expression)
        symbols |= expression.atoms(sympy.Symbol) - {x}
    _check_symbols(symbols, fields)
    return symbols


def _check_operations(expression: sympy.Basic) -> None:
    """Refuse the functions, operators and numbers that the solvers cannot evaluate."""
    if expression.has(sympy.DiracDelta):
        raise ValueError(
            "The derivative of a jump (DiracDelta) cannot be solved for. Write a flux whose "
            "coefficient jumps inside ddx, as ddx(k * T.dx). Give a point source a width."
        )
    if expression.has(sympy.I, *_NOT_FINITE):
        raise ValueError(f"{written(expression)} holds a number that is not real and finite.")
    if expression.has(sympy.Integral, sympy.Derivative):
        raise ValueError(
            f"Write {written(expression)} with integral, running_integral, ddx or .dx."
        )
    for call in expression.atoms(sympy.Function):
        if not isinstance(call, (*FUNCTIONS, Nonlocal, ddx, mean_across)):
            known = ", ".join(function.__name__ for function in FUNCTIONS)
            raise ValueError(f"The function {call.func} is not supported. Use: {known}, sqrt.")


def _check_symbols(symbols: Iterable[sympy.Symbol], fields: Sequence[Quantity]) -> None:
    """Refuse an undeclared symbol, a state with no equation, and a name with two meanings."""
    # A field T also takes up the names T_x, T_xx and so on.
    owners = {
        field.derivative(order).name: field
        for field in fields
        for order in range(HIGHEST_ORDER + 1)
    }
    for symbol in sorted(symbols, key=str):
        if not isinstance(symbol, Declared):
            raise ValueError(
                f"Unknown symbol {symbol}. Declare it as a Field, State, Input or Parameter. "
                "Position is dpsgym.x, and the only other coordinate is a field's .r."
            )
        if isinstance(symbol, Field) and symbol.whole != symbol.quantity.name:
            _check_part(symbol, fields)
        elif isinstance(symbol, Field | State) and symbol.quantity not in fields:
            raise ValueError(f"The state {symbol.quantity.name} has no equation. Give it one.")
        owner = owners.setdefault(symbol.name, symbol.quantity)
        if owner != symbol.quantity or symbol.name == "x":
            raise ValueError(f"The name {symbol.name} stands for two things. Rename one.")


def _check_part(part: Field, fields: Sequence[Quantity]) -> None:
    """Refuse a part, such as `q.mean`, unless it is of one of the fields."""
    for field in fields:
        if replace(part.quantity, name=part.whole, across=field.across) == field and field.across:
            return
    raise ValueError(f"The state {part.whole} has no equation. Give it one.")


def lumped_rates(fields: Sequence[Quantity], rates: Sequence[sympy.Expr]) -> list[sympy.Expr]:
    """Return the rates of the lumped states."""
    return [rate for field, rate in zip(fields, rates, strict=True) if field.is_lumped]


def _calls(expressions: Iterable[sympy.Basic], *functions: type) -> Iterator[sympy.Expr]:
    """Yield the calls of these functions in each expression."""
    for expression in expressions:
        yield from expression.atoms(*functions)


def _eighths(length: float) -> list[float]:
    """Return the nine positions, ends included, at which an equation is evaluated exactly."""
    return [length * k / 8 for k in range(9)]


def check_scalars(fields: Sequence[Quantity], expressions: Iterable[sympy.Basic]) -> None:
    """Refuse an expression that varies along x where one number is needed.

    This applies to boundary conditions, outputs, costs, measurements and lumped states' rates.
    """
    profiles = {x, *transport.derivatives(fields, 0, 1, 2)}
    for expression in expressions:
        varying = local_symbols(expression) & profiles
        if varying:
            culprit = written(expression) if varying == {x} else min(varying, key=str)
            raise ValueError(f"{culprit} varies along the plant. Say where, as in T.at(1).")


def check_norms(outputs: Mapping[str, sympy.Expr]) -> None:
    """Refuse an output that holds a norm as a part of a larger expression."""
    for name, output in outputs.items():
        if output.has(norm) and not isinstance(output, norm):
            raise ValueError(f"In the output {name}, norm() must be the whole expression.")


def check_derivatives(
    fields: Sequence[Quantity], rates: Sequence[sympy.Expr], others: Sequence[sympy.Basic]
) -> None:
    """Refuse a derivative along x in a place where the solvers do not provide it.

    Whole profiles of derivatives exist only in the fields' equations, outside integrals. Elsewhere
    there is only the gradient at a point. `others` are the expressions that are not rates.
    """
    all_derivatives = set(transport.derivatives(fields, 1, 2, 3, 4))
    higher_derivatives = transport.derivatives(fields, 2, 3, 4)
    nonlocal_parts = list(_calls([*rates, *others], Nonlocal))
    integrands = [part.args[0] for part in nonlocal_parts if not isinstance(part, point)]
    for part in (*others, *lumped_rates(fields, rates), *integrands):
        if part.has(ddx) or local_symbols(part) & all_derivatives:
            raise ValueError(
                f"Outside a field's equation, and inside an integral, a slope must be at a point, "
                f"as in T.dx.at(1), and in {written(part)} it is not."
            )
    for part in nonlocal_parts:
        if part.has(*higher_derivatives):
            raise ValueError(f"{written(part)} is a curvature at a point. Use a value or a slope.")


def check_second_order(fields: Sequence[Quantity], rates: Sequence[sympy.Expr]) -> None:
    """Refuse a third or a fourth derivative, which a plant with ends may not hold."""
    second = transport.derivatives(fields, 2)
    higher = transport.derivatives(fields, 3, 4)
    has_second_in_flux = any(call.has(*second) for call in _calls(rates, ddx))
    if has_second_in_flux or any(rate.has(*higher) for rate in rates):
        raise ValueError(
            "The equations hold a third derivative or a fourth, which only a plant with "
            "periodic=True may. With ends, higher derivatives than a second are out of scope."
        )


def check_positions(expressions: Iterable[sympy.Basic], length: float) -> None:
    """Refuse a point value that lies outside the plant."""
    for probe in _calls(expressions, point):
        position = float(probe.args[1])
        if side_of(probe, length) is None and not 0 <= position <= length:
            raise ValueError(
                f"The position of {probe.args[0]} must be between 0 and {length:g}, not "
                f"{position:g}. If the plant is longer, give Plant its length."
            )


def check_finite(
    fields: Sequence[Quantity],
    rates: Sequence[sympy.Expr],
    terms: Sequence[transport.Terms],
    nominal_values: Mapping[sympy.Symbol, float],
    length: float,
) -> None:
    """Refuse an equation that has a pole in x.

    The boundary conditions set a diffusing field's ends, so a term such as a sphere's 2/x is safe
    at those.
    """
    for field, rate, term in zip(fields, rates, terms, strict=True):
        if not rate.has(x):
            continue
        positions = _eighths(length)
        if term.diffuses:
            positions = positions[1:-1]
        pole = inner_pole(rate, nominal_values, length, _UNBOUNDED_GROWTH)
        for position in positions:
            value = locally(rate, {x: sympy.Float(position) if position else 0})
            if pole is None and value.has(*_NOT_FINITE):
                pole = position
        if pole is not None:
            raise ValueError(
                f"The equation of {field.name} is not finite at x = {pole:g}. That is "
                "allowed only at the ends of a diffusing field. Shift x away from the pole."
            )


def check_cases(expressions: Iterable[sympy.Basic], length: float) -> None:
    """Refuse a Piecewise whose cases leave it without a value somewhere."""
    for call in _calls(expressions, sympy.Piecewise):
        is_covered = sympy.Or(*(piece.cond for piece in call.args))
        if is_covered.free_symbols == {x}:  # then the cases need to cover only the plant
            positions = [*np.linspace(0, length, _COVERAGE_SAMPLES), *_edges(is_covered, length)]
            is_covered = sympy.And(*(is_covered.subs(x, position) for position in positions))
        if is_covered != sympy.true and sympy.simplify(is_covered) != sympy.true:
            raise ValueError(
                f"{written(call)} has no value where none of its cases holds. End it with one "
                "that always does, such as (0, True)."
            )


def _edges(condition: sympy.Basic, length: float) -> list[sympy.Expr]:
    """Return the positions in the plant that a condition compares x with."""
    return [
        relation.rhs
        for relation in condition.atoms(sympy.Rel)
        if relation.lhs == x and relation.rhs.is_number and 0 <= relation.rhs <= length
    ]


def check_integrals(
    expressions: Iterable[sympy.Basic], nominal_values: Mapping[sympy.Symbol, float], length: float
) -> None:
    """Refuse an integrand with a pole, which has an integral only if the fields vanish there."""
    for call in set(_calls(expressions, integral, running_integral, norm)):
        integrand = call.args[0]
        if not integrand.has(x):
            continue
        if isinstance(call, norm):
            integrand = integrand**2
        pole = inner_pole(integrand, nominal_values, length, _DIVERGENT_GROWTH)
        for end in (0.0, length):
            if pole is None and grows_toward(integrand, end, length, _DIVERGENT_GROWTH):
                pole = end
        if pole is not None:
            raise ValueError(
                f"What is inside {written(call)} is infinite at x = {pole:g}, so it has no "
                "value. Shift x away from the pole, or leave that place out with a Piecewise."
            )


def check_along_plant(
    expressions: Sequence[sympy.Basic], parameters: Iterable[Quantity], length: float
) -> None:
    """Refuse a point outside the plant, a Piecewise with a gap, and an integrand with a pole."""
    nominal_values = {parameter.symbol: parameter.value for parameter in parameters}
    check_positions(expressions, length)
    check_cases(expressions, length)
    check_integrals(expressions, nominal_values, length)
