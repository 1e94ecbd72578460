"""What a declaration may hold, and where."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real

import numpy as np
import sympy

from dpsgym.model import transport
from dpsgym.model.boundary import side_of, written
from dpsgym.model.symbols import (
    HIGHEST_ORDER,
    Declared,
    Field,
    Nonlocal,
    Quantity,
    State,
    ddx,
    integral,
    local_symbols,
    locally,
    norm,
    point,
    running_integral,
    x,
)

FUNCTIONS = (
    *(sympy.exp, sympy.log, sympy.sin, sympy.cos, sympy.tan, sympy.tanh, sympy.sinh, sympy.cosh),
    *(sympy.asin, sympy.acos, sympy.atan, sympy.asinh, sympy.atanh, sympy.erf),
    *(sympy.Abs, sympy.sign, sympy.Heaviside, sympy.Piecewise, sympy.Max, sympy.Min),
)


def check_shape(equations: object, outputs: object, limits: Iterable[object]) -> None:
    if not isinstance(equations, Mapping) or not equations:
        raise ValueError("equations must be a dict from each Field to its time derivative.")
    for field in equations:
        if not isinstance(field, Field | State) or field.order:
            raise ValueError(
                f"The keys of equations must be Fields or States, and {field!r} is not one. "
                "Algebraic equations are out of scope: substitute them into the others."
            )
    if not any(isinstance(field, Field) for field in equations):
        raise ValueError("A plant needs at least one Field, which varies along x.")
    if not isinstance(outputs, Mapping) or not outputs:
        raise ValueError('outputs must be a dict such as {"T_out": T.at(1)}.')
    for name, entry in [*equations.items(), *outputs.items()]:
        if isinstance(entry, bool) or not isinstance(entry, sympy.Expr | Real):
            raise ValueError(
                f"The entry for {name} must be an expression, not {entry!r}. An equation is just "
                "its right-hand side, as in {T: -T.dx}; Eq belongs in boundary."
            )
    if not all(isinstance(e, sympy.Le | sympy.Lt | sympy.Ge | sympy.Gt) for e in limits):
        raise ValueError("limits must be a list of inequalities, such as [T <= 1.5].")


def declared_symbols(
    expressions: Iterable[sympy.Basic], fields: Sequence[Quantity]
) -> set[Declared]:
    symbols: set[Declared] = set()
    for expression in expressions:
        symbols |= expression.atoms(sympy.Symbol) - {x}
        if expression.has(sympy.DiracDelta):
            raise ValueError(
                "The derivative of a jump (DiracDelta) cannot be solved for. Write a flux whose "
                "coefficient jumps inside ddx, as ddx(k * T.dx). Give a point source a width."
            )
        if expression.has(sympy.I, sympy.nan, sympy.zoo, sympy.oo, -sympy.oo):
            raise ValueError(f"{written(expression)} holds a number that is not real and finite.")
        if expression.has(sympy.Integral, sympy.Derivative):
            raise ValueError(
                f"Write {written(expression)} with integral, running_integral, ddx or .dx."
            )
        for call in expression.atoms(sympy.Function):
            if not isinstance(call, (*FUNCTIONS, Nonlocal, ddx)):
                known = ", ".join(function.__name__ for function in FUNCTIONS)
                raise ValueError(f"The function {call.func} is not supported. Use: {known}, sqrt.")
    seen = {f.derivative(order).name: f for f in fields for order in range(HIGHEST_ORDER + 1)}
    for symbol in sorted(symbols, key=str):
        if not isinstance(symbol, Declared):
            raise ValueError(
                f"Unknown symbol {symbol}. Declare it as a Field, State, Input or Parameter. "
                "Position is dpsgym.x, and there is no other coordinate."
            )
        if isinstance(symbol, Field | State) and symbol.quantity not in fields:
            raise ValueError(f"The state {symbol.quantity.name} has no equation. Give it one.")
        if seen.setdefault(symbol.name, symbol.quantity) != symbol.quantity or symbol.name == "x":
            raise ValueError(f"The name {symbol.name} stands for two things. Rename one.")
    return symbols


def check_numbers(fields: Sequence[Quantity], expressions: Iterable[sympy.Basic]) -> None:
    """Conditions, outputs, costs, measurements and a lumped state's rate are each one number."""
    profiles = {x, *transport.derivatives(fields, 0, 1, 2)}
    for expression in expressions:
        if bare := local_symbols(expression) & profiles:
            name = min(bare, key=str) if bare != {x} else written(expression)
            raise ValueError(f"{name} varies along the plant. Say where, as in T.at(1).")


def check_norms(outputs: Mapping[str, sympy.Expr]) -> None:
    for name, output in outputs.items():
        if output.has(norm) and not isinstance(output, norm):
            raise ValueError(f"In the output {name}, norm() must be the whole expression.")


def check_derivatives(
    fields: Sequence[Quantity], rates: Sequence[sympy.Expr], others: Sequence[sympy.Basic]
) -> None:
    """Whole profiles of slopes exist only in the fields' equations, outside integrals."""
    gradients = {*transport.derivatives(fields, 1, 2, 3, 4)}
    curvatures = transport.derivatives(fields, 2, 3, 4)
    inside = [part for whole in (*rates, *others) for part in whole.atoms(Nonlocal)]
    lumped = [rate for field, rate in zip(fields, rates, strict=True) if field.is_lumped]
    for part in (*others, *lumped, *(p.args[0] for p in inside if not isinstance(p, point))):
        if part.has(ddx) or local_symbols(part) & gradients:
            raise ValueError(
                f"Outside a field's equation, and inside an integral, a slope must be at a point, "
                f"as in T.dx.at(1), and in {written(part)} it is not."
            )
    for part in inside:
        if part.has(*curvatures):
            raise ValueError(f"{written(part)} is a curvature at a point. Use a value or a slope.")


def check_second_order(fields: Sequence[Quantity], rates: Sequence[sympy.Expr]) -> None:
    whole = sympy.Tuple(*rates)
    is_inside = any(call.has(*transport.derivatives(fields, 2)) for call in whole.atoms(ddx))
    if is_inside or whole.has(*transport.derivatives(fields, 3, 4)):
        raise ValueError(
            "The equations hold a third derivative or a fourth, which only a plant with "
            "periodic=True may. With ends, higher derivatives than a second are out of scope."
        )


def check_positions(expressions: Iterable[sympy.Basic], length: float) -> None:
    for probe in (probe for expression in expressions for probe in expression.atoms(point)):
        position = float(probe.args[1])
        if side_of(probe, length) is None and not 0 <= position <= length:
            raise ValueError(
                f"The position of {probe.args[0]} must be between 0 and {length:g}, not "
                f"{position:g}. If the plant is longer, give Plant its length."
            )


def check_finite(
    fields: Sequence[Quantity],
    rates: Sequence[sympy.Expr],
    diffusing: Sequence[bool],
    length: float,
) -> None:
    """Conditions set a diffusing field's ends, so a term such as a sphere's 2/x is safe there."""
    for field, rate, diffuses in zip(fields, rates, diffusing, strict=True):
        eighths = range(1, 8) if diffuses else range(9)
        for position in (length * k / 8 for k in eighths if rate.has(x)):
            value = locally(rate, {x: sympy.Float(position) if position else 0})
            if value.has(sympy.zoo, sympy.nan, sympy.oo, -sympy.oo):
                raise ValueError(
                    f"The equation of {field.name} is not finite at x = {position:g}. That is "
                    "allowed only at the ends of a diffusing field. Shift x away from the pole."
                )


def check_cases(expressions: Iterable[sympy.Basic], length: float) -> None:
    """A Piecewise has a value everywhere."""
    for call in (call for whole in expressions for call in whole.atoms(sympy.Piecewise)):
        covered = sympy.Or(*(piece.cond for piece in call.args))
        if covered.free_symbols == {x}:
            edges = [r.rhs for r in covered.atoms(sympy.Rel) if r.lhs == x and r.rhs.is_number]
            places = [*np.linspace(0, length, 65), *(e for e in edges if 0 <= e <= length)]
            covered = sympy.And(*(covered.subs(x, place) for place in places))
        if covered != sympy.true and sympy.simplify(covered) != sympy.true:
            raise ValueError(
                f"{written(call)} has no value where none of its cases holds. End it with one "
                "that always does, such as (0, True)."
            )


def check_integrals(expressions: Iterable[sympy.Basic], length: float) -> None:
    """An integrand with a pole has no integral, unless the fields vanish there."""
    calls = {c for whole in expressions for c in whole.atoms(integral, running_integral, norm)}
    for call in (call for call in calls if call.args[0].has(x)):
        inside = call.args[0] ** (2 if isinstance(call, norm) else 1)
        values = dict.fromkeys(inside.atoms(sympy.Symbol, Nonlocal) - {x}, sympy.Float(0.83))
        shape = inside.xreplace(values)
        for position in (length * k / 8 for k in range(9)):
            inward = length if position < length else -length
            near, nearer = (shape.subs(x, position + gap * inward) for gap in (1e-6, 1e-8))
            if near.is_finite and nearer.is_finite and abs(nearer) > 90 * abs(near) > 0:
                raise ValueError(
                    f"What is inside {written(call)} is infinite at x = {position:g}, so it has no "
                    "value. Shift x away from the pole, or leave that place out with a Piecewise."
                )
