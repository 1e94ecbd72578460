"""The plant: equations, boundary conditions and outputs, checked and put in one standard form."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sympy
from numpy.typing import ArrayLike

from dpsgym import checks
from dpsgym.arrays import Array
from dpsgym.model import transport
from dpsgym.model.boundary import Condition, match, placed
from dpsgym.model.constraints import Constraint, constraint, declared_constraints
from dpsgym.model.symbols import Expression, Field, Input, Parameter, Quantity, point
from dpsgym.model.validation import (
    check_finite,
    check_places,
    check_probes,
    check_shape,
    declared_symbols,
)

MAX_INTERVALS = 100_000


@dataclass(frozen=True)
class Resolution:
    """The solver's intervals along the plant and its longest time step; None lets it choose."""

    intervals: int | None = None
    step: float | None = None

    def __post_init__(self) -> None:
        if self.intervals is not None:
            checks.whole("A resolution's intervals", self.intervals, 2, MAX_INTERVALS)
        if self.step is not None:
            checks.positive("A resolution's step", self.step)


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
        constraints: inequalities by name, such as `{"hot": T <= 390}`. Breaking one is charged for
            as `cost`. One that is not on a single field gives its scale: `(inequality, scale)`.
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
    constraints: tuple[Constraint, ...]

    def __init__(
        self,
        equations: Mapping[Field, Expression],
        boundary: Sequence[sympy.Eq],
        outputs: Mapping[str, Expression],
        *,
        inputs: Sequence[Input] | None = None,
        length: float = 1.0,
        limits: Sequence[sympy.Rel] = (),
        constraints: Mapping[str, sympy.Rel | tuple[sympy.Rel, float]] | None = None,
        worst_error: float | None = None,
        resolution: Resolution = Resolution(),
        time_unit: str = "",
    ) -> None:
        if checks.is_list(length):
            raise ValueError("length is one number. Two dimensions are out of scope.")
        if isinstance(length, sympy.Expr) and length.is_number:
            length = float(length)
        length = checks.positive("length", length)
        check_shape(equations, outputs, limits)
        if not isinstance(resolution, Resolution):
            raise ValueError(
                f"resolution must be a Resolution(intervals, step), not {resolution!r}."
            )
        boundary = placed(boundary, length)
        charged = declared_constraints(constraints or {})
        inequalities = [inequality for inequality, _ in charged.values()]
        parts = [
            [sympy.sympify(entry, strict=True) for entry in part]
            for part in (equations.values(), boundary, outputs.values(), limits, inequalities)
        ]
        parts[0] = [_differentiate(rate) for rate in parts[0]]
        fields = tuple(field.quantity for field in equations)
        declared = declared_symbols([entry for part in parts for entry in part], fields)
        plain = {symbol: symbol.quantity.derivative(symbol.order) for symbol in declared}
        rates, boundary, results, limits, bounds = (
            tuple(e.xreplace(plain) for e in p) for p in parts
        )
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
        check_places(fields, ordered, rates, boundary, dict(zip(outputs, results, strict=True)))
        check_probes([*results, *limits, *bounds], fields, length)
        check_finite(fields, rates, length)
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
            constraints=tuple(
                constraint(name, inequality, scale, fields)
                for (name, (_, scale)), inequality in zip(charged.items(), bounds, strict=True)
            ),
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

    @property
    def field_spreads(self) -> Array:
        """Half of each field's range, as a column that scales profiles."""
        return np.array([[entry.spread] for entry in self.fields])

    @property
    def input_spreads(self) -> Array:
        """Half of each input's range."""
        return np.array([entry.spread for entry in self.inputs])

    @property
    def value_symbols(self) -> list[sympy.Symbol]:
        """The symbols of the entries of `values`."""
        return [entry.symbol for entry in self.inputs + self.parameters]

    def value_index(self, name: str) -> int:
        return (self.input_names + self.parameter_names).index(name)

    def values(
        self, inputs: ArrayLike | Mapping[str, float] | None = None, parameters: object = None
    ) -> Array:
        """The inputs, then the parameters, as the one vector that solvers take."""
        values = np.array([entry.value for entry in self.inputs + self.parameters])
        if isinstance(inputs, Mapping):
            for name, level in checks.by_name("input", inputs, self.input_names, "").items():
                values[self.value_index(name)] = checks.number(f"The input {name}", level)
        elif inputs is not None:
            values[: len(self.inputs)] = inputs
        named = checks.by_name("parameter", parameters, self.parameter_names, '{"k": 0.2}')
        for name, value in named.items():
            values[self.value_index(name)] = checks.number(f"The parameter {name}", value)
        return values

    def with_parameters(self, parameters: object) -> "Plant":
        """The same plant with other nominal values. Each keeps its spread."""
        values = self.values(parameters=parameters)[len(self.inputs) :].tolist()
        return self._with_ranges(values, [parameter.spread for parameter in self.parameters])

    def with_spreads(self, spreads: Mapping[str, float]) -> "Plant":
        """The same plant with other spreads, which `robust` draws the parameters within."""
        named = checks.by_name("parameter", spreads, self.parameter_names, '{"k": 0.02}')
        sizes = [checks.number("A spread", named.get(p.name, p.spread), 0) for p in self.parameters]
        return self._with_ranges([parameter.value for parameter in self.parameters], sizes)

    def with_constraints(self, constraints: Sequence[Constraint]) -> "Plant":
        """The same plant with these constraints too."""
        plant = copy.copy(self)
        vars(plant)["constraints"] = (*self.constraints, *constraints)
        return plant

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
