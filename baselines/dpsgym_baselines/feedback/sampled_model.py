"""The linearisation at the middle setpoint, from one sample to the next, in half-ranges."""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from dpsgym._support.arrays import Array
from dpsgym.analysis.collocation import jacobian
from dpsgym.analysis.linear import Linearisation, linearise
from dpsgym.analysis.shapes import shape_count, smooth_shapes
from dpsgym.discretise.grids import reading_matrix
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.nominal.targets import middle_state
from dpsgym.tasks import Problem

# The grid is kept small, since a Riccati equation's cost grows with the cube of the states.
MAX_INTERVALS = 47
MAX_STATES = 160  # unless that would leave fewer than MIN_INTERVALS
MIN_INTERVALS = 15


@dataclass(frozen=True, eq=False)
class SampledModel:
    """A linear model whose columns are the states, the inputs and the uncertain parameters.

    Attributes:
        transition: the matrix that gives the states a sample later, with the shape (states,
            columns).
        errors: the matrix that gives a vector whose squared length is the loss of the errors, in
            `unit_loss`.
        readings: the matrix that gives what each instrument reads, in half of its range, with the
            shape (instruments, columns).
        steady_readings: what the instruments read at the steady state, in their own units.
        shapes: smooth changes of the states by about a half-range, with the shape (shapes, states).
        parameters: the uncertain parameters' indices in `Plant.values`.
        units: the physical size of one unit of each input, and then of each parameter.
    """

    transition: Array
    errors: Array
    readings: Array
    steady_readings: Array
    shapes: Array
    parameters: list[int]
    units: Array

    @property
    def states(self) -> int:
        """The number of states."""
        return len(self.transition)


@functools.lru_cache(maxsize=64)
def sampled_model(problem: Problem) -> SampledModel:
    """Linearise the problem's plant, scale the result, and sample it with the inputs held."""
    plant = problem.plant
    parameter_units = _parameter_units(problem)
    parameters = [plant.value_index(name) for name in parameter_units]
    model = _linearised(problem, list(parameter_units))
    states = len(model.A)
    state_units = plant.field_spreads.repeat(model.grid.intervals + 1)[model.state_entries]
    units = np.concatenate([state_units, plant.input_spreads, list(parameter_units.values())])

    # The inputs and the parameters are constant within a sample, so their rows are 0.
    rates = np.pad(np.hstack([model.A, model.B]), [(0, len(units) - states), (0, 0)])
    scaled_rates = rates * units / units[:, None]

    steady_values, matrix = _measurement_model(problem, model, parameters, units)
    instruments = len(problem.instruments)
    shapes_by_field = [
        smooth_shapes(plant, field, model.grid.nodes)[: shape_count(plant)]
        for field in range(len(plant.fields))
    ]
    return SampledModel(
        transition=scipy.linalg.expm(scaled_rates * problem.sample_time)[:states],
        errors=matrix[instruments:],
        readings=matrix[:instruments] / (problem.sensors.ranges[:, None] / 2),
        steady_readings=steady_values[:instruments],
        shapes=scipy.linalg.block_diag(*shapes_by_field)[:, model.state_entries],
        parameters=parameters,
        units=units[states:],
    )


def _parameter_units(problem: Problem) -> dict[str, float]:
    """Return a typical change of each parameter that drifts, has a spread or is measured."""
    plant = problem.plant
    units = {drift.name: drift.size for drift in problem.drift}
    for parameter in plant.parameters:
        if parameter.spread:
            units[parameter.name] = parameter.spread
    for index in problem.sensors.parameters:
        parameter = plant.parameters[index - len(plant.inputs)]
        units.setdefault(parameter.name, abs(parameter.value) / 10 or 1.0)
    return units


def _linearised(problem: Problem, parameters: list[str]) -> Linearisation:
    """Linearise at the middle steady state, on a small grid unless the domain is periodic."""
    plant = problem.plant
    steady = middle_state(problem)
    fields = sum(not field.is_lumped for field in plant.fields)
    intervals = min(steady.grid.intervals, MAX_INTERVALS, max(MAX_STATES // fields, MIN_INTERVALS))
    return linearise(plant, steady, None if plant.periodic else intervals, parameters=parameters)


def _measurement_model(
    problem: Problem, model: Linearisation, parameters: list[int], units: Array
) -> tuple[Array, Array]:
    """Linearise the instruments' readings, followed by the weighted errors.

    Returns:
        Their values at the steady state, and their Jacobian by the model's scaled columns.
    """
    plant = problem.plant
    sensors = problem.sensors
    grid = model.grid
    steady = model.steady
    pointwise = Pointwise(plant, grid)
    varied_values = [*range(len(plant.inputs)), *parameters]
    to_profiles = np.hstack([model.profile_from_states, model.profile_from_inputs])
    to_points = reading_matrix(sensors.points, len(plant.fields), grid)
    error_weights = pointwise.parts.by_error(problem.objective.error_weights)
    root_weights = np.sqrt(error_weights / problem.unit_loss)

    def readings_and_errors(scaled_change: Array) -> Array:
        change = units * scaled_change
        profiles = steady.at(grid.nodes) + (to_profiles @ change).reshape(pointwise.shape)
        values = plant.values(steady.inputs)
        values[varied_values] += change[len(model.A) :]
        readings = pointwise.readings(profiles, values)
        errors = pointwise.parts.errors(readings, np.zeros(len(plant.outputs)))
        return np.concatenate(
            [
                np.tensordot(to_points, profiles),
                values[list(sensors.parameters)],
                readings[list(sensors.measured_outputs)],
                root_weights * errors,
            ]
        )

    origin = np.zeros(len(units))
    return readings_and_errors(origin), jacobian(readings_and_errors, origin, np.ones(len(units)))
