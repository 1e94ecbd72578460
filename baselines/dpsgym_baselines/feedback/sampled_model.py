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
from dpsgym.tasks import Problem
from dpsgym_baselines.nominal.targets import middle_state

INTERVALS = 47
MOST_STATES = 160


@dataclass(frozen=True, eq=False)
class SampledModel:
    """Each matrix acts on the states, then the inputs, then the parameters that are uncertain.

    Attributes:
        transition: gives the states a sample later.
        errors: gives a vector whose squared length is the loss of the errors, in `unit_loss`.
        channels: gives what each instrument reads, in half of its range.
        at_rest: those readings at the steady state, in their own units.
        shapes: smooth changes of the states (rows), of about a half-range.
        parameters: their indices in `Plant.values`.
        units: of the inputs and the parameters.
    """

    transition: Array
    errors: Array
    channels: Array
    at_rest: Array
    shapes: Array
    parameters: list[int]
    units: Array

    @property
    def states(self) -> int:
        return len(self.transition)


def _linearised(problem: Problem, parameters: list[str]) -> Linearisation:
    plant = problem.plant
    steady = middle_state(problem)
    fields = sum(not field.is_lumped for field in plant.fields)
    intervals = min(steady.grid.intervals, INTERVALS, max(MOST_STATES // fields, 15))
    return linearise(plant, steady, None if plant.periodic else intervals, parameters=parameters)


@functools.lru_cache(maxsize=64)
def sampled_model(problem: Problem) -> SampledModel:
    plant = problem.plant
    sensors = problem.sensors
    sizes = {d.name: d.size for d in problem.drift}
    sizes |= {entry.name: entry.spread for entry in plant.parameters if entry.spread}
    for index in sensors.parameters:
        entry = plant.parameters[index - len(plant.inputs)]
        sizes.setdefault(entry.name, abs(entry.value) / 10 or 1.0)
    model = _linearised(problem, [*sizes])
    indices = [*map(plant.value_index, sizes)]
    grid = model.grid
    count = len(model.A)
    free = [*range(len(plant.inputs)), *indices]
    spreads = plant.field_spreads.repeat(grid.intervals + 1)[model.state_entries]
    units = np.concatenate([spreads, plant.input_spreads, [*sizes.values()]])
    rates = np.pad(np.hstack([model.A, model.B]), [(0, len(free)), (0, 0)]) * units / units[:, None]

    pointwise = Pointwise(plant, grid)
    to_profiles = np.hstack([model.profile_from_states, model.profile_from_inputs])
    points = reading_matrix(sensors.points, len(plant.fields), grid)
    weights = problem.objective.error_weights
    roots = np.sqrt(pointwise.parts.by_error(weights) / problem.unit_loss)
    steady = model.steady

    def seen(change: Array) -> Array:
        """The instruments' readings, and then the weighted errors."""
        profiles = steady.at(grid.nodes) + (to_profiles @ (units * change)).reshape(pointwise.shape)
        values = plant.values(steady.inputs)
        values[free] += (units * change)[count:]
        readings = pointwise.readings(profiles, values)
        errors = pointwise.parts.errors(readings, np.zeros(len(plant.outputs)))
        gauges = values[[*sensors.parameters]]
        outputs = readings[[*sensors.measured_outputs]]
        return np.concatenate([np.tensordot(points, profiles), gauges, outputs, roots * errors])

    origin = np.zeros(len(units))
    instruments = len(problem.instruments)
    channels, errors = np.split(jacobian(seen, origin, np.ones(len(units))), [instruments])
    shapes = scipy.linalg.block_diag(
        *(
            smooth_shapes(plant, k, grid.nodes)[: shape_count(plant)]
            for k in range(len(plant.fields))
        )
    )
    return SampledModel(
        transition=scipy.linalg.expm(rates * problem.sample_time)[:count],
        errors=errors,
        channels=channels / (sensors.ranges[:, None] / 2),
        at_rest=seen(origin)[:instruments],
        shapes=shapes[:, model.state_entries],
        parameters=indices,
        units=units[count:],
    )
