"""The plant: equations, boundary conditions and outputs, checked and put in one standard form."""

import copy
import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from dpsgym import checks
from dpsgym.arrays import Array
from dpsgym.model import transport
from dpsgym.model.boundary import Condition, match
from dpsgym.model.symbols import (
    Declared,
    Field,
    Input,
    Parameter,
    Quantity,
    integral,
    norm,
    point,
    x,
)

FUNCTIONS = (
    *(sympy.exp, sympy.log, sympy.sin, sympy.cos, sympy.tan, sympy.tanh, sympy.sinh, sympy.cosh),
    *(sympy.Abs, sympy.sign, sympy.Heaviside, sympy.Piecewise, sympy.Max, sympy.Min),
)


@dataclass(frozen=True)
class Resolution:
    """The solver's intervals along the plant and its longest time step; None lets it choose."""

    intervals: int | None = None
    step: float | None = None


@dataclass(frozen=True, init=False)
class Plant:
    """A distributed parameter system on 0 ≤ x ≤ `length`.

    Args:
        equations: the time derivative of each field.
        boundary: `Eq` conditions on `field.at(end)` and `field.dx.at(end)`.
        outputs: expressions of `field.at(position)` and `integral(...)`, or one `norm(...)`.
        inputs: the order of the inputs in an action; by default alphabetical.
        length: the far end of the domain.
        limits: inequalities such as `T <= 1.5`. An episode that breaks one has run away.
        worst_error: the tracking error charged for the time left after a runaway. It should
            exceed any error of an episode that survives. By default it follows from the ranges.
        resolution: overrides the solver's choice of grid and time step.
        time_unit: for labels.
    """

    fields: tuple[Quantity, ...]
    inputs: tuple[Quantity, ...]
    parameters: tuple[Quantity, ...]
    rates: tuple[sympy.Expr, ...]
    boundary: tuple[sympy.Eq, ...]
    output_names: tuple[str, ...]
    outputs: tuple[sympy.Expr, ...]
    limits: tuple[sympy.Rel, ...]
    length: float
    worst_error: float | None
    resolution: Resolution
    time_unit: str
    terms: tuple[transport.Terms, ...]
    conditions: tuple[Condition, ...]
    is_transport: bool

    def __init__(
        self,
        equations: Mapping[Field, Any],
        boundary: Sequence[sympy.Eq],
        outputs: Mapping[str, Any],
        *,
        inputs: Sequence[Input] | None = None,
        length: float = 1.0,
        limits: Sequence[sympy.Rel] = (),
        worst_error: float | None = None,
        resolution: Resolution = Resolution(),
        time_unit: str = "",
    ) -> None:
        if checks.is_list(length):
            raise ValueError("length is one number. Two dimensions are out of scope.")
        length = checks.positive("length", float(length))
        _check_shape(equations, boundary, outputs, limits)
        parts = [
            [sympy.sympify(entry, strict=True) for entry in part]
            for part in (equations.values(), boundary, outputs.values(), limits)
        ]
        parts[0] = [_differentiate(rate) for rate in parts[0]]
        fields = tuple(field.quantity for field in equations)
        declared = _declared_symbols([entry for part in parts for entry in part], fields)
        plain = {symbol: symbol.quantity.derivative(symbol.order) for symbol in declared}
        rates, boundary, results, limits = (tuple(e.xreplace(plain) for e in p) for p in parts)
        order = None if inputs is None else tuple(entry.quantity for entry in inputs)
        found, parameters = (
            tuple(sorted((s.quantity for s in declared if isinstance(s, kind)), key=_by_name))
            for kind in (Input, Parameter)
        )
        if not found:
            raise ValueError("The plant has no Input. Put one in an equation or a boundary.")
        if order is not None and tuple(sorted(order, key=_by_name)) != found:
            raise ValueError(
                f"inputs must list each Input once: {', '.join(map(_by_name, found))}."
            )
        ordered = order or found
        _check_places(fields, ordered, rates, boundary, dict(zip(outputs, results, strict=True)))
        _check_probes([*results, *limits], fields, length)
        terms = transport.split(fields, rates, [*ordered, *parameters], length)
        is_transport = transport.is_plain_transport(fields, rates)
        if worst_error is not None:
            worst_error = checks.positive("worst_error", worst_error)
        vars(self).update(
            fields=fields,
            inputs=ordered,
            parameters=parameters,
            rates=rates,
            boundary=boundary,
            output_names=tuple(outputs),
            outputs=results,
            limits=limits,
            length=length,
            worst_error=worst_error,
            resolution=resolution,
            time_unit=time_unit,
            terms=terms,
            conditions=match(boundary, fields, terms, length, is_transport),
            is_transport=is_transport,
        )

    @property
    def field_names(self) -> tuple[str, ...]:
        return tuple(field.name for field in self.fields)

    @property
    def input_names(self) -> tuple[str, ...]:
        return tuple(entry.name for entry in self.inputs)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return tuple(entry.name for entry in self.parameters)

    @property
    def bounds(self) -> Array:
        """The inputs' lower bounds in row 0 and upper bounds in row 1."""
        return np.array([entry.range for entry in self.inputs]).T.copy()

    def value_index(self, name: str) -> int:
        return (self.input_names + self.parameter_names).index(name)

    def values(self, inputs: Any = None, parameters: Mapping[str, float] | None = None) -> Array:
        """The inputs, then the parameters, as the one vector that solvers take."""
        values = np.array([entry.value for entry in self.inputs + self.parameters])
        if isinstance(inputs, Mapping):
            for name, value in checks.by_name("input", inputs, self.input_names, "").items():
                values[self.value_index(name)] = checks.number(f"The input {name}", value)
        elif inputs is not None:
            values[: len(self.inputs)] = inputs
        named = checks.by_name("parameter", parameters, self.parameter_names, '{"k": 0.2}')
        for name, value in named.items():
            values[self.value_index(name)] = checks.number(f"The parameter {name}", value)
        return values

    def with_parameters(self, parameters: Mapping[str, float] | None) -> "Plant":
        """The same plant with other nominal values. Each keeps its spread."""
        values = self.values(parameters=parameters)[len(self.inputs) :].tolist()
        return self._with_ranges(values, [parameter.spread for parameter in self.parameters])

    def with_spreads(self, spreads: Mapping[str, float]) -> "Plant":
        """The same plant with other spreads, which `robust` draws the parameters within."""
        named = checks.by_name("parameter", spreads, self.parameter_names, '{"k": 0.02}')
        sizes = [checks.number("A spread", named.get(p.name, p.spread), 0) for p in self.parameters]
        return self._with_ranges([parameter.value for parameter in self.parameters], sizes)

    def _with_ranges(self, values: Sequence[float], spreads: Sequence[float]) -> "Plant":
        plant = copy.copy(self)
        vars(plant)["parameters"] = tuple(
            old
            if (value, spread) == (old.value, old.spread)
            else dataclasses.replace(old, value=value, range=(value - spread, value + spread))
            for old, value, spread in zip(self.parameters, values, spreads, strict=True)
        )
        return plant

    def output_point(self, output: int) -> tuple[int, float] | None:
        """The field and position of an output that is one point value, else None."""
        expression = self.outputs[output]
        if not isinstance(expression, point):
            return None
        return self.field_names.index(expression.args[0].name), float(expression.args[1])


def _by_name(quantity: Quantity) -> str:
    return quantity.name


def _differentiate(rate: sympy.Expr) -> sympy.Expr:
    return rate.doit() if rate.has(sympy.Derivative) else rate


def _check_shape(equations: Any, boundary: Any, outputs: Any, limits: Any) -> None:
    if not isinstance(equations, Mapping) or not equations:
        raise ValueError("equations must be a dict from each Field to its time derivative.")
    for field in equations:
        if not isinstance(field, Field) or field.order:
            raise ValueError(f"The keys of equations must be Fields, and {field!r} is not one.")
    if not checks.is_list(boundary) or not all(isinstance(e, sympy.Eq) for e in boundary):
        raise ValueError("boundary must be a list such as [Eq(T.at(0), 0)]; use Eq, not ==.")
    if not isinstance(outputs, Mapping) or not outputs:
        raise ValueError('outputs must be a dict such as {"T_out": T.at(1)}.')
    if not all(isinstance(e, sympy.Le | sympy.Lt | sympy.Ge | sympy.Gt) for e in limits):
        raise ValueError("limits must be a list of inequalities, such as [T <= 1.5].")


def _declared_symbols(
    expressions: Iterable[sympy.Basic], fields: Sequence[Quantity]
) -> set[Declared]:
    symbols: set[Any] = set()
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


def _check_places(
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


def _check_probes(
    expressions: Sequence[sympy.Basic], fields: Sequence[Quantity], length: float
) -> None:
    for expression in expressions:
        if expression.has(*transport.derivatives(fields, 1, 2)):
            raise ValueError(f"Outputs and limits may hold no slopes, and {expression} does.")
        for probe in expression.atoms(point):
            checks.number(f"The position of {probe.args[0]}", float(probe.args[1]), 0, length)
