"""Pairing inputs with measurements, and the sampled linear plant that those loops see."""

import functools
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.linalg
import scipy.optimize

from dpsgym._support.arrays import Array, Complexes, Integers
from dpsgym.analysis.linear import Linearisation, linearise
from dpsgym.discretise.grids import reading_matrix
from dpsgym.discretise.schemes import default_grid
from dpsgym.model.symbols import norm
from dpsgym.nominal.scales import output_spreads
from dpsgym.nominal.stability import is_stable, linearisation
from dpsgym.nominal.targets import middle_state
from dpsgym.tasks.problem import Problem
from dpsgym_baselines.feedback.frequency import ANGLES

# The rules need a finite gain, so an integrator is taken to leak this much per settling time.
LEAK = 0.2

LEAST_SINGULAR_VALUE = 0.01  # of the largest, in the steady gains from the inputs to the points

FieldPoint: TypeAlias = tuple[int, float]  # a field's index, and a position


def point_weights(problem: Problem, point: FieldPoint) -> Array | None:
    """Return weights on the point sensors that read a field at a position, or None if none do."""
    plant = problem.plant
    sensors = problem.sensors
    if sensors.is_full:
        return reading_matrix([point], len(plant.fields), default_grid(plant)).ravel()
    weights = np.array([float(sensor == point) for sensor in sensors.points])
    return weights if weights.any() else None


class Watchable(NamedTuple):
    """What the loops may watch. Either the outputs or the points are empty."""

    outputs: list[int]  # as indices into `Reading.errors`
    points: list[FieldPoint]


def watchable(problem: Problem) -> Watchable:
    """Choose the points that the plant declares, or else the outputs, or else the point sensors."""
    plant = problem.plant
    sensors = problem.sensors
    if problem.loops and all(point_weights(problem, point) is not None for point in problem.loops):
        return Watchable(outputs=[], points=list(problem.loops))

    # A norm has no sign, so it cannot tell a loop which way to move.
    measured = [plant.outputs[index] for index in sensors.measured_outputs]
    signed = [entry for entry, output in enumerate(measured) if not isinstance(output, norm)]

    # Inputs to spare should keep the profiles in shape, where that is constrained or an output.
    has_spare_inputs = len(signed) < len(plant.inputs)
    shape_matters = plant.constraints or len(signed) < len(plant.outputs)
    has_enough_sensors = len(sensors.points) >= len(plant.inputs)
    can_shape = shape_matters and has_enough_sensors
    if has_spare_inputs and (not signed or (can_shape and _points_tell_inputs_apart(problem))):
        return Watchable(outputs=[], points=list(sensors.points))
    return Watchable(outputs=signed, points=[])


@functools.lru_cache(maxsize=64)
def _points_tell_inputs_apart(problem: Problem) -> bool:
    """Return whether each input has a steady effect of its own on the point sensors.

    Two inputs that only set one temperature do not. Loops on the points would set them against each
    other until both were at their bounds.
    """
    if not is_stable(problem):
        return True
    points = problem.sensors.parts.points
    gains = response_of_readings(problem)[0, points].real / problem.sensors.ranges[points, None]
    sizes = np.linalg.svd(gains * problem.plant.input_spreads, compute_uv=False)
    return bool(sizes[-1] > LEAST_SINGULAR_VALUE * sizes[0])


def needs_sensors(problem: Problem) -> str | None:
    """Return why the loops have too little to watch, or None if they have enough."""
    outputs, points = watchable(problem)
    if not outputs and len(points) < len(problem.plant.inputs):
        return "it needs a measured output, or a sensor for each input"
    return None


def can_decouple(problem: Problem) -> bool:
    """Return whether there are several loops, each of which would otherwise move one input."""
    outputs, points = watchable(problem)
    return len(outputs) + len(points) >= len(problem.plant.inputs) > 1


@dataclass(frozen=True)
class Loops:
    """What each loop watches, and the sampled linear plant from the inputs to that.

    Either all the loops watch measured outputs, or all watch points of the fields. The linear
    plant's columns are the inputs and then the `parameters`, and its rows are the loops.

    Attributes:
        outputs: the watched outputs, as indices into `Reading.errors`.
        points: the watched points.
        instruments: each loop's instrument, as an index into `problem.instruments`.
        scales: the half-range of what each loop watches.
        parameters: the names of the parameters that are measured, and then of those that drift.
        system: the sampled A, B, C and D.
        response: the frequency response, with the shape (angles, loops, columns).
        unstable_poles: the number of poles outside the unit circle.
        is_stable: whether the plant settles by itself.
    """

    outputs: tuple[int, ...]
    points: tuple[FieldPoint, ...]
    instruments: tuple[int, ...]
    scales: Array
    parameters: tuple[str, ...]
    system: tuple[Array, Array, Array, Array]
    response: Complexes
    unstable_poles: int
    is_stable: bool

    def directions(self, spreads: Array, decouples: bool) -> Array:
        """Return how each loop moves the inputs, in their half-ranges `spreads`.

        A loop has its own input, or else it moves all the inputs so that at rest only what it
        watches changes. The shape is (inputs, loops), and each column's largest entry is ±1.
        """
        inputs = len(spreads)
        if len(self.scales) == inputs and not decouples:
            return np.eye(inputs)
        steady_gains = self.response[0, :, :inputs].real * spreads / self.scales[:, None]
        inverse = np.linalg.pinv(steady_gains)
        return inverse / np.maximum(np.abs(inverse).max(axis=0), 1e-300)

    def step_response(self, samples: int) -> Array:
        """Return the response to a unit step, with the shape (samples + 1, columns, loops)."""
        a, b, c, d = self.system
        state = np.zeros(b.shape)
        responses = [np.zeros_like(d)]
        for _ in range(samples):
            state = a @ state + b
            responses.append(c @ state + d)
        return np.array(responses).swapaxes(1, 2)


@functools.lru_cache(maxsize=64)
def loops_of(problem: Problem) -> Loops:
    """Linearise the plant at the middle setpoint, and pair its inputs with measurements."""
    sensors = problem.sensors
    measured = sensors.names[sensors.parts.parameters]
    drifting = [drift.name for drift in problem.drift]
    parameters = tuple(dict.fromkeys([*measured, *drifting]))
    model = linearise(problem.plant, middle_state(problem), parameters=parameters)

    watched = watchable(problem)
    if watched.outputs:
        rows = _output_rows(problem, model, watched.outputs)
    else:
        rows = _point_rows(problem, model, watched.points)
    a, b = _sampled_dynamics(problem, model)
    response, poles = _frequency_response(a, b, rows.c, rows.d)

    order = _pairing(problem, watched, rows.scales, response[0])
    return Loops(
        outputs=tuple(watched.outputs[k] for k in order) if watched.outputs else (),
        points=() if watched.outputs else tuple(watched.points[k] for k in order),
        instruments=tuple(rows.instruments[k] for k in order),
        scales=rows.scales[order],
        parameters=parameters,
        system=(a, b, rows.c[order], rows.d[order]),
        response=response[:, order],
        unstable_poles=int((np.abs(poles) > 1).sum()),
        is_stable=model.growth_rate < 0,
    )


def response_of_readings(problem: Problem) -> Complexes:
    """Return the response from the inputs to the point sensors, and then to the measured outputs.

    It has the shape (angles, readings, inputs).
    """
    model = linearisation(problem)
    sensors = problem.sensors
    parts = [_output_rows(problem, model, list(range(len(sensors.measured_outputs))))]
    if sensors.points:
        parts.insert(0, _point_rows(problem, model, list(sensors.points)))
    c = np.vstack([rows.c for rows in parts])
    d = np.vstack([rows.d for rows in parts])
    return _frequency_response(*_sampled_dynamics(problem, model), c, d)[0]


class _WatchedRows(NamedTuple):
    """The rows of C and D for all that the loops may watch, with its scales and instruments."""

    c: Array
    d: Array
    scales: Array
    instruments: list[int]


def _output_rows(problem: Problem, model: Linearisation, entries: list[int]) -> _WatchedRows:
    sensors = problem.sensors
    outputs = [sensors.measured_outputs[entry] for entry in entries]
    return _WatchedRows(
        c=model.C[outputs],
        d=model.D[outputs],
        scales=output_spreads(problem)[outputs],
        # The outputs' instruments follow those of the points and of the parameters.
        instruments=[sensors.parts.parameters.stop + entry for entry in entries],
    )


def _point_rows(problem: Problem, model: Linearisation, points: list[FieldPoint]) -> _WatchedRows:
    fields = problem.plant.fields
    to_points = reading_matrix(points, len(fields), model.grid).reshape(len(points), -1)
    return _WatchedRows(
        c=to_points @ model.profile_from_states,
        d=to_points @ model.profile_from_inputs,
        scales=np.array([fields[field].spread for field, _ in points]),
        instruments=[int(np.argmax(np.asarray(point_weights(problem, point)))) for point in points],
    )


def _sampled_dynamics(problem: Problem, model: Linearisation) -> tuple[Array, Array]:
    """Return A and B from one sample to the next, with the inputs held in between."""
    states, columns = model.B.shape
    rates = model.A
    if model.integrators:
        rates = rates - np.eye(states) * LEAK / problem.settling_time
    augmented = np.pad(np.hstack([rates, model.B]), [(0, columns), (0, 0)])
    transition = scipy.linalg.expm(augmented * problem.sample_time)[:states]
    return transition[:, :states], transition[:, states:]


def _frequency_response(a: Array, b: Array, c: Array, d: Array) -> tuple[Complexes, Complexes]:
    """Return C (z I - A)⁻¹ B + D / z at each angle, and the poles.

    D is delayed, since a reading shows the inputs of the sample before. In Schur's form of A, each
    angle needs only a triangular solve.
    """
    triangle, basis = scipy.linalg.schur(a, output="complex")
    rotated_b = basis.conj().T @ b
    rotated_c = c @ basis
    identity = np.eye(len(a))
    response = [
        rotated_c @ scipy.linalg.solve_triangular(z * identity - triangle, rotated_b) + d / z
        for z in np.exp(1j * ANGLES)
    ]
    return np.array(response), np.diag(triangle)


def _pairing(
    problem: Problem, watched: Watchable, scales: Array, steady_gains: Complexes
) -> Integers:
    """Return the index of the measurement that each loop watches.

    Points that the plant declares keep their order, and so do too few measurements for the inputs.
    Otherwise the inputs are assigned to the measurements so that the total worth is greatest.
    """
    inputs = len(problem.plant.inputs)
    is_declared = not watched.outputs and tuple(watched.points) == problem.loops
    if is_declared or len(scales) < inputs:
        return np.arange(min(inputs, len(scales)))

    # A measurement is worth more to an input if the other inputs hardly move it.
    input_ranges = np.ptp(problem.plant.bounds, axis=0)
    effects = np.abs(steady_gains[:, :inputs]) / scales[:, None] * input_ranges + 1e-12
    worth = np.log(effects**2 / effects.sum(axis=1, keepdims=True))
    if watched.outputs:
        # Some outputs may have to go without a loop, so those that cost more are preferred.
        outputs = [problem.sensors.measured_outputs[entry] for entry in watched.outputs]
        worth += np.log(np.take(problem.weights, outputs) * scales**2)[:, None]
    return scipy.optimize.linear_sum_assignment(worth.T, maximize=True)[1]
