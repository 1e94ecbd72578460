"""What a declaration may hold, and where."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real

import sympy

from dpsgym import checks
from dpsgym.model import transport
from dpsgym.model.boundary import written
from dpsgym.model.symbols import Declared, Field, Quantity, integral, norm, point, x

FUNCTIONS = (
    *(sympy.exp, sympy.log, sympy.sin, sympy.cos, sympy.tan, sympy.tanh, sympy.sinh, sympy.cosh),
    *(sympy.Abs, sympy.sign, sympy.Heaviside, sympy.Piecewise, sympy.Max, sympy.Min),
)


def check_shape(equations: object, outputs: object, limits: Iterable[object]) -> None:
    if not isinstance(equations, Mapping) or not equations:
        raise ValueError("equations must be a dict from each Field to its time derivative.")
    for field in equations:
        if not isinstance(field, Field) or field.order:
            raise ValueError(f"The keys of equations must be Fields, and {field!r} is not one.")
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
        for call in expression.atoms(sympy.Function):
            if not isinstance(call, (*FUNCTIONS, point, integral, norm)):
                known = ", ".join(function.__name__ for function in FUNCTIONS)
                raise ValueError(f"The function {call.func} is not supported. Use: {known}, sqrt.")
    seen = {f.derivative(order).name: f for f in fields for order in range(3)}
    for symbol in sorted(symbols, key=str):
        if not isinstance(symbol, Declared):
            raise ValueError(
                f"Unknown symbol {symbol}. Declare it as a Field, an Input or a Parameter. "
                "Position is dpsgym.x, and there is no other coordinate."
            )
        if isinstance(symbol, Field) and symbol.quantity not in fields:
            raise ValueError(f"The field {symbol.quantity.name} has no equation. Give it one.")
        if seen.setdefault(symbol.name, symbol.quantity) != symbol.quantity or symbol.name == "x":
            raise ValueError(f"The name {symbol.name} stands for two things. Rename one.")
    return symbols


def check_places(
    fields: Sequence[Quantity],
    inputs: Sequence[Quantity],
    rates: Sequence[sympy.Expr],
    boundary: Sequence[sympy.Eq],
    outputs: Mapping[str, sympy.Expr],
) -> None:
    """Profiles belong in the equations, and single numbers in conditions and outputs."""
    profiles = {x, *transport.derivatives(fields, 0, 1, 2)}
    for field, rate in zip(fields, rates, strict=True):
        if rate.has(point, integral, norm):
            raise ValueError(
                f"The equation of {field.name} must be local: .at(), integral() and norm() "
                "belong in boundary conditions and outputs."
            )
    for expression in (*boundary, *outputs.values()):
        probes = dict.fromkeys(expression.atoms(point, integral, norm), sympy.Dummy())
        sides = expression.args if isinstance(expression, sympy.Eq) else [expression]
        bare = set().union(*(side.xreplace(probes).free_symbols for side in sides)) & profiles
        if bare:
            name = min(bare, key=str)
            raise ValueError(f"{name} varies along the plant. Say where, as in T.at(1).")
    if any(equation.has(integral, norm) for equation in boundary):
        raise ValueError("A boundary condition may hold only values and slopes at the ends.")
    for name, output in outputs.items():
        if output.has(*(entry.symbol for entry in inputs)):
            raise ValueError(f"The output {name} holds an input. Outputs are of the state alone.")
        if output.has(norm) and not isinstance(output, norm):
            raise ValueError(f"In the output {name}, norm() must be the whole expression.")


def check_probes(
    expressions: Sequence[sympy.Basic], fields: Sequence[Quantity], length: float
) -> None:
    for expression in expressions:
        if expression.has(*transport.derivatives(fields, 1, 2)):
            raise ValueError(
                f"Outputs, limits and constraints may hold no slopes, and {written(expression)} "
                "does. Write a flux by its boundary condition, or as a difference between two "
                "near points."
            )
        for probe in expression.atoms(point):
            checks.number(f"The position of {probe.args[0]}", float(probe.args[1]), 0, length)


def check_finite(fields: Sequence[Quantity], rates: Sequence[sympy.Expr], length: float) -> None:
    """Conditions set a diffusing field's ends, so a term such as a sphere's 2/x is safe there."""
    for field, rate in zip(fields, rates, strict=True):
        eighths = range(1, 8) if rate.has(field.derivative(2)) else range(9)
        for position in (length * k / 8 for k in eighths if rate.has(x)):
            if rate.subs(x, position).has(sympy.zoo, sympy.nan, sympy.oo, -sympy.oo):
                raise ValueError(
                    f"The equation of {field.name} is not finite at x = {position:g}. That is "
                    "allowed only at the ends of a diffusing field. Shift x away from the pole."
                )
