"""The plant: equations, boundary conditions and outputs, checked and put in one standard form."""

import contextlib
import copy
import dataclasses
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np
import sympy
from numpy.typing import ArrayLike

from dpsgym._support import checks
from dpsgym._support.arrays import Array, Interval
from dpsgym.model import transport, validation
from dpsgym.model.balances import Balances
from dpsgym.model.boundary import Condition, with_inflows
from dpsgym.model.constraints import Constraint, declared_constraints, make_constraint
from dpsgym.model.costs import RunningCost, make_running_cost
from dpsgym.model.ends import check_conditions
from dpsgym.model.feeds import check_danckwerts_speeds, check_feeds
from dpsgym.model.jumps import check_jumps
from dpsgym.model.matching import match_conditions
from dpsgym.model.measurements import measured_quantity
from dpsgym.model.parsing import ParsedPlant, parse, plain_symbols
from dpsgym.model.periodic import periodic_terms
from dpsgym.model.resolution import Resolution
from dpsgym.model.sampling import Ranges
from dpsgym.model.symbols import Expression, Field, Input, Quantity, State, point

# The constraint that stands in for a limit is stricter than it by this fraction of its scale.
MARGIN = 0.01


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
        periodic: whether the two ends are joined. The plant then has no `boundary`, and its
            equations may hold `.dxxx` and `.dxxxx`.
        limits: inequalities such as `T <= 1.5`. An episode that breaks one has run away.
        constraints: inequalities by name, such as `{"hot": T <= 390}`. Breaking one is charged for
            as `cost`. One that is not on a single field gives its scale: `(inequality, scale)`.
        costs: running costs by name, such as `{"steam": flow * (T_in - 15)}`. Each is one number,
            and is charged once it is given a price. It is then refused if it can be negative: add
            a constant, or write `Max(rate, 0)` if nothing is earned.
        measurements: expressions by name that a sensor can read, such as `{"holdup": integral(c)}`.
            Each may come with its range: `(expression, (low, high))`.
        worst_error: the tracking error charged for the time left after a runaway. It should
            exceed any error of an episode that survives. By default it follows from the ranges.
        resolution: overrides the solver's choice of grid and time step.
        time_unit: for labels.

    Attributes:
        fields: the rows of a solver's state: what `equations` names, and then the measurements.
        rates: the time derivative of each row, which is 0 for a measurement.
        terms: the speed, diffusivity and source in each row's equation.
        conditions: the boundary conditions in linear form, or none unless `is_local`.
        is_local: whether its equations are local and its boundary conditions linear, with no
            lumped state, `ddx`, measurement or periodic domain.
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
        length = _checked_length(length)
        validation.check_types(equations, outputs, limits)
        if not isinstance(resolution, Resolution):
            raise ValueError(
                f"resolution must be a Resolution(intervals, step), not {resolution!r}."
            )
        parsed = parse(
            equations,
            boundary,
            outputs,
            inputs=inputs,
            length=length,
            periodic=periodic,
            limits=limits,
            constraints=constraints or {},
            costs=costs or {},
            measurements=measurements or {},
        )
        ranges = Ranges(parsed.fields + parsed.inputs + parsed.parameters, length)
        boundary = with_inflows(parsed.boundary, ranges)
        fields, rates = _with_measurement_rows(parsed, ranges)

        terms, conditions = _standard_form(fields, rates, boundary, ranges, periodic)
        nominal_values = {parameter.symbol: parameter.value for parameter in parsed.parameters}
        balances = Balances(fields, rates, ranges)
        check_jumps(balances, nominal_values)
        check_danckwerts_speeds(balances, parsed.boundary)
        check_feeds(fields, terms, boundary, ranges)
        validation.check_finite(fields, rates, terms, nominal_values, length)

        if worst_error is not None:
            worst_error = checks.positive("worst_error", worst_error)
        scaled_constraints = tuple(
            make_constraint(name, inequality, parsed.constraint_scales[name], fields)
            for name, inequality in parsed.constraints.items()
        )
        running_costs = tuple(
            make_running_cost(name, rate, ranges) for name, rate in parsed.costs.items()
        )
        # The dataclass is frozen, so its attributes are set through its dictionary.
        vars(self).update(
            fields=fields,
            inputs=parsed.inputs,
            parameters=parsed.parameters,
            rates=rates,
            boundary=boundary,
            output_names=tuple(parsed.outputs),
            outputs=tuple(parsed.outputs.values()),
            limits=parsed.limits,
            length=length,
            periodic=bool(periodic),
            worst_error=worst_error,
            resolution=resolution,
            time_unit=time_unit,
            terms=terms,
            conditions=conditions or (),
            constraints=scaled_constraints,
            costs=running_costs,
            measurements=tuple(parsed.measurements.values()),
            is_local=conditions is not None,
            found=None,
        )

    @property
    def state_count(self) -> int:
        """The number of `fields` that have an equation. The rest are measurements."""
        return len(self.fields) - len(self.measurements)

    @property
    def structure(self) -> tuple[object, ...]:
        """Everything that the steady states depend on, apart from the parameters' values."""
        return (
            self.fields,
            self.inputs,
            self.length,
            self.periodic,
            self.rates,
            self.boundary,
            self.outputs,
            self.measurements,
        )

    def balances(self) -> Balances:
        """Return the equations in the form that the finite-volume solver takes."""
        quantities = self.fields + self.inputs + self.parameters
        return Balances(self.fields, self.rates, Ranges(quantities, self.length))

    @property
    def field_names(self) -> tuple[str, ...]:
        """The names of the rows of a solver's state."""
        return tuple(field.name for field in self.fields)

    @property
    def input_names(self) -> tuple[str, ...]:
        """The inputs' names, in the order of an action."""
        return tuple(entry.name for entry in self.inputs)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The parameters' names, in alphabetical order."""
        return tuple(parameter.name for parameter in self.parameters)

    @property
    def cost_names(self) -> tuple[str, ...]:
        """The running costs' names, in the order of their declaration."""
        return tuple(cost.name for cost in self.costs)

    @property
    def bounds(self) -> Array:
        """The inputs' lower and upper bounds, with the shape (2, inputs)."""
        return np.array([entry.range for entry in self.inputs]).T.copy()

    @property
    def field_spreads(self) -> Array:
        """Half of each field's range, with the shape (fields, 1), so that it scales profiles."""
        return np.array([[field.spread] for field in self.fields])

    @property
    def input_spreads(self) -> Array:
        """Half of each input's range, with the shape (inputs,)."""
        return np.array([entry.spread for entry in self.inputs])

    @property
    def value_symbols(self) -> list[sympy.Symbol]:
        """The symbols of the entries of `values`."""
        return [entry.symbol for entry in self.inputs + self.parameters]

    def value_index(self, name: str) -> int:
        """Return the index of an input or a parameter in `values`."""
        return (self.input_names + self.parameter_names).index(name)

    def values(
        self, inputs: ArrayLike | Mapping[str, float] | None = None, parameters: object = None
    ) -> Array:
        """Return the inputs and then the parameters, as the one vector that solvers take.

        Args:
            inputs: an array of all inputs, or some by name. The rest are midway between bounds.
            parameters: some values by name. The rest are nominal.
        """
        values = np.array([entry.value for entry in self.inputs + self.parameters])
        if isinstance(inputs, Mapping):
            for name, level in checks.by_name("input", inputs, self.input_names, "").items():
                values[self.value_index(name)] = checks.number(f"The input {name}", level)
        elif inputs is not None:
            values[: len(self.inputs)] = inputs
        overrides = checks.by_name("parameter", parameters, self.parameter_names, '{"k": 0.2}')
        for name, value in overrides.items():
            parameter = self.parameters[self.parameter_names.index(name)]
            values[self.value_index(name)] = parameter.checked(value)
        return values

    def output_point(self, output: int) -> tuple[int, float] | None:
        """Return the field's index and the position if the output is a point value, else None."""
        expression = self.outputs[output]
        if not isinstance(expression, point):
            return None
        symbol, position = expression.args
        if symbol.name not in self.field_names:  # the output is a gradient
            return None
        return self.field_names.index(symbol.name), float(position)

    def limit_constraints(self) -> list[Constraint]:
        """Return a constraint just inside each limit, scaled by half the range of its excess."""
        ranges = self.balances().ranges
        constraints = []
        for limit in self.limits:
            excess = limit.lts - limit.gts
            scale = float(np.ptp(ranges.at_corners(excess))) / 2
            if scale != 0:
                stricter_excess = excess + MARGIN * scale
                constraints.append(Constraint(str(limit), stricter_excess, scale, is_limit=True))
        return constraints

    def with_parameters(self, parameters: object) -> "Plant":
        """Return a copy with other nominal values, given by name. Each keeps its spread."""
        values = self.values(parameters=parameters)[len(self.inputs) :].tolist()
        spreads = [parameter.spread for parameter in self.parameters]
        return self._with_parameter_ranges(values, spreads)

    def with_spreads(self, spreads: Mapping[str, float]) -> "Plant":
        """Return a copy with other spreads, within which `robust` draws the parameters."""
        overrides = checks.by_name("parameter", spreads, self.parameter_names, '{"k": 0.02}')
        values = [parameter.value for parameter in self.parameters]
        new_spreads = [
            checks.number("A spread", overrides.get(parameter.name, parameter.spread), low=0)
            for parameter in self.parameters
        ]
        return self._with_parameter_ranges(values, new_spreads)

    def with_constraints(self, constraints: Sequence[Constraint]) -> "Plant":
        """Return a copy that has these constraints after its own."""
        return self._replace(constraints=(*self.constraints, *constraints))

    def with_inequalities(self, given: object) -> "Plant":
        """Return a copy with more constraints, written as for the argument `constraints`."""
        known_names = {*self.field_names, *self.input_names, *self.parameter_names}
        inequalities, scales = declared_constraints(given)
        constraints = []
        for name, declared in inequalities.items():
            symbols = validation.declared_symbols([declared], self.fields)
            inequality = declared.xreplace(plain_symbols(symbols))
            unknown_names = {symbol.quantity.name for symbol in symbols} - known_names
            if unknown_names:
                raise ValueError(
                    f"The constraint {name} holds {min(unknown_names)}, as the plant does not."
                )
            validation.check_derivatives(self.fields, self.rates, [inequality])
            validation.check_along_plant([inequality], self.parameters, self.length)
            constraints.append(make_constraint(name, inequality, scales[name], self.fields))
        return self.with_constraints(constraints)

    def with_only_costs(self, names: Collection[str]) -> "Plant":
        """Return a copy that keeps only the running costs with these names."""
        return self._replace(costs=tuple(cost for cost in self.costs if cost.name in names))

    def with_found(self, resolution: Resolution) -> "Plant":
        """Return a copy that is solved at a resolution chosen by a search. It is the same task."""
        return self._replace(found=resolution)

    def _replace(self, **attributes: object) -> "Plant":
        """Return a copy with these attributes, without parsing or checking the equations again."""
        plant = copy.copy(self)
        vars(plant).update(attributes)
        return plant

    def _with_parameter_ranges(self, values: Sequence[float], spreads: Sequence[float]) -> "Plant":
        """Return a copy in which each parameter has the range value ± spread."""
        parameters = []
        for parameter, value, spread in zip(self.parameters, values, spreads, strict=True):
            if value == parameter.value and spread == parameter.spread:
                parameters.append(parameter)  # working its range out again could round it
            else:
                interval = (value - spread, value + spread)
                parameters.append(dataclasses.replace(parameter, value=value, range=interval))
        return self._replace(parameters=tuple(parameters))


def _checked_length(length: object) -> float:
    """Return the length as a positive float. It may be a SymPy number, such as pi."""
    if checks.is_list(length):
        raise ValueError("length is one number. Two dimensions are out of scope.")
    if isinstance(length, sympy.Expr) and length.is_number:
        length = float(length)
    return checks.positive("length", length)


def _with_measurement_rows(
    parsed: ParsedPlant, ranges: Ranges
) -> tuple[tuple[Quantity, ...], tuple[sympy.Expr, ...]]:
    """Return the fields and rates, followed by a lumped row of rate 0 for each measurement."""
    taken_names = [entry.name for entry in parsed.fields + parsed.inputs + parsed.parameters]
    fields = list(parsed.fields)
    rates = list(parsed.rates)
    for name, expression in parsed.measurements.items():
        if name in taken_names:
            raise ValueError(f"The name {name} stands for two things. Rename the measurement.")
        fields.append(measured_quantity(name, expression, parsed.measurement_ranges[name], ranges))
        rates.append(sympy.Integer(0))
    return tuple(fields), tuple(rates)


def _standard_form(
    fields: Sequence[Quantity],
    rates: Sequence[sympy.Expr],
    boundary: Sequence[sympy.Eq],
    ranges: Ranges,
    periodic: bool,
) -> tuple[tuple[transport.Terms, ...], tuple[Condition, ...] | None]:
    """Check that the plant is well posed, and return its terms and its linear conditions.

    The conditions are None unless the plant is local, in the sense of `Plant.is_local`.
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
