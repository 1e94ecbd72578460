"""The start of an episode, compiled. `_begin` lists what a reset does, in order."""

import math

from dpsgym._support.arrays import Array
from dpsgym.backends.numba.episodes.actuators import draw_actuators
from dpsgym.backends.numba.episodes.allocation import work_of
from dpsgym.backends.numba.episodes.instruments import draw_instruments
from dpsgym.backends.numba.episodes.layout import (
    REPORT_HEAD,
    TOTALS_HEAD,
    BatchState,
    EpisodeConfig,
)
from dpsgym.backends.numba.episodes.randomness import START_STREAM, random_corner, uniform
from dpsgym.backends.numba.episodes.reporting import report_plant
from dpsgym.backends.numba.episodes.schedules import begin_ramps, begin_schedules, draw_parameters
from dpsgym.backends.numba.episodes.sensing import sense
from dpsgym.backends.numba.equations import evaluate
from dpsgym.backends.numba.native.algebra import combine
from dpsgym.backends.numba.native.jit import inner, kernel, pasted
from dpsgym.backends.numba.native.pointers import Pointer, row
from dpsgym.backends.numba.stepper import RUNNING, advance, condition_of


@pasted
def _begin(
    config: EpisodeConfig, batch: BatchState, copy: int, thread: int, user_state: Array
) -> None:
    """Start one copy's episode, from the random numbers of its key."""
    equations = config.stepper.equations
    state = row(batch.states, copy)
    values = row(batch.values, copy)
    outputs = row(batch.traces, thread)  # the plant's readings, which begin with the outputs

    _clear_records(config, batch, copy)
    draw_parameters(config.schedules, batch, copy)
    _draw_start(config, batch, copy)
    draw_actuators(config, batch, copy)
    draw_instruments(config, batch, copy)

    _measure_nominal_plant(config, batch, copy, outputs)
    begin_ramps(config.schedules, batch, copy, outputs)

    _settle(config, batch, copy, thread)
    for n in range(len(user_state)):
        if not math.isnan(user_state[n]):
            state[n] = user_state[n]

    evaluate(equations.measure, equations, state, values, outputs)
    begin_schedules(config.schedules, batch, copy, equations.inputs, outputs)
    sense(config, batch, copy, outputs, True)
    report_plant(config, batch, copy, outputs)


@pasted
def _clear_records(config: EpisodeConfig, batch: BatchState, copy: int) -> None:
    """Clear the last episode's counters, report, losses and totals."""
    batch.steps[copy] = 0
    batch.pending[copy] = 0
    batch.alerts[copy] = 0
    for k in range(REPORT_HEAD):
        batch.reports[copy, k] = 0.0
    for k in range(batch.losses.shape[1]):
        batch.losses[copy, k] = 0.0
    for k in range(batch.totals.shape[1]):
        batch.totals[copy, k] = 0.0
    constraints = config.stepper.equations.constraints
    first_peak_excess = TOTALS_HEAD + constraints
    for k in range(constraints):
        batch.totals[copy, first_peak_excess + k] = -math.inf


@inner
def _draw_start(config: EpisodeConfig, batch: BatchState, copy: int) -> None:
    """Set the state and the inputs by interpolating the table of starts at a random point.

    If the table has no shape, one of its rows is picked at random.
    """
    key = batch.keys[copy]
    state = row(batch.states, copy)
    inputs = row(batch.values, copy)
    state_size = config.stepper.state_size
    input_count = config.stepper.equations.inputs

    # The state is zeroed from the table, since the last episode may have left NaN in it.
    any_start = row(config.start_states, 0)
    combine(0.0, any_start, 0.0, any_start, state_size, state)
    for k in range(input_count):
        inputs[k] = 0.0

    axes = len(config.start_shape)
    for corner in range(1 << axes):
        entry, weight = random_corner(config.start_shape, corner, key, START_STREAM, 0)
        if axes == 0:
            entry = int(uniform(key, START_STREAM, 0) * len(config.start_states))
        combine(1.0, state, weight, row(config.start_states, entry), state_size, state)
        for k in range(input_count):
            inputs[k] += weight * config.start_inputs[entry, k]


@pasted
def _measure_nominal_plant(
    config: EpisodeConfig, batch: BatchState, copy: int, readings: Pointer
) -> None:
    """Write the `readings` of the copy's state and inputs, under the nominal parameters."""
    equations = config.stepper.equations
    schedules = config.schedules
    values = row(batch.suspect_steps, copy)  # borrowed, since no step has been taken yet
    for channel in range(equations.inputs):
        values[channel] = batch.values[copy, channel]
    for channel in range(equations.inputs, schedules.first_setpoint):
        values[channel] = schedules.nominal[channel]
    evaluate(equations.measure, equations, row(batch.states, copy), values, readings)


@pasted
def _settle(config: EpisodeConfig, batch: BatchState, copy: int, thread: int) -> None:
    """Let a mismatched plant reach its own steady state, or undo that if it runs away instead."""
    stepper = config.stepper
    state = row(batch.states, copy)
    values = row(batch.values, copy)
    trace = row(batch.traces, thread)
    steps = config.settling_steps[batch.kinds[copy]]
    for _ in range(steps):
        advance(stepper, state, values, work_of(batch, copy, thread), trace)
    if steps and condition_of(stepper.equations, state, values, trace) != RUNNING:
        _draw_start(config, batch, copy)


@kernel
def begin_pending(
    config: EpisodeConfig, batch: BatchState, first: int, stop: int, thread: int, user_state: Array
) -> None:
    """Start the episodes of the copies in `range(first, stop)` that are marked pending.

    `user_state` is empty, or is a padded state that replaces the drawn one wherever it is not NaN.
    """
    for copy in range(first, stop):
        if batch.pending[copy]:
            _begin(config, batch, copy, thread, user_state)
