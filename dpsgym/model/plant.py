"""The plant: equations, boundary conditions and outputs, checked and put in one standard form."""

import copy
import dataclasses
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np
import sympy
from numpy.typing import ArrayLike

from dpsgym._support import checks
from dpsgym._support.arrays import Array, Interval
from dpsgym.model import transport, validation
from dpsgym.model.balances import Balances
from dpsgym.model.boundary import Condition, match, placed, with_inflows
from dpsgym.model.constraints import Constraint, constraint, declared_constraints
from dpsgym.model.costs import RunningCost, declared_costs, running_cost
from dpsgym.model.ends import check_conditions
from dpsgym.model.feeds import check_feeds
from dpsgym.model.jumps import check_jumps
from dpsgym.model.measurements import declared_measurements, measurement
from dpsgym.model.resolution import Resolution
from dpsgym.model.rings import ring_terms, without_fluxes
from dpsgym.model.sampling import Ranges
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

MARGIN = 0.01  # of a limit's scale, by which its constraint is stricter


@dataclass(frozen=True, init=False)
class Plant:
    """A distributed parameter system on 0 ≤ x ≤ `length`.

    Args:
        equations: the time derivative of each `Field`, and of each lumped `State`.
        boundary: `Eq` conditions on `field.at(end)` and `field.dx.at(end)`. They may be nonlinear,
            and may hold other fields, states and integrals.
        outputs: expressions of point values, integrals, states and inputs, or one `norm(...)`.
        inputs: the order of the inputs in an action; by default alphabetical.
        length: the far end of the domain.
        periodic: whether the domain is a ring. It then has no `boundary`, and its equations may
            hold `.dxxx` and `.dxxxx`.
        limits: inequalities such as `T <= 1.5`. An episode that breaks one has run away.
        constraints: inequalities by name, such as `{"hot": T <= 390}`. Breaking one is charged for
            as `cost`. One that is not on a single field gives its scale: `(inequality, scale)`.
        costs: running costs by name, such as `{"steam": flow * (T_in - 15)}`. Each is one number,
            counts as 0 where it would be negative, and is charged once it is given a price.
        measurements: expressions by name that a sensor can read, such as `{"holdup": integral(c)}`.
            Each may come with its range: `(expression, (low, high))`.
        worst_error: the tracking error charged for the time left after a runaway. It should
            exceed any error of an episode that survives. By default it follows from the ranges.
        resolution: overrides the solver's choice of grid and time step.
        time_unit: for labels.

    Attributes:
        fields: the rows of a solver's state: what `equations` names, and then the measurements.
        is_local: whether its equations are local and its boundary conditions linear, with no
            lumped state, `ddx`, measurement or ring. Otherwise `conditions` is empty.
        found: the resolution that a search has chosen, where none is stated.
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
    periodic: bool
    worst_error: float | None
    resolution: Resolution
    time_unit: str
    terms: tuple[transport.Terms, ...]
    conditions: tuple[Condition, ...]
    constraints: tuple[Constraint, ...]
    costs: tuple[RunningCost, ...]
    measurements: tuple[sympy.Expr, ...]
    is_local: bool
    found: Resolution | None

    def __init__(
        self,
        equations: Mapping[Field, Expression] | Mapping[Field | State, Expression],
        boundary: Sequence[sympy.Eq] = (),
        outputs: Mapping[str, Expression] = MappingProxyType({}),
        *,
        inputs: Sequence[Input] | None = None,
        length: float = 1.0,
        periodic: bool = False,
        limits: Sequence[sympy.Rel] = (),
        constraints: Mapping[str, sympy.Rel | tuple[sympy.Rel, float]] | None = None,
        costs: Mapping[str, sympy.Expr] | None = None,
        measurements: Mapping[str, sympy.Expr | tuple[sympy.Expr, Interval]] | None = None,
        worst_error: float | None = None,
        resolution: Resolution = Resolution(),
        time_unit: str = "",
    ) -> None:
        if checks.is_list(length):
            raise ValueError("length is one number. Two dimensions are out of scope.")
        if isinstance(length, sympy.Expr) and length.is_number:
            length = float(length)
        length = checks.positive("length", length)
        validation.check_shape(equations, outputs, limits)
        if not isinstance(resolution, Resolution):
            raise ValueError(
                f"resolution must be a Resolution(intervals, step), not {resolution!r}."
            )
        boundary = placed(boundary, length)
        charged = declared_constraints(constraints or {})
        inequalities = [inequality for inequality, _ in charged.values()]
        read = declared_measurements(measurements or {})
        priced = declared_costs(costs or {})
        fields = tuple(field.quantity for field in equations)
        stated = [_differentiate(sympy.sympify(rate, strict=True)) for rate in equations.values()]
        declared, (rates, boundary, results, limits, bounds, readings, spent) = _in_plain_symbols(
            fields,
            map(without_fluxes, stated) if periodic else stated,
            boundary,
            outputs.values(),
            limits,
            inequalities,
            [expression for expression, _ in read.values()],
            priced.values(),
        )
        ordered = _ordered_inputs(declared, inputs)
        parameters = _quantities(declared, Parameter)
        lumped = [rate for field, rate in zip(fields, rates, strict=True) if field.is_lumped]
        others = (*boundary, *results, *limits, *bounds, *readings, *spent)
        validation.check_derivatives(fields, rates, others)
        validation.check_numbers(fields, [*lumped, *boundary, *results, *readings, *spent])
        validation.check_norms(dict(zip(outputs, results, strict=True)))
        validation.check_positions([*rates, *others], length)
        validation.check_cases([*rates, *others], length)
        validation.check_integrals([*rates, *others], length)
        quantities = *fields, *ordered, *parameters
        ranges = Ranges(quantities, length)
        boundary = with_inflows(boundary, ranges)
        for (name, (_, span)), reading in zip(read.items(), readings, strict=True):
            if name in map(_by_name, quantities):
                raise ValueError(f"The name {name} stands for two things. Rename the measurement.")
            fields = (*fields, measurement(name, reading, span, ranges))
            rates = (*rates, sympy.Integer(0))
        if periodic:
            terms = ring_terms(fields, rates, boundary)
            conditions = None
        else:
            validation.check_second_order(fields, rates)
            terms, conditions = _standard_form(fields, rates, boundary, ranges)
        check_jumps(Balances(fields, rates, ranges), {p.symbol: p.value for p in parameters})
        check_feeds(fields, terms, boundary, ranges)
        validation.check_finite(fields, rates, [term.diffuses for term in terms], length)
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
            periodic=bool(periodic),
            worst_error=worst_error,
            resolution=resolution,
            time_unit=time_unit,
            terms=terms,
            conditions=conditions or (),
            constraints=tuple(
                constraint(name, inequality, scale, fields)
                for (name, (_, scale)), inequality in zip(charged.items(), bounds, strict=True)
            ),
            costs=tuple(
                running_cost(name, rate, ranges) for name, rate in zip(priced, spent, strict=True)
            ),
            measurements=readings,
            is_local=conditions is not None,
            found=None,
        )

    @property
    def state_count(self) -> int:
        """The rows of `fields` that have an equation."""
        return len(self.fields) - len(self.measurements)

    @property
    def structure(self) -> tuple[object, ...]:
        """All that its steady states depend on, but for the parameters' values."""
        equations = self.rates, self.boundary, self.outputs, self.measurements
        return self.fields, self.inputs, self.length, self.periodic, *equations

    def balances(self) -> Balances:
        quantities = self.fields + self.inputs + self.parameters
        return Balances(self.fields, self.rates, Ranges(quantities, self.length))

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
    def cost_names(self) -> tuple[str, ...]:
        return tuple(cost.name for cost in self.costs)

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
            parameter = self.parameters[self.parameter_names.index(name)]
            values[self.value_index(name)] = parameter.checked(value)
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

    def limit_constraints(self) -> list[Constraint]:
        """One just inside each limit. Its scale is half the range of what is limited."""
        ranges = self.balances().ranges
        found = []
        for limit in self.limits:
            excess = limit.lts - limit.gts
            if scale := float(np.ptp(ranges.at_corners(excess))) / 2:
                found.append(Constraint(str(limit), excess + MARGIN * scale, scale, is_limit=True))
        return found

    def with_constraints(self, constraints: Sequence[Constraint]) -> "Plant":
        """The same plant with these constraints too."""
        return self._with(constraints=(*self.constraints, *constraints))

    def with_inequalities(self, given: object) -> "Plant":
        """The same plant with more constraints, which are given as it declares its own."""
        known = {*self.field_names, *self.input_names, *self.parameter_names}
        added = []
        for name, (stated, scale) in declared_constraints(given).items():
            declared, [[inequality]] = _in_plain_symbols(self.fields, [stated])
            if strange := {symbol.quantity.name for symbol in declared} - known:
                raise ValueError(
                    f"The constraint {name} holds {min(strange)}, as the plant does not."
                )
            validation.check_derivatives(self.fields, self.rates, [inequality])
            validation.check_positions([inequality], self.length)
            added.append(constraint(name, inequality, scale, self.fields))
        return self.with_constraints(added)

    def with_only_costs(self, names: Collection[str]) -> "Plant":
        return self._with(costs=tuple(cost for cost in self.costs if cost.name in names))

    def with_found(self, resolution: Resolution) -> "Plant":
        """The same task, solved at this resolution."""
        return self._with(found=resolution)

    def _with(self, **parts: object) -> "Plant":
        plant = copy.copy(self)
        vars(plant).update(parts)
        return plant

    def _with_ranges(self, values: Sequence[float], spreads: Sequence[float]) -> "Plant":
        parameters = tuple(
            old
            if (value, spread) == (old.value, old.spread)
            else dataclasses.replace(old, value=value, range=(value - spread, value + spread))
            for old, value, spread in zip(self.parameters, values, spreads, strict=True)
        )
        return self._with(parameters=parameters)

    def output_point(self, output: int) -> tuple[int, float] | None:
        """The field and position of an output that is one point value, else None."""
        expression = self.outputs[output]
        if not isinstance(expression, point) or expression.args[0].name not in self.field_names:
            return None
        return self.field_names.index(expression.args[0].name), float(expression.args[1])


def _by_name(quantity: Quantity) -> str:
    return quantity.name


def _quantities(declared: Iterable[Declared], kind: type[Declared]) -> tuple[Quantity, ...]:
    return tuple(sorted((s.quantity for s in declared if isinstance(s, kind)), key=_by_name))


def _ordered_inputs(declared: set[Declared], given: Sequence[Input] | None) -> tuple[Quantity, ...]:
    found = _quantities(declared, Input)
    if not found:
        raise ValueError("The plant has no Input. Put one in an equation or a boundary.")
    if given is not None and (_quantities(given, Input), len(given)) != (found, len(found)):
        raise ValueError(f"inputs must list each Input once: {', '.join(map(_by_name, found))}.")
    return found if given is None else tuple(entry.quantity for entry in given)


def _differentiate(rate: sympy.Expr) -> sympy.Expr:
    """Work out every derivative but the outermost `ddx`."""
    rate = rate.doit() if rate.has(sympy.Derivative) else rate
    return rate.replace(ddx, lambda flux: ddx(flux.replace(ddx, lambda inner: inner.diff(x))))


def _in_plain_symbols(
    fields: Sequence[Quantity], *groups: Iterable[object]
) -> tuple[set[Declared], list[tuple[sympy.Expr, ...]]]:
    """The declared symbols, and the groups without them. A lumped state becomes a point value."""
    parts = [[sympy.sympify(entry, strict=True) for entry in group] for group in groups]
    declared = validation.declared_symbols([entry for part in parts for entry in part], fields)
    plain = {symbol: symbol.quantity.derivative(symbol.order) for symbol in declared}
    plain |= {s: point(plain[s], sympy.Float(0.0)) for s in declared if isinstance(s, State)}
    return declared, [tuple(entry.xreplace(plain) for entry in part) for part in parts]


def _standard_form(
    fields: Sequence[Quantity],
    rates: Sequence[sympy.Expr],
    boundary: Sequence[sympy.Eq],
    ranges: Ranges,
) -> tuple[tuple[transport.Terms, ...], tuple[Condition, ...] | None]:
    """Its terms, and its linear conditions if it is local."""
    try:
        terms = transport.split(fields, rates, ranges)
        is_transport = transport.is_plain_transport(fields, rates)
        return terms, match(boundary, fields, terms, ranges.length, is_transport)
    except transport.NotLocal:
        pass
    balances = Balances(fields, rates, ranges)
    balances.check()
    check_conditions(balances, boundary)
    return balances.terms, None
