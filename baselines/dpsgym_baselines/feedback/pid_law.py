"""One sample of `pid`, as a pure function of frozen arrays."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dpsgym._support.arrays import Array, Integers
from dpsgym.nominal.actuators import Pipeline, positions_for
from dpsgym.nominal.step_responses import free_response
from dpsgym.tasks.problem import Reading
from dpsgym_baselines.estimators.lateness import Timing
from dpsgym_baselines.feedback.integral import with_integral
from dpsgym_baselines.feedback.lead import setpoints_ahead
from dpsgym_baselines.feedback.measurements import LoopMeasurements, SteadyAt
from dpsgym_baselines.feedback.override import Override
from dpsgym_baselines.feedback.pid_rule import PIDTuning


@dataclass(frozen=True, eq=False)
class PIDDesign:
    """The constants of the law.

    Attributes:
        rule: the rule's tuning, with the settings applied to it.
        measurements: the maps from a reading to the loops' errors.
        timing: the delays and periods of the loops' instruments.
        pipeline, actuator_gains: of the actuators.
        override: with no rows it does nothing.
        measured_outputs: as indices into the setpoints.
        bounds: the inputs' lower and upper bounds, with the shape (2, inputs).
        measured: the measured parameters, as indices into `Reading.values`.
        nominal: the nominal values of those parameters.
        schedule: a table of the first output's setpoints, and of the factor on the gains at each.
    """

    rule: PIDTuning
    measurements: LoopMeasurements
    timing: Timing
    pipeline: Pipeline
    actuator_gains: Array
    override: Override
    measured_outputs: Integers
    bounds: Array
    measured: Integers
    nominal: Array
    schedule: tuple[Array, Array]


class PIDState(NamedTuple):
    """What the law remembers from one sample to the next.

    Attributes:
        integral: the integral term, with the shape (inputs,).
        shift: the cascade's shift of the targets, with the shape (loops,).
        trend: the filtered change of the steady inputs in a sample, with the shape (inputs,).
        derivative: the filtered change of the errors in a sample, with the shape (loops,).
        future: the predictor's `free_response`, with the shape (samples, loops). It is empty if
            there is no predictor.
        past: what the predictor gave at the latest samples, as in `Timing.buffer`.
        start: the actuators' first positions, about which their gains act.
        pending: the commands that are under way, as in `Pipeline`.
        followed: the override's r, with the shape (rows,).
        last: the last sample's known values, steady positions and errors, or None at the start.
    """

    integral: Array
    shift: Array
    trend: Array
    derivative: Array
    future: Array
    past: Array
    start: Array
    pending: Array
    followed: Array
    last: tuple[Array, Array, Array] | None = None


def first_state(design: PIDDesign) -> PIDState:
    """Return the state with which an episode starts."""
    inputs, loops = design.rule.gains.shape
    return PIDState(
        integral=np.zeros(inputs),
        shift=np.zeros(loops),
        trend=np.zeros(inputs),
        derivative=np.zeros(loops),
        future=np.zeros_like(design.rule.step_response[1:, 0]),
        past=design.timing.buffer(),
        start=np.zeros(inputs),
        pending=design.pipeline.at_rest(np.zeros(inputs)),
        followed=np.zeros(len(design.override.gains)),
    )


def step(
    design: PIDDesign, state: PIDState, reading: Reading, steady_at: SteadyAt
) -> tuple[PIDState, Array]:
    """Return the next state and the commands."""
    rule = design.rule
    measurements = design.measurements
    pipeline = design.pipeline
    positions = reading.inputs
    if not state.last:
        pending = pipeline.at_rest(positions)
        state = state._replace(start=positions, pending=pending)
    # The predictor counts a move from when it is commanded, since its model has the dead time.
    values = reading.values
    if pipeline.longest:
        values = np.append(pipeline.committed(positions, state.pending), values[len(positions) :])

    gain_factor = np.interp(reading.setpoints[0], *design.schedule)
    wanted = steady_at(setpoints_ahead(reading, rule.lead)).inputs
    steady_inputs = np.clip(
        positions_for(wanted, state.start, design.actuator_gains), *design.bounds
    )
    shift = measurements.shifted(state.shift, reading)
    errors = measurements.errors(reading, steady_at) + shift

    # Smith's predictor turns each error into the one that is expected a dead time from now.
    future = state.future
    past = state.past
    has_predictor = len(future) > 0
    if has_predictor:
        last_values = state.last[0] if state.last else values
        change = values - last_values
        # Where the schedule raises the law's gain, the plant's own is lower than the model's.
        input_change = change[: len(steady_inputs)] / gain_factor
        known_change = np.append(input_change, change[design.measured])
        future = free_response(rule.step_response, future, known_change)
        past, when_read = design.timing.delayed(past, future[0], reading)
        for loop, dead_time in enumerate(rule.dead_times):
            later_targets = measurements.targets(setpoints_ahead(reading, dead_time), steady_at)
            errors[loop] += later_targets[loop] - future[dead_time, loop] + when_read[loop]
        errors -= measurements.targets(reading.setpoints, steady_at)
    errors *= gain_factor

    # First-order filters smooth the changes of the steady inputs and of the errors.
    if state.last:
        _, last_steady_inputs, last_errors = state.last
    else:
        # On a stable plant the episode began at rest under the input that it found.
        last_steady_inputs = reading.inputs if has_predictor else steady_inputs
        last_errors = errors
    steady_change = steady_inputs - last_steady_inputs
    error_change = errors - last_errors
    trend = state.trend + (steady_change - state.trend) / (1 + rule.lag_time)
    derivative = state.derivative + (error_change - state.derivative) / (
        1 + rule.derivative_filters
    )

    # The commands add up the lead-lag, the disturbances' feedforward, and the P, D and I terms.
    other_terms = steady_inputs + rule.lead_time * trend
    feedforward = rule.disturbance_gains @ (reading.values[design.measured] - design.nominal)
    other_terms += feedforward
    other_terms += rule.gains @ errors + rule.derivative_gains @ derivative
    increment = rule.integral_gains @ errors
    integral, commands = with_integral(state.integral, other_terms, 1.0, increment, design.bounds)

    # The override has the last word, and the integral tracks what it takes away. Moves that only
    # cancel a measured disturbance bring the plant no nearer to a constraint, and so do not count.
    override = design.override
    followed = state.followed
    if len(override.gains):
        rates = override.reset_rates if state.last else 1.0
        followed = followed + rates * (override.gains @ (positions - feedforward) - followed)
        measured = reading.setpoints[design.measured_outputs] - reading.errors
        limits = followed + override.gains @ feedforward + override.room(reading.points, measured)
        kept = override.kept(commands, limits, design.bounds)
        integral = integral + override.tracking_rate * (kept - np.clip(commands, *design.bounds))
        commands = kept

    pending = pipeline.sent(state.pending, commands) if pipeline.longest else state.pending
    last = values, steady_inputs, errors
    filters = shift, trend, derivative, future, past
    return PIDState(integral, *filters, state.start, pending, followed, last), commands
