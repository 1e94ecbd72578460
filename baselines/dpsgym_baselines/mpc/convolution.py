"""The law of `dmc`: its design from a step response, and one sample as a pure function of that.

With the unit step response S, the readings k samples from now are predicted as

    y(k) = f(k) + w + Σ_j S(k - j) Δu(j)

The free response f is what the past changes of the inputs and measured parameters have already
decided. The sum is the effect of the planned moves. The constant w is what f leaves unexplained of
the readings now:

    w ← w + disturbance_gain · (y(0) - f(0) - w)

The prediction is linear in the plan, so one step of `qp.py` gives the best plan. Of that, the first
move is applied.

Here u is an actuator's position, so its gain is part of S. So is its dead time: a change of u is
counted from the sample at which it is commanded, and S answers it that much later.
"""

import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dpsgym._support.arrays import Array, Integers
from dpsgym.backends.numba.predictor import PERTURBATION
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.nominal.actuators import Pipeline, through_actuators
from dpsgym.nominal.model import nominal_model
from dpsgym.nominal.scales import settling_samples
from dpsgym.nominal.step_responses import free_response, known_columns, unit_step_response
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.estimators.compensation import Compensation
from dpsgym_baselines.estimators.estimate import Estimate
from dpsgym_baselines.estimators.instruments import Instruments
from dpsgym_baselines.estimators.lateness import Timing
from dpsgym_baselines.mpc.cost import Cost, CostSettings, Goal
from dpsgym_baselines.mpc.horizon import Horizon
from dpsgym_baselines.mpc.qp import QP, Counters, Linearised

SETTLING_TIMES = 5  # over which the step response is taken, unless the horizon is longer


@dataclass(frozen=True, eq=False)
class DMCDesign:
    """All that `dmc` works out off line.

    Attributes:
        response: S, with the shape (1 + samples, columns, readings).
        columns: the index in `Plant.values` of each of its columns.
        dynamic_matrix: the readings' sensitivities to each entry of the flat plan, with the shape
            (entries, steps, readings).
        error_sensitivities: those of the cost's errors, with the shape (entries, errors). They hold
            only if there are no running costs.
        forecast_columns: the response's column for each parameter that has a forecast.
        timing: of the outputs' instruments.
        pipeline: of the actuators.
        pointwise: reads the constraints and the running costs off an estimate's profiles.
    """

    response: Array
    columns: Integers
    dynamic_matrix: Array
    error_sensitivities: Array
    forecast_columns: Integers
    disturbance_gain: float
    timing: Timing
    pipeline: Pipeline
    qp: QP
    pointwise: Pointwise


class DMCState(NamedTuple):
    """All that `dmc` remembers from one sample to the next.

    Attributes:
        future: f, with the shape (samples, readings).
        past: the history of f(0), for late outputs. See `Timing.buffer`.
        last_values: of the response's columns, or None before the first sample.
        unexplained: w, with the shape (readings,), or None before the first sample.
        pending: the commands that are under way, as in `Pipeline`, or None before the first sample.
    """

    future: Array
    past: Array
    compensation: Compensation | None
    last_values: Array | None = None
    unexplained: Array | None = None
    pending: Array | None = None


def design_dmc(
    problem: Problem, settings: CostSettings, horizon: Horizon, disturbance_gain: float
) -> DMCDesign:
    """Take the step response at the middle setpoint, and derive the design from it."""
    plant = problem.plant
    pointwise = Pointwise(plant, nominal_model(problem, None).grid)
    samples = max(settling_samples(problem, SETTLING_TIMES), horizon.steps + 1)
    response = through_actuators(problem, unit_step_response(problem, samples))
    dynamic_matrix = _dynamic_matrix(response[:, : len(plant.inputs)], horizon)
    without_gains = [replace(actuator, gain=1.0) for actuator in problem.actuators]
    cost = Cost(problem, settings, horizon, pointwise.parts, without_gains)
    columns = known_columns(problem)
    forecast_indices = [plant.value_index(forecast.name) for forecast in problem.sensors.forecasts]
    return DMCDesign(
        response=response,
        columns=columns,
        dynamic_matrix=dynamic_matrix,
        error_sensitivities=cost.errors(
            dynamic_matrix, references=np.zeros(problem.sensors.outputs)
        ),
        forecast_columns=np.array([columns.tolist().index(k) for k in forecast_indices], int),
        disturbance_gain=disturbance_gain,
        timing=Timing.of(problem, Instruments(problem).output_indices),
        pipeline=Pipeline(problem, problem.actuators),
        qp=QP(cost),
        pointwise=pointwise,
    )


def _dynamic_matrix(input_response: Array, horizon: Horizon) -> Array:
    """Return `DMCDesign.dynamic_matrix`, from the inputs' columns of S."""
    boundaries = np.cumsum([0, *horizon.lengths])[:, None]
    steps_since = np.maximum(np.arange(1, horizon.steps + 1) - boundaries, 0)
    after_boundary = input_response[steps_since]  # (moves + 1, steps, inputs, readings)
    # Raising one move steps its input up at the move's start, and down at its end.
    by_move = after_boundary[:-1] - after_boundary[1:]
    return by_move.swapaxes(1, 2).reshape(-1, horizon.steps, input_response.shape[-1])


def first_state(design: DMCDesign) -> DMCState:
    """Return the state at the start of an episode, which takes the plant to be at rest."""
    return DMCState(
        future=np.zeros_like(design.response[1:, 0]),
        past=design.timing.buffer(),
        compensation=design.qp.cost.new_compensation(longest_spacing=1.0),
    )


def step(
    design: DMCDesign, state: DMCState, reading: Reading, estimate: Estimate | None = None
) -> tuple[DMCState, Array, Counters]:
    """Return the next state, the commands and the work done. No argument is changed.

    Only constraints and running costs need an estimate.
    """
    cost = design.qp.cost
    output_count = len(reading.setpoints)

    # Update f by the changes since the last sample.
    pipeline = design.pipeline
    pending = pipeline.at_rest(reading.inputs) if state.pending is None else state.pending
    positions = pipeline.committed(reading.inputs, pending)
    values = (reading.values if estimate is None else estimate.values)[design.columns]
    values[: len(positions)] = positions
    last_values = values if state.last_values is None else state.last_values
    future = free_response(design.response, state.future, values - last_values)

    # Find y(0). With no estimator, f brings late outputs up to the present.
    past = state.past
    if estimate is None:
        past, when_read = design.timing.delayed(past, future[0], reading)
        outputs = reading.setpoints - reading.errors + future[0] - when_read
        estimate = Estimate(np.empty(0), reading.values, outputs, known_values=reading.values)
    present = estimate.outputs
    if cost.parts.size > output_count:
        estimated = design.pointwise.readings(estimate.profiles, estimate.values)
        present = np.append(present, estimated[output_count:])

    # Update w, and predict the readings under the last inputs.
    unexplained = present - future[0]
    if state.unexplained is not None:
        innovation = unexplained - state.unexplained
        unexplained = state.unexplained + design.disturbance_gain * innovation
    held = future[1 : cost.horizon.steps + 1] + unexplained
    for column, coming in zip(design.forecast_columns, reading.forecasts.values(), strict=True):
        _add_forecast(held, design.response[:, column], values[column], coming)

    # Choose the move.
    compensation = copy.deepcopy(state.compensation)
    offsets = compensation.offsets(estimate.outputs) if compensation else None
    committed = estimate._replace(values=np.append(positions, estimate.values[len(positions) :]))
    goal = cost.goal(reading, committed, offsets, step_samples=1.0)
    counters = Counters(operations=2.0 * design.response.size)
    move = design.qp.step(goal, _linearised(design, goal, held), counters)[0]

    if compensation:
        output_sensitivities = design.dynamic_matrix[..., :output_count]
        effect = np.tensordot(cost.horizon.held(move).ravel(), output_sensitivities, 1)
        compensation.record(held[:, :output_count].copy(), effect, spacing=1.0)
    commands = cost.limits.command(goal.last_inputs + move, goal.last_inputs)
    pending = pipeline.sent(pending, commands)
    return DMCState(future, past, compensation, values, unexplained, pending), commands, counters


def _add_forecast(prediction: Array, response: Array, value: float, coming: Array) -> None:
    """Add to a prediction, in place, the response to each coming change of one parameter."""
    steps = len(prediction)
    for sample, change in enumerate(np.diff(coming[:steps], prepend=value), 1):
        prediction[sample:] += change * response[1 : steps + 1 - sample]


def _linearised(design: DMCDesign, goal: Goal, held: Array) -> Linearised:
    """Return the linearisation about the plan that holds the last inputs, and predicts `held`."""
    cost = design.qp.cost
    errors = cost.errors(held[None], goal.references)[0]
    sensitivities = design.error_sensitivities
    if cost.parts.cost_count:  # The root of a running cost is not linear in the readings.
        ranges = np.resize(np.ptp(cost.bounds, axis=0), (len(sensitivities), 1))
        perturbations = PERTURBATION * ranges
        perturbed = held + perturbations[..., None] * design.dynamic_matrix
        sensitivities = (cost.errors(perturbed, goal.references) - errors) / perturbations
    reading_sensitivities = design.dynamic_matrix if cost.is_charged else None
    return Linearised(goal.held, held, errors, sensitivities, reading_sensitivities)
