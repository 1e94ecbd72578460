"""The design of `dmc` from a step response, and one sample as a pure function of it."""

import copy
import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dpsgym._support.arrays import Array, Integers
from dpsgym.backends.numba.predictor import PERTURBATION
from dpsgym.backends.numba.simulator import Simulator
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.estimators.compensation import Compensation
from dpsgym_baselines.estimators.estimate import Estimate
from dpsgym_baselines.estimators.instruments import Instruments
from dpsgym_baselines.estimators.lateness import Timing
from dpsgym_baselines.mpc.cost import Cost, CostSettings
from dpsgym_baselines.mpc.horizon import Horizon
from dpsgym_baselines.mpc.qp import QP, Counters, Linearised
from dpsgym_baselines.nominal.model import nominal_model
from dpsgym_baselines.nominal.scales import settling_samples
from dpsgym_baselines.nominal.step_responses import free_response, known_columns
from dpsgym_baselines.nominal.targets import middle_state

SETTLING_TIMES = 5  # that the response is taken over
TEST_STEP = 0.01  # of an input's half-range


@functools.lru_cache(maxsize=32)
def step_response(problem: Problem, samples: int) -> Array:
    """By sample, input or measured parameter, and reading. It is taken at the middle setpoint."""
    plant = problem.plant
    model = nominal_model(problem, None)
    steady = middle_state(problem)
    start = steady.at(model.grid.nodes).ravel()
    simulator = Simulator(model)
    values = plant.values(np.clip(steady.inputs, *plant.bounds))
    sizes = [*plant.input_spreads, *problem.sensors.scales[problem.sensors.parts.parameters]]

    def readings(column: int, step: float) -> Array:
        stepped = values + step * (np.arange(len(values)) == column)
        return simulator.run(start, stepped, np.tile(stepped[: len(plant.inputs)], (samples, 1)))[1]

    steps = zip(known_columns(problem), TEST_STEP * np.array(sizes), strict=True)
    slopes = [
        (readings(column, step) - readings(column, -step)) / (2 * step) for column, step in steps
    ]
    return np.pad(np.stack(slopes, axis=1), [(1, 0), (0, 0), (0, 0)])


@dataclass(frozen=True, eq=False)
class DMCDesign:
    response: Array  # from `step_response`
    columns: Integers  # of `Plant.values`, in its order
    dynamic: Array  # the change of the readings, by entry of a plan, step and reading
    slopes: Array  # the same for the cost's errors, unless there are running costs
    forecast_columns: Integers  # of the response
    disturbance_gain: float
    timing: Timing  # of the outputs' instruments
    qp: QP
    pointwise: Pointwise  # which reads the constraints off an estimate


class DMCState(NamedTuple):
    future: Array  # see `free_response`
    past: Array  # see `Timing.buffer`
    compensation: Compensation | None
    last_values: Array | None = None
    unexplained: Array | None = None  # w


def design_dmc(
    problem: Problem, settings: CostSettings, horizon: Horizon, disturbance_gain: float
) -> DMCDesign:
    pointwise = Pointwise(problem.plant, nominal_model(problem, None).grid)
    steps = horizon.steps
    response = step_response(problem, max(settling_samples(problem, SETTLING_TIMES), steps + 1))
    # Each move steps the inputs up at its start, and down at its end.
    starts = np.cumsum([0, *horizon.lengths])[:, None]
    since = response[np.maximum(np.arange(1, steps + 1) - starts, 0), : len(problem.plant.inputs)]
    dynamic = (since[:-1] - since[1:]).swapaxes(1, 2).reshape(-1, steps, pointwise.parts.size)
    cost = Cost(problem, settings, horizon, pointwise.parts, problem.actuators)
    slopes = cost.errors(dynamic, np.zeros(problem.sensors.outputs))
    timing = Timing.of(problem, Instruments(problem).output_indices)
    plant = problem.plant
    columns = known_columns(problem).tolist()
    return DMCDesign(
        response,
        known_columns(problem),
        dynamic,
        slopes,
        np.array(
            [columns.index(plant.value_index(f.name)) for f in problem.sensors.forecasts], int
        ),
        disturbance_gain,
        timing,
        QP(cost),
        pointwise,
    )


def first_state(design: DMCDesign) -> DMCState:
    future = np.zeros_like(design.response[1:, 0])
    return DMCState(future, design.timing.buffer(), design.qp.cost.compensator(1.0))


def step(
    design: DMCDesign, state: DMCState, reading: Reading, estimate: Estimate | None = None
) -> tuple[DMCState, Array, Counters]:
    """The next state, the commands and what they took. Constraints and costs need an estimate."""
    cost = design.qp.cost
    count = len(reading.setpoints)
    past = state.past
    values = (estimate or reading).values[design.columns]
    change = values - (values if state.last_values is None else state.last_values)
    future = free_response(design.response, state.future, change)
    if estimate is None:  # the step response brings late outputs up to the present
        past, then = design.timing.delayed(past, future[0], reading)
        outputs = reading.setpoints - reading.errors + future[0] - then
        estimate = Estimate(np.empty(0), reading.values, outputs, reading.values)
    now = estimate.outputs
    if cost.parts.size > count:
        now = np.append(now, design.pointwise.readings(estimate.profiles, estimate.values)[count:])
    unexplained = now - future[0]
    if state.unexplained is not None:
        unexplained = state.unexplained + design.disturbance_gain * (
            unexplained - state.unexplained
        )
    held = future[1 : cost.horizon.steps + 1] + unexplained
    for column, coming in zip(design.forecast_columns, reading.forecasts.values(), strict=True):
        for k, rise in enumerate(np.diff(coming[: len(held)], prepend=values[column]), 1):
            held[k:] += rise * design.response[1 : len(held) + 1 - k, column]
    compensation = copy.deepcopy(state.compensation)
    offsets = compensation.offsets(estimate.outputs) if compensation else None
    goal = cost.goal(reading, estimate, offsets, 1.0)
    counters = Counters(2.0 * design.response.size)
    errors = cost.errors(held[None], goal.references)[0]
    slopes = design.slopes
    if cost.parts.cost_count:
        nudges = PERTURBATION * np.resize(np.ptp(cost.bounds, axis=0), (len(slopes), 1))
        slopes = (
            cost.errors(held + nudges[..., None] * design.dynamic, goal.references) - errors
        ) / nudges
    about = Linearised(goal.held, held, errors, slopes, design.dynamic if cost.is_charged else None)
    move = design.qp.step(goal, about, counters)[0]
    if compensation:
        effect = np.tensordot(cost.horizon.held(move).ravel(), design.dynamic[..., :count], 1)
        compensation.record(held[:, :count].copy(), effect, 1.0)
    commands = cost.limits.command(goal.last_inputs + move, goal.last_inputs)
    return DMCState(future, past, compensation, values, unexplained), commands, counters
