"""The plant: equations, boundary conditions and outputs, checked and put in one standard form."""

import copy
import dataclasses
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import cast

import numpy as np
import sympy
from numpy.typing import ArrayLike

from dpsgym._support import checks
from dpsgym._support.arrays import Array, Interval
from dpsgym.model import validation
from dpsgym.model.balances import Balances
from dpsgym.model.constraints import Constraint
from dpsgym.model.declared import Declaration, Equations, declare
from dpsgym.model.parsing import ordered_inputs, parse
from dpsgym.model.radial_shapes import fewest_points_across
from dpsgym.model.resolution import DEFAULT_ACROSS, Resolution
from dpsgym.model.sampling import Ranges
from dpsgym.model.solver_form import SolverForm, constraints_of, solver_form
from dpsgym.model.symbols import Expression, Field, Input, Parameter, State, point, x

# The constraint that stands in for a limit is stricter than it by this fraction of its scale.
MARGIN = 0.01


@dataclass(frozen=True, init=False)
class Plant(SolverForm):
    """A distributed parameter system on 0 ≤ x ≤ `length`.

    Args:
        equations: the time derivative of each `Field`, and of each lumped `State`. A state that
            has an `Eq` in place of a rate is algebraic.
        boundary: `Eq` conditions on `field.at(end)` and `field.dx.at(end)`. They may be nonlinear,
            and may hold other fields, states and integrals. A field that varies across also has one
            on `field.surface` or `field.dr.surface`.
        outputs: expressions of point values, integrals, states and inputs, or one `norm(...)`.
        inputs: the order of the inputs in an action; by default alphabetical.
        length: the far end of each field that has no length of its own. By default it is 1, or the
            length that all the fields state.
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
        fields: the rows of a solver's state: the fields and states that have a rate, then the
            algebraic states, and then the measurements. A field that varies across has a row for
            each of some radii, from "q.centre" outward.
        found: the resolution that a search has chosen, where none is stated.
    """

    periodic: bool
    worst_error: float | None
    resolution: Resolution
    time_unit: str = dataclasses.field(repr=False)  # as for the labels of a `Quantity`
    found: Resolution | None

    def __init__(
        self,
        equations: Equations,
        boundary: Sequence[sympy.Eq] = (),
        outputs: Mapping[str, Expression] = MappingProxyType({}),
        *,
        inputs: Sequence[Input] | None = None,
        length: float | None = None,
        periodic: bool = False,
        limits: Sequence[sympy.Rel] = (),
        constraints: Mapping[str, sympy.Rel | tuple[sympy.Rel, float]] | None = None,
        costs: Mapping[str, sympy.Expr] | None = None,
        measurements: Mapping[str, sympy.Expr | tuple[sympy.Expr, Interval]] | None = None,
        worst_error: float | None = None,
        resolution: Resolution = Resolution(),
        time_unit: str = "",
    ) -> None:
        declaration = declare(
            equations,
            boundary,
            outputs,
            length=length,
            periodic=periodic,
            limits=limits,
            constraints=constraints or {},
            costs=costs or {},
            measurements=measurements or {},
        )
        if not isinstance(resolution, Resolution):
            raise ValueError(
                f"resolution must be a Resolution(intervals, step), not {resolution!r}."
            )
        if worst_error is not None:
            worst_error = checks.positive("worst_error", worst_error)
        points_across = resolution.across or max(DEFAULT_ACROSS, fewest_points_across(declaration))
        form = solver_form(declaration, bool(periodic), points_across)
        # The dataclass is frozen, so its attributes are set through its dictionary.
        vars(self).update(
            vars(form),
            inputs=ordered_inputs(form.inputs, inputs),
            periodic=bool(periodic),
            worst_error=worst_error,
            resolution=resolution,
            time_unit=time_unit,
            found=None,
        )

    @property
    def state_count(self) -> int:
        """The number of `fields` that have a rate. The rest follow from those."""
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

    @property
    def is_resolved(self) -> bool:
        """Whether the plant has its resolution, so that no search is needed."""
        stated = self.resolution
        return bool(self.found or (stated.intervals and (stated.across or not self.sections)))

    @property
    def algebraic_formulas(self) -> dict[point, sympy.Expr]:
        """The formula of each algebraic state, by what stands for the state in expressions."""
        states = self.fields[self.state_count :][: self.algebraic_count]
        values = [point(state.symbol, sympy.Float(0.0)) for state in states]
        return dict(zip(values, self.measurements, strict=False))

    def length_of(self, row: int) -> float:
        """Return the length of one of `fields`."""
        return self.fields[row].length or self.length

    def positions(self, name: str, nodes: ArrayLike) -> Array:
        """Return a field's own positions at some nodes of the axis that all fields share."""
        own_length = self.length_of(self.rows_of(name)[0])
        return np.asarray(nodes, float) * (own_length / self.length)

    def on_shared_axis(self, row: int, position: float) -> float:
        """Return where a position along one of `fields` is on the axis that all fields share."""
        own_length = self.length_of(row)
        return position if own_length == self.length else position / own_length * self.length

    def rows_of(self, name: str) -> list[int]:
        """Return the index in `fields` of a row, or those of a field that varies across."""
        names = self.field_names
        by_section = {section.declared.name: section.rows for section in self.sections}
        checks.choice("field", name, [*names, *by_section])
        return [names.index(row) for row in by_section.get(name, [name])]

    def row_shapes(self, name: str, shape: object) -> dict[int, object]:
        """Return a profile that is written in a field's own x and r, by row and in the shared x."""
        rows = self.rows_of(name)
        if not isinstance(shape, sympy.Expr):
            return dict.fromkeys(rows, shape)
        formula: sympy.Expr = shape
        if self.length_of(rows[0]) != self.length:
            formula = formula.xreplace({x: x * self.length_of(rows[0]) / self.length})
        shapes: dict[int, object] = dict.fromkeys(rows, formula)
        radial = [symbol for symbol in formula.atoms(Field) if symbol.name.endswith(".r")]
        for section in self.sections:
            if section.declared.name == name and section.declared.across:
                size = sympy.sympify(section.declared.across.size)
                size = size.xreplace({one: one.quantity.value for one in size.atoms(Parameter)})
                for row, radius in zip(rows, section.radii.tolist(), strict=True):
                    shapes[row] = formula.xreplace(dict.fromkeys(radial, radius * size))
        return shapes

    def balances(self) -> Balances:
        """Return the equations in the form that the finite-volume solver takes."""
        quantities = self.fields + self.inputs + self.parameters
        return Balances(self.fields, self.rates, Ranges(quantities, self.length))

    @property
    def field_names(self) -> tuple[str, ...]:
        """The names of the rows of a solver's state."""
        return tuple(field.name for field in self.fields)

    @property
    def profile_names(self) -> tuple[str, ...]:
        """The names that `rows_of` takes: those of the fields that vary across, and each row's."""
        return (*(section.declared.name for section in self.sections), *self.field_names)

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
        declaration = self.declaration.with_inequalities(given)
        known_names = {*self.input_names, *self.parameter_names}
        added = {name: declaration.constraints[name] for name in cast(Mapping[str, object], given)}
        for name, inequality in added.items():
            for symbol in validation.declared_symbols([inequality], declaration.fields):
                if not (isinstance(symbol, Field | State) or symbol.name in known_names):
                    raise ValueError(
                        f"The constraint {name} holds {symbol.name}, as the plant does not."
                    )
        if not added:
            return self
        only_added = dataclasses.replace(declaration, constraints=added)
        constraints = constraints_of(only_added, parse(only_added, self.points_across))
        return self._replace(declaration=declaration).with_constraints(constraints)

    def with_readings(self, parts: Mapping[str, point]) -> "Plant":
        """Return a copy with a measurement for each of some points of fields' parts, by name."""
        declaration = self.declaration
        spans = {name: probe.args[0].quantity.range for name, probe in parts.items()}
        with_parts = dataclasses.replace(
            declaration,
            measurements={**declaration.measurements, **parts},
            measurement_ranges=declaration.measurement_ranges | spans,
        )
        return self._rewritten(with_parts, self.points_across)

    def with_outputs(self, outputs: Mapping[str, sympy.Expr]) -> "Plant":
        """Return a copy with other outputs, written as for the argument `outputs`."""
        declaration = dataclasses.replace(self.declaration, outputs=dict(outputs))
        parsed = parse(declaration, self.points_across).outputs
        return self._replace(output_names=tuple(parsed), outputs=tuple(parsed.values()))

    def point_of_part(self, name: str, position: object) -> point | None:
        """Return a point of a field's mean or surface, if it is so named and no row holds it."""
        for field in self.declaration.equations:
            parts = (field.mean, field.surface) if field.quantity.across else ()
            for part in parts:
                if part.name == name and name not in self.field_names:
                    length = part.quantity.length or self.length
                    return part.at(checks.number(f"A position on {name}", position, 0, length))
        return None

    def with_only_costs(self, names: Collection[str]) -> "Plant":
        """Return a copy that keeps only the running costs with these names."""
        return self._replace(costs=tuple(cost for cost in self.costs if cost.name in names))

    def with_found(self, resolution: Resolution | None) -> "Plant":
        """Return a copy that is solved at a resolution chosen by a search. It is the same task."""
        plant = self
        if self.sections and resolution and resolution.across:
            plant = self._rewritten(self.declaration, resolution.across)
        return plant._replace(found=resolution)

    def _rewritten(self, declaration: Declaration, points_across: int) -> "Plant":
        """Return a copy with another declaration, which keeps the values and the costs."""
        form = solver_form(declaration, self.periodic, points_across)
        plant = self._replace(**vars(form))._replace(inputs=self.inputs, parameters=self.parameters)
        return plant.with_only_costs(self.cost_names)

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
