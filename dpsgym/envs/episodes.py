"""The episode logic, compiled once for every plant and for any number of copies."""

import math

from dpsgym.arrays import Array
from dpsgym.envs.randomness import DRAWS, NOISE, START, STEPS, normal, uniform
from dpsgym.scenarios.sensors import CLIP
from dpsgym.solvers.equations import evaluate
from dpsgym.solvers.native.algebra import combine, dot
from dpsgym.solvers.native.blocks import Block, IndexMatrix, Indices, Matrix, SignalMatrix, Vector
from dpsgym.solvers.native.jit import inner, kernel, pasted
from dpsgym.solvers.native.pointers import Pointer, at, row
from dpsgym.solvers.stepper import NOT_FINITE, RUNNING, Stepper, advance, condition_of

# A report is these, then the outputs, the setpoints and the inputs.
TIME, ISM, REWARD, TERMINATED, TRUNCATED, REPORT_HEAD = range(6)
# A copy's counters.
KEY, STEP, NEXT_EVENT, PENDING, COUNTERS = range(5)
# A group of channels that are drawn again together, after a hold and an exponential wait.
FIRST_CHANNEL, CHANNELS, HOLD, MEAN_WAIT = range(4)
_EARLY = 1e-9  # so that rounding does not put off a change that falls on a sample


class EpisodeConfig(Block):
    """What all copies share. A channel is an index into: inputs, parameters, setpoints."""

    stepper: Stepper
    sample_time: float
    steps: int
    reward_scale: float
    move_penalty: float
    worst_square: float  # of the error that a runaway is charged at
    start_shape: Indices
    start_states: Matrix
    start_inputs: Matrix
    settling_steps: int
    nominal: Vector  # by channel
    lows: Vector
    highs: Vector
    drawn: Indices
    groups: Matrix
    events: Matrix  # time, channel and value, in order of time
    noise: float  # the standard deviation of an entry of the observation
    sensor_fields: Indices
    sensor_weights: Matrix
    measured_channels: Indices
    measured_outputs: Indices
    output_sensor_index: Indices  # the point sensor that reads each measured output, or -1
    centres: Vector
    gains: Vector


class BatchState(Block):
    """Each copy's episode, one row a copy."""

    states: Matrix
    values: Matrix
    counters: IndexMatrix
    next_changes: Matrix
    changes: IndexMatrix
    actions: Matrix
    observations: SignalMatrix
    reports: Matrix
    works: Matrix  # one a copy if their solvers' operators differ, else one a thread
    traces: Matrix  # one a thread


@inner
def _work(copies: BatchState, copy: int, thread: int) -> Pointer:
    return row(copies.works, copy if len(copies.works) == len(copies.states) else thread)


@inner
def _rows(copies: BatchState, copy: int) -> tuple[Pointer, Pointer, Pointer]:
    return row(copies.states, copy), row(copies.values, copy), row(copies.reports, copy)


@inner
def _draw(config: EpisodeConfig, channel: int, share: float) -> float:
    return config.lows[channel] + share * (config.highs[channel] - config.lows[channel])


@inner
def _interpolate_start(config: EpisodeConfig, key: int, state: Pointer, values: Pointer) -> None:
    size, inputs = config.stepper.state_size, config.stepper.equations.inputs
    combine(0.0, row(config.start_states, 0), 0.0, row(config.start_states, 0), size, state)
    for k in range(inputs):
        values[k] = 0.0
    for corner in range(1 << len(config.start_shape)):
        weight, entry = 1.0, 0
        for axis in range(len(config.start_shape)):
            points, upper = config.start_shape[axis], (corner >> axis) & 1
            position = uniform(key, START, axis) * (points - 1)
            weight *= position % 1 if upper else 1 - position % 1
            entry = entry * points + min(int(position) + upper, points - 1)
        combine(1.0, state, weight, row(config.start_states, entry), size, state)
        for k in range(inputs):
            values[k] += weight * config.start_inputs[entry, k]


@inner
def _follow_schedules(config: EpisodeConfig, copies: BatchState, copy: int) -> None:
    """Make the changes that are due. One that falls inside a sample waits for its end."""
    counters, values = copies.counters[copy], row(copies.values, copy)
    time = (counters[STEP] + _EARLY) * config.sample_time
    for group in range(len(config.groups)):
        hold, channels = config.groups[group, HOLD], int(config.groups[group, CHANNELS])
        if copies.next_changes[copy, group] > time:
            continue
        index = copies.changes[copy, group] * (channels + 1)
        copies.changes[copy, group] += 1
        for k in range(channels):
            channel = int(config.groups[group, FIRST_CHANNEL]) + k
            values[channel] = _draw(
                config, channel, uniform(counters[KEY], STEPS + group, index + k)
            )
        share = uniform(counters[KEY], STEPS + group, index + channels)
        due = time + hold - config.groups[group, MEAN_WAIT] * math.log(share)
        left = (config.steps - math.ceil(due / config.sample_time) + _EARLY) * config.sample_time
        copies.next_changes[copy, group] = due if left >= hold else math.inf
    while (
        counters[NEXT_EVENT] < len(config.events) and config.events[counters[NEXT_EVENT], 0] <= time
    ):
        event = row(config.events, counters[NEXT_EVENT])
        values[int(event[1])] = event[2]
        counters[NEXT_EVENT] += 1


@inner
def _noise(config: EpisodeConfig, copies: BatchState, copy: int, entry: int) -> float:
    if config.noise == 0:
        return 0.0
    index = copies.counters[copy, STEP] * len(config.gains) + entry
    return config.noise * normal(copies.counters[copy, KEY], NOISE, index) / config.gains[entry]


@inner
def _show(config: EpisodeConfig, copies: BatchState, copy: int, entry: int, value: float) -> int:
    scaled = (value - config.centres[entry]) * config.gains[entry]
    copies.observations[copy, entry] = min(max(scaled, -CLIP), CLIP) if scaled == scaled else 0.0
    return entry + 1


@inner
def _observe(
    config: EpisodeConfig, copies: BatchState, copy: int, outputs: Pointer, is_finite: bool
) -> None:
    """Write the observation and the report. Sensors on a lost state keep their last reading."""
    eq = config.stepper.equations
    state, values, report = _rows(copies, copy)
    setpoints = at(values, len(config.nominal) - eq.outputs)
    report[TIME] = copies.counters[copy, STEP] * config.sample_time
    for k in range(eq.outputs):
        if is_finite:
            report[REPORT_HEAD + k] = outputs[k]
        report[REPORT_HEAD + eq.outputs + k] = setpoints[k]
    for k in range(eq.inputs):
        report[REPORT_HEAD + 2 * eq.outputs + k] = values[k]
    entry = len(config.sensor_fields)
    for k in range(entry if is_finite else 0):
        profile = at(state, config.sensor_fields[k] * eq.stride)
        value = dot(row(config.sensor_weights, k), profile, eq.nodes)
        _show(config, copies, copy, k, value + _noise(config, copies, copy, k))
    for k in range(len(config.measured_channels)):
        value = values[config.measured_channels[k]] + _noise(config, copies, copy, entry)
        entry = _show(config, copies, copy, entry, value)
    for k in range(eq.outputs):
        entry = _show(config, copies, copy, entry, setpoints[k])
    for k in range(len(config.measured_outputs)):
        output, instrument = config.measured_outputs[k], config.output_sensor_index[k]
        noise = _noise(config, copies, copy, entry if instrument < 0 else instrument)
        error = setpoints[output] - report[REPORT_HEAD + output] - noise
        entry = _show(config, copies, copy, entry, error)
    for k in range(eq.inputs):
        entry = _show(config, copies, copy, entry, values[k])


@pasted
def _begin(config: EpisodeConfig, copies: BatchState, copy: int, thread: int, given: Array) -> None:
    stepper, counters = config.stepper, copies.counters[copy]
    eq, trace = stepper.equations, row(copies.traces, thread)
    state, values, report = _rows(copies, copy)
    counters[STEP] = counters[NEXT_EVENT] = counters[PENDING] = 0
    for k in range(REPORT_HEAD):
        report[k] = 0.0
    for channel in range(len(config.nominal)):
        values[channel] = config.nominal[channel]
    for k in range(len(config.drawn)):
        channel = config.drawn[k]
        values[channel] = _draw(config, channel, uniform(counters[KEY], DRAWS, channel))
    _interpolate_start(config, counters[KEY], state, values)
    for _ in range(config.settling_steps):
        advance(stepper, state, values, _work(copies, copy, thread), trace)
    if config.settling_steps and condition_of(eq, state, values, trace) != RUNNING:
        _interpolate_start(config, counters[KEY], state, values)  # this plant does not settle
    for n in range(len(given)):
        if not math.isnan(given[n]):
            state[n] = given[n]
    evaluate(eq.measure, eq, state, values, trace)
    for k in range(eq.outputs):
        values[len(config.nominal) - eq.outputs + k] = trace[k]
    for group in range(len(config.groups)):
        copies.next_changes[copy, group], copies.changes[copy, group] = 0.0, 0
    _follow_schedules(config, copies, copy)
    _observe(config, copies, copy, trace, True)


@pasted
def _step(config: EpisodeConfig, copies: BatchState, copy: int, thread: int) -> None:
    stepper, counters = config.stepper, copies.counters[copy]
    eq, trace = stepper.equations, row(copies.traces, thread)
    state, values, report = _rows(copies, copy)
    moved = 0.0
    for k in range(eq.inputs):
        applied = _draw(config, k, 0.5 + 0.5 * min(max(copies.actions[copy, k], -1.0), 1.0))
        change = 2 * (applied - values[k]) / (config.highs[k] - config.lows[k])
        moved += change * change
        values[k] = applied
    advance(stepper, state, values, _work(copies, copy, thread), trace)
    setpoints, ism = at(values, len(config.nominal) - eq.outputs), 0.0
    for substep in range(stepper.substeps + 1):
        for k in range(eq.outputs):
            error = trace[substep * eq.readings + k] - setpoints[k]
            ism += stepper.time_weights[substep] * (error * error)
    condition = condition_of(eq, state, values, at(trace, stepper.trace_size))
    if not math.isfinite(ism):
        condition = NOT_FINITE
    if condition != RUNNING:
        ism = config.worst_square * max(config.steps - counters[STEP], 1) * config.sample_time
    counters[STEP] += 1
    report[ISM] += ism
    report[REWARD] = -ism / config.reward_scale - config.move_penalty * moved
    report[TERMINATED] = condition != RUNNING
    report[TRUNCATED] = condition == RUNNING and counters[STEP] >= config.steps
    _follow_schedules(config, copies, copy)
    _observe(
        config, copies, copy, at(trace, stepper.substeps * eq.readings), condition != NOT_FINITE
    )


@kernel
def begin_pending(
    config: EpisodeConfig, copies: BatchState, first: int, stop: int, thread: int, given: Array
) -> None:
    """Start the episodes of the copies marked pending, from `given` wherever that is not NaN."""
    for copy in range(first, stop):
        if copies.counters[copy, PENDING]:
            _begin(config, copies, copy, thread, given)


@kernel
def step_running(
    config: EpisodeConfig, copies: BatchState, first: int, stop: int, thread: int
) -> bool:
    """Step the copies not marked pending. Does nothing and returns False on a bad action."""
    for copy in range(first, stop):
        for k in range(copies.actions.shape[1]):
            if not math.isfinite(copies.actions[copy, k]):
                return False
    for copy in range(first, stop):
        if not copies.counters[copy, PENDING]:
            _step(config, copies, copy, thread)
    return True
