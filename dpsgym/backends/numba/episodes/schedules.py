"""The parameters and the setpoints through an episode, compiled.

Neither depends on the actions, so each is worked out as far ahead as the agent is shown it: the
setpoints by `preview` samples, and the parameters by `lead` samples. Every step adds one sample to
each of those windows, and gives the plant the present one.

A setpoint follows random ramps or random steps, and the scenario's stated events. A parameter
starts at its nominal or mismatched value, follows random steps and stated events, and has its drift
and its dips laid on top.
"""

import math

from dpsgym._support.arrays import Array
from dpsgym.backends.numba.episodes.layout import (
    CHANNEL_COUNT,
    DIP_CHANNEL,
    DIP_DURATION,
    DIP_FRACTION,
    DIP_PERIOD,
    DRIFT_CHANNEL,
    DRIFT_DECAY,
    DRIFT_LIMIT,
    DRIFT_SHOCK,
    EVENT_CHANNEL,
    EVENT_TIME,
    EVENT_VALUE,
    FIRST_CHANNEL,
    HOLD,
    MEAN_WAIT,
    RAMP_END,
    RAMP_HEAD,
    RAMP_START,
    BatchState,
    EpisodeConfig,
    Schedules,
)
from dpsgym.backends.numba.episodes.randomness import (
    DIP_STREAM,
    DRIFT_STREAM,
    FIRST_GROUP_STREAM,
    FORECAST_STREAM,
    KIND_STREAM,
    MISMATCH_STREAM,
    RAMP_STREAM,
    SLOWDOWN_STREAM,
    between,
    normal,
    random_corner,
    uniform,
)
from dpsgym.backends.numba.native.jit import inlined, inner, pasted
from dpsgym.backends.numba.native.pointers import Pointer, at, row

# A fraction of a sample, so that rounding does not put off a change that falls on a sample.
TIME_SLACK = 1e-9


# What a reset and a step call.


@inner
def draw_parameters(schedules: Schedules, batch: BatchState, copy: int) -> None:
    """Draw the episode's kind and its mismatched parameters. Every other channel is nominal."""
    kind = 0
    left = uniform(batch.keys[copy], KIND_STREAM, 0) - schedules.kind_shares[0]
    while left >= 0 and kind + 1 < len(schedules.kind_shares):
        kind += 1
        left -= schedules.kind_shares[kind]
    batch.kinds[copy] = kind

    values = row(batch.values, copy)
    for channel in range(len(schedules.nominal)):
        values[channel] = schedules.nominal[channel]
    for channel in schedules.mismatched_channels:
        fraction = uniform(batch.keys[copy], MISMATCH_STREAM, channel)
        gap = schedules.gaps[channel]
        skipped = gap if fraction > 0.5 else 0.0
        low, high = schedules.mismatch_lows[kind, channel], schedules.mismatch_highs[kind, channel]
        value = low + (fraction * (1 - gap) + skipped) * (high - low)
        values[channel] = _bounded(schedules, channel, value)


@inner
def draw_slowdown(schedules: Schedules, batch: BatchState, copy: int) -> float:
    """Return the factor on the episode's declared lags and delays, once its kind is drawn."""
    most = schedules.kind_slowdowns[batch.kinds[copy]]
    return between(1.0, most, batch.keys[copy], SLOWDOWN_STREAM, 0)


@inner
def begin_ramps(schedules: Schedules, batch: BatchState, copy: int, outputs: Pointer) -> None:
    """Have the first ramp leave from these outputs, or from the setpoints nearest to them.

    They are stored as the end of a ramp that finishes at time 0.
    """
    output_count = len(schedules.nominal) - schedules.first_setpoint
    ramp = row(batch.ramps, copy)
    ends = at(ramp, RAMP_HEAD + output_count)
    batch.ramps_begun[copy] = 0
    ramp[RAMP_END] = 0.0
    for k in range(output_count):
        channel = schedules.first_setpoint + k
        ends[k] = min(max(outputs[k], schedules.lows[channel]), schedules.highs[channel])


@inner
def begin_schedules(
    schedules: Schedules, batch: BatchState, copy: int, input_count: int, outputs: Pointer
) -> None:
    """Rewind the schedules, and fill both windows.

    Until it is first set, a setpoint is its output's value at the start.
    """
    batch.next_disturbances[copy] = 0
    batch.next_setpoints[copy] = 0
    for group in range(len(schedules.random_groups)):
        batch.next_changes[copy, group] = 0.0
        batch.change_counts[copy, group] = 0
    for channel in range(schedules.first_setpoint):
        batch.scheduled[copy, channel] = batch.values[copy, channel]
    for channel in range(schedules.first_setpoint, len(schedules.nominal)):
        batch.scheduled[copy, channel] = outputs[channel - schedules.first_setpoint]

    for step in range(schedules.preview + 1):
        _schedule_setpoints(schedules, batch, copy, step, step)
    for step in range(schedules.lead + 1):
        _schedule_parameters(schedules, batch, copy, input_count, step)


@inlined
def advance_schedules(config: EpisodeConfig, batch: BatchState, copy: int) -> None:
    """Count a step, and move the setpoints and the parameters on to the next sample."""
    schedules = config.schedules
    batch.steps[copy] += 1
    step = batch.steps[copy]

    # One shift serves all the outputs, since each one's last place is written next.
    window = row(batch.setpoint_window, copy)
    for n in range(batch.setpoint_window.shape[1] - 1):
        window[n] = window[n + 1]
    _schedule_setpoints(schedules, batch, copy, step + schedules.preview, schedules.preview)

    input_count = config.stepper.equations.inputs
    _schedule_parameters(schedules, batch, copy, input_count, step + schedules.lead)


@inlined
def parameters_at(schedules: Schedules, batch: BatchState, copy: int, step: int) -> Pointer:
    """Return the parameter window's row for the present step, or for a step within the lead.

    With n = `first_setpoint`, entry c of the row is the parameter of channel c, and entry n + c is
    that parameter without its drift and dips. Entry 2 n + k is the random walk of the error of
    forecast k. The entries of the inputs' channels are not used.
    """
    slot = step % (schedules.lead + 1) if schedules.lead else 0  # which spares a division
    return at(row(batch.parameter_window, copy), slot * schedules.window_width)


@inlined
def value_in_range(schedules: Schedules, channel: int, fraction: float) -> float:
    """Return the value that lies this fraction of the way through a channel's range."""
    return schedules.lows[channel] + fraction * (schedules.highs[channel] - schedules.lows[channel])


# Changes that both setpoints and parameters make.


@inner
def _draw_value(
    schedules: Schedules, channel: int, key: int, stream: int, first_index: int, member: int
) -> float:
    """Return a random value for a channel, which is the given `member` of a group drawn together.

    The group takes its random numbers from `first_index` on. Tied setpoints are interpolated in
    the table of setpoints that can be held together, and all else is uniform in its range.
    """
    axes = len(schedules.setpoint_shape)
    if channel < schedules.first_setpoint or axes == 0:
        return value_in_range(schedules, channel, uniform(key, stream, first_index + member))
    setpoint = 0.0
    for corner in range(1 << axes):
        entry, weight = random_corner(schedules.setpoint_shape, corner, key, stream, first_index)
        setpoint += weight * schedules.setpoint_table[entry, member]
    return setpoint


@inner
def _redraw_group(
    schedules: Schedules, batch: BatchState, copy: int, group: int, time: float
) -> None:
    """Draw new values for a random group, and the time of its next change."""
    key = batch.keys[copy]
    stream = FIRST_GROUP_STREAM + group
    settings = row(schedules.random_groups, group)
    channel_count = int(settings[CHANNEL_COUNT])

    # A change takes a random number for each channel, and one more for the wait.
    first_index = batch.change_counts[copy, group] * (channel_count + 1)
    batch.change_counts[copy, group] += 1
    for member in range(channel_count):
        channel = int(settings[FIRST_CHANNEL]) + member
        value = _draw_value(schedules, channel, key, stream, first_index, member)
        batch.scheduled[copy, channel] = value

    wait = -settings[MEAN_WAIT] * math.log(uniform(key, stream, first_index + channel_count))
    due = time + settings[HOLD] + wait
    # A change is left out if the episode would end before its hold does.
    steps_after = schedules.steps - math.ceil(due / schedules.sample_time)
    time_after = (steps_after + TIME_SLACK) * schedules.sample_time
    batch.next_changes[copy, group] = due if time_after >= settings[HOLD] else math.inf


@inlined
def _apply_events(events: Array, next_event: int, time: float, scheduled: Pointer) -> int:
    """Apply the events that are due by this time, and return the index of the next one.

    An event inside a sample therefore waits for the sample's end.
    """
    while next_event < len(events) and events[next_event, EVENT_TIME] <= time:
        scheduled[int(events[next_event, EVENT_CHANNEL])] = events[next_event, EVENT_VALUE]
        next_event += 1
    return next_event


# The setpoints.


@inner
def _schedule_setpoints(
    schedules: Schedules, batch: BatchState, copy: int, step: int, place: int
) -> None:
    """Put a step's setpoints at a `place` of the window, and give the plant the present ones."""
    scheduled = row(batch.scheduled, copy)
    time = (step + TIME_SLACK) * schedules.sample_time
    if schedules.longest_ramp:
        _follow_ramps(schedules, batch, copy, step * schedules.sample_time)
    elif schedules.setpoint_groups and batch.next_changes[copy, 0] <= time:
        _redraw_group(schedules, batch, copy, 0, time)
    batch.next_setpoints[copy] = _apply_events(
        schedules.setpoint_events, batch.next_setpoints[copy], time, scheduled
    )
    for channel in range(schedules.first_setpoint, len(schedules.nominal)):
        output = channel - schedules.first_setpoint
        window = at(row(batch.setpoint_window, copy), output * (schedules.preview + 1))
        window[place] = scheduled[channel]
        batch.values[copy, channel] = window[0]


@inner
def _follow_ramps(schedules: Schedules, batch: BatchState, copy: int, time: float) -> None:
    """Schedule the setpoints at a time, along straight lines from one random value to the next.

    Each ramp lasts between half of `longest_ramp` and the whole of it.
    """
    key = batch.keys[copy]
    first_setpoint = schedules.first_setpoint
    output_count = len(schedules.nominal) - first_setpoint
    ramp = row(batch.ramps, copy)
    starts = at(ramp, RAMP_HEAD)
    ends = at(starts, output_count)

    while ramp[RAMP_END] <= time:
        # A ramp takes a random number for each output, and one more for its length.
        first_index = batch.ramps_begun[copy] * (output_count + 1)
        batch.ramps_begun[copy] += 1
        relative_length = 0.5 + 0.5 * uniform(key, RAMP_STREAM, first_index + output_count)
        ramp[RAMP_START] = ramp[RAMP_END]
        ramp[RAMP_END] += schedules.longest_ramp * relative_length
        for k in range(output_count):
            starts[k] = ends[k]
            ends[k] = _draw_value(schedules, first_setpoint + k, key, RAMP_STREAM, first_index, k)

    fraction = (time - ramp[RAMP_START]) / (ramp[RAMP_END] - ramp[RAMP_START])
    for k in range(output_count):
        batch.scheduled[copy, first_setpoint + k] = starts[k] + fraction * (ends[k] - starts[k])


# The parameters.


@inner
def _schedule_parameters(
    schedules: Schedules, batch: BatchState, copy: int, input_count: int, step: int
) -> None:
    """Work out a step's row of the parameter window, and give the plant the present parameters."""
    scheduled = row(batch.scheduled, copy)
    time = (step + TIME_SLACK) * schedules.sample_time
    for group in range(schedules.setpoint_groups, len(schedules.random_groups)):
        if batch.next_changes[copy, group] <= time:
            _redraw_group(schedules, batch, copy, group, time)
    batch.next_disturbances[copy] = _apply_events(
        schedules.disturbance_events, batch.next_disturbances[copy], time, scheduled
    )

    parameters = parameters_at(schedules, batch, copy, step)
    resting = at(parameters, schedules.first_setpoint)
    for channel in range(input_count, schedules.first_setpoint):
        parameters[channel] = scheduled[channel]
        resting[channel] = scheduled[channel]
    _add_drifts(schedules, batch, copy, step, parameters)
    if step > 0:
        _apply_dips(schedules, batch.keys[copy], time, parameters)
    _walk_forecast_errors(schedules, batch, copy, step, parameters)

    present = parameters_at(schedules, batch, copy, batch.steps[copy])
    for channel in range(input_count, schedules.first_setpoint):
        batch.values[copy, channel] = present[channel]


@pasted
def _add_drifts(
    schedules: Schedules, batch: BatchState, copy: int, step: int, parameters: Pointer
) -> None:
    """Advance each drift, and add it to its parameter, clipped to the drift's limit.

    A drift starts at 0, and follows d ← decay d + shock ε, where ε is a standard normal number.
    """
    for k in range(len(schedules.drifts)):
        settings = row(schedules.drifts, k)
        channel = int(settings[DRIFT_CHANNEL])
        drift = 0.0
        if step > 0:
            index = step * len(schedules.nominal) + channel
            shock = settings[DRIFT_SHOCK] * normal(batch.keys[copy], DRIFT_STREAM, index)
            drift = settings[DRIFT_DECAY] * batch.drifts[copy, k] + shock
        batch.drifts[copy, k] = drift
        clipped = min(max(drift, -settings[DRIFT_LIMIT]), settings[DRIFT_LIMIT])
        parameters[channel] = _bounded(schedules, channel, parameters[channel] + clipped)


@pasted
def _apply_dips(schedules: Schedules, key: int, time: float, parameters: Pointer) -> None:
    """Lower each parameter that is in a dip at this time.

    There is one dip in every period. It lasts 0.5 to 1.5 times the stated duration, starts at a
    random time, and takes away a random part of the stated fraction.
    """
    for k in range(len(schedules.dips)):
        settings = row(schedules.dips, k)
        channel = int(settings[DIP_CHANNEL])
        period = settings[DIP_PERIOD]
        periods_past = int(time / period)
        # A dip takes three random numbers: its duration, its start and its depth.
        index = 3 * (periods_past * len(schedules.nominal) + channel)
        duration = settings[DIP_DURATION] * (0.5 + uniform(key, DIP_STREAM, index))
        start = periods_past * period + (period - duration) * uniform(key, DIP_STREAM, index + 1)
        if start <= time < start + duration:
            remaining = 1 - settings[DIP_FRACTION] * uniform(key, DIP_STREAM, index + 2)
            parameters[channel] = _bounded(schedules, channel, parameters[channel] * remaining)


@pasted
def _walk_forecast_errors(
    schedules: Schedules, batch: BatchState, copy: int, step: int, parameters: Pointer
) -> None:
    """Take one step of each forecast's random walk, in a step's row of the parameter window."""
    for k in range(len(schedules.forecast_channels)):
        walk = 2 * schedules.first_setpoint + k
        before = parameters_at(schedules, batch, copy, step - 1)[walk] if step > 0 else 0.0
        index = step * len(schedules.nominal) + schedules.forecast_channels[k]
        shock = schedules.forecast_shocks[k] * normal(batch.keys[copy], FORECAST_STREAM, index)
        parameters[walk] = before + shock


@inlined
def _bounded(schedules: Schedules, channel: int, value: float) -> float:
    """Return a parameter's value, clipped to its physical bounds."""
    return min(max(value, schedules.lower_bounds[channel]), schedules.upper_bounds[channel])
