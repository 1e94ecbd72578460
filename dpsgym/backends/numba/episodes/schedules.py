"""Parameters and setpoints through an episode, compiled. They run ahead as far as they show."""

import math

from dpsgym._support.arrays import Array, Indices
from dpsgym.backends.numba.episodes.layout import (
    CHANNEL,
    CHANNELS,
    DECAY,
    DURATION,
    EVERY,
    FIRST_CHANNEL,
    FRACTION,
    HOLD,
    MEAN_WAIT,
    SHOCK,
    SIZE,
    BatchState,
    Schedules,
)
from dpsgym.backends.numba.episodes.randomness import (
    DIPS,
    DRAWS,
    DRIFT,
    FORECASTS,
    RAMPS,
    STEPS,
    normal,
    uniform,
)
from dpsgym.backends.numba.native.jit import inlined, inner
from dpsgym.backends.numba.native.pointers import Pointer, at, row

_EARLY = 1e-9  # so that rounding does not put off a change that falls on a sample


@inlined
def level(plan: Schedules, channel: int, fraction: float) -> float:
    """So far through a channel's range."""
    return plan.lows[channel] + fraction * (plan.highs[channel] - plan.lows[channel])


@inlined
def _bounded(plan: Schedules, channel: int, value: float) -> float:
    return min(max(value, plan.least[channel]), plan.most[channel])


@inlined
def corner_of(shape: Indices, corner: int, key: int, stream: int, first: int) -> tuple[int, float]:
    """A table's row and weight, at one corner of the cell in which a random point lies."""
    weight = 1.0
    entry = 0
    for axis in range(len(shape)):
        points = shape[axis]
        upper = (corner >> axis) & 1
        position = uniform(key, stream, first + axis) * (points - 1)
        weight *= position % 1 if upper else 1 - position % 1
        entry = entry * points + min(int(position) + upper, points - 1)
    return entry, weight


@inner
def _drawn(plan: Schedules, channel: int, key: int, stream: int, first: int, k: int) -> float:
    """For the k-th of some channels that are drawn together, from the `first` random number on."""
    if channel < plan.first_setpoint or not len(plan.setpoint_shape):
        return level(plan, channel, uniform(key, stream, first + k))
    setpoint = 0.0
    for corner in range(1 << len(plan.setpoint_shape)):
        entry, weight = corner_of(plan.setpoint_shape, corner, key, stream, first)
        setpoint += weight * plan.setpoint_table[entry, k]
    return setpoint


@inner
def _redraw(plan: Schedules, batch: BatchState, copy: int, group: int, time: float) -> None:
    key = batch.keys[copy]
    stream = STEPS + group
    hold = plan.groups[group, HOLD]
    channels = int(plan.groups[group, CHANNELS])
    index = batch.changes[copy, group] * (channels + 1)
    batch.changes[copy, group] += 1
    for k in range(channels):
        channel = int(plan.groups[group, FIRST_CHANNEL]) + k
        batch.scheduled[copy, channel] = _drawn(plan, channel, key, stream, index, k)
    wait = -plan.groups[group, MEAN_WAIT] * math.log(uniform(key, stream, index + channels))
    due = time + hold + wait
    left = (plan.steps - math.ceil(due / plan.sample_time) + _EARLY) * plan.sample_time
    batch.next_changes[copy, group] = due if left >= hold else math.inf


@inlined
def _replay(events: Array, first: int, time: float, scheduled: Pointer) -> int:
    """Make the changes that are due, and give the next. One inside a sample waits for its end."""
    while first < len(events) and events[first, 0] <= time:
        scheduled[int(events[first, 1])] = events[first, 2]
        first += 1
    return first


@inner
def _ramp(plan: Schedules, batch: BatchState, copy: int, time: float) -> None:
    first = plan.first_setpoint
    key = batch.keys[copy]
    times = row(batch.ramps, copy)
    outputs = len(plan.nominal) - first
    before = at(times, 2)
    after = at(times, 2 + outputs)
    while times[1] <= time:
        index = batch.ramps_begun[copy] * (outputs + 1)
        batch.ramps_begun[copy] += 1
        times[0] = times[1]
        times[1] += plan.longest_ramp * (0.5 + 0.5 * uniform(key, RAMPS, index + outputs))
        for k in range(outputs):
            before[k], after[k] = after[k], _drawn(plan, first + k, key, RAMPS, index, k)
    fraction = (time - times[0]) / (times[1] - times[0])
    for k in range(outputs):
        batch.scheduled[copy, first + k] = before[k] + fraction * (after[k] - before[k])


@inner
def _schedule_setpoints(
    plan: Schedules, batch: BatchState, copy: int, step: int, place: int
) -> None:
    """Work out those of a step, and put them at a place of the preview."""
    scheduled = row(batch.scheduled, copy)
    time = (step + _EARLY) * plan.sample_time
    if plan.longest_ramp:
        _ramp(plan, batch, copy, step * plan.sample_time)
    elif plan.setpoint_groups and batch.next_changes[copy, 0] <= time:
        _redraw(plan, batch, copy, 0, time)
    batch.next_setpoints[copy] = _replay(
        plan.setpoints, batch.next_setpoints[copy], time, scheduled
    )
    for channel in range(plan.first_setpoint, len(plan.nominal)):
        upcoming = at(
            row(batch.upcoming, copy), (channel - plan.first_setpoint) * (plan.preview + 1)
        )
        upcoming[place] = scheduled[channel]
        batch.values[copy, channel] = upcoming[0]


@inlined
def coming_at(plan: Schedules, batch: BatchState, copy: int, step: int) -> Pointer:
    """For the present step or one within the lead: the parameters by channel, the same without
    their drift, and then the walk of each forecast's error."""
    width = 2 * plan.first_setpoint + len(plan.forecast_channels)
    return at(row(batch.coming, copy), step % (plan.lead + 1) * width if plan.lead else 0)


@inner
def _schedule_parameters(
    plan: Schedules, batch: BatchState, copy: int, inputs: int, step: int
) -> None:
    """Work out those of a step, and give the plant the present ones."""
    scheduled = row(batch.scheduled, copy)
    values = coming_at(plan, batch, copy, step)
    time = (step + _EARLY) * plan.sample_time
    for group in range(plan.setpoint_groups, len(plan.groups)):
        if batch.next_changes[copy, group] <= time:
            _redraw(plan, batch, copy, group, time)
    batch.next_disturbances[copy] = _replay(
        plan.disturbances, batch.next_disturbances[copy], time, scheduled
    )
    for channel in range(inputs, plan.first_setpoint):
        values[channel] = values[plan.first_setpoint + channel] = scheduled[channel]
    for k in range(len(plan.drifts)):
        drift = row(plan.drifts, k)
        added = 0.0
        channel = int(drift[CHANNEL])
        if step:
            shock = drift[SHOCK] * normal(
                batch.keys[copy], DRIFT, step * len(plan.nominal) + channel
            )
            added = drift[DECAY] * batch.drifts[copy, k] + shock
        batch.drifts[copy, k] = added
        added = min(max(added, -drift[SIZE]), drift[SIZE])
        values[channel] = _bounded(plan, channel, values[channel] + added)
    for k in range(len(plan.dips) if step else 0):
        dip = row(plan.dips, k)
        channel = int(dip[CHANNEL])
        slot = int(time / dip[EVERY])
        key = batch.keys[copy]
        index = 3 * (slot * len(plan.nominal) + channel)
        duration = dip[DURATION] * (0.5 + uniform(key, DIPS, index))
        start = slot * dip[EVERY] + (dip[EVERY] - duration) * uniform(key, DIPS, index + 1)
        if start <= time < start + duration:
            left = 1 - dip[FRACTION] * uniform(key, DIPS, index + 2)
            values[channel] = _bounded(plan, channel, values[channel] * left)
    for k in range(len(plan.forecast_channels)):
        walk = 2 * plan.first_setpoint + k
        index = step * len(plan.nominal) + plan.forecast_channels[k]
        before = coming_at(plan, batch, copy, step - 1)[walk] if step else 0.0
        values[walk] = before + plan.forecast_shocks[k] * normal(batch.keys[copy], FORECASTS, index)
    present = coming_at(plan, batch, copy, batch.steps[copy])
    for channel in range(inputs, plan.first_setpoint):
        batch.values[copy, channel] = present[channel]


@inner
def draw_parameters(plan: Schedules, batch: BatchState, copy: int) -> None:
    values = row(batch.values, copy)
    for channel in range(len(plan.nominal)):
        values[channel] = plan.nominal[channel]
    for channel in plan.drawn:
        fraction = uniform(batch.keys[copy], DRAWS, channel)
        gap = plan.gaps[channel]
        drawn = level(plan, channel, fraction * (1 - gap) + gap * (fraction > 0.5))
        values[channel] = _bounded(plan, channel, drawn)


@inner
def begin_ramps(plan: Schedules, batch: BatchState, copy: int, outputs: Pointer) -> None:
    """The first ramp leaves from these outputs, or the nearest setpoints to them."""
    first = plan.first_setpoint
    count = len(plan.nominal) - plan.first_setpoint
    batch.ramps_begun[copy] = 0
    batch.ramps[copy, 1] = 0.0
    for k in range(count):
        batch.ramps[copy, 2 + count + k] = min(
            max(outputs[k], plan.lows[first + k]), plan.highs[first + k]
        )


@inner
def begin_schedules(
    plan: Schedules, batch: BatchState, copy: int, inputs: int, outputs: Pointer
) -> None:
    """Until it is first set, a setpoint is its output's value at the start."""
    batch.next_disturbances[copy] = batch.next_setpoints[copy] = 0
    for group in range(len(plan.groups)):
        batch.next_changes[copy, group] = 0.0
        batch.changes[copy, group] = 0
    for channel in range(len(plan.nominal)):
        k = channel - plan.first_setpoint
        batch.scheduled[copy, channel] = batch.values[copy, channel] if k < 0 else outputs[k]
    for step in range(plan.preview + 1):
        _schedule_setpoints(plan, batch, copy, step, step)
    for step in range(plan.lead + 1):
        _schedule_parameters(plan, batch, copy, inputs, step)


@inlined
def follow_schedules(plan: Schedules, batch: BatchState, copy: int, inputs: int) -> None:
    """Once the step has been counted."""
    upcoming = row(batch.upcoming, copy)
    for n in range(batch.upcoming.shape[1] - 1):
        upcoming[n] = upcoming[n + 1]
    _schedule_setpoints(plan, batch, copy, batch.steps[copy] + plan.preview, plan.preview)
    _schedule_parameters(plan, batch, copy, inputs, batch.steps[copy] + plan.lead)
