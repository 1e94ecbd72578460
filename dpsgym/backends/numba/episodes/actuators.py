"""The actuators, which stand between the agent's action and the plant's inputs.

An action in [-1, 1] commands a value in its input's range. That value goes through the declared
actuator, and then through any hidden ones. In each of them, over a sample of length dt:

1. The dead time passes on the command c of some samples ago.
2. The stiction keeps its last value s, unless |c - s| has reached the stiction. Then s ← c.
3. The position p moves toward s, with the lag τ and the rate limit r:

       p ← p + clip(dt / (dt + τ) (s - p), -r dt, r dt)

4. With p₀ the position at the episode's start, and q and q₀ the two positions scaled to [-1, 1]:

       v = p + curve (q² - q₀²) / 2 × the input's half-range
       u = p₀ + gain (v - p₀) + offset

5. u is clipped to the input's bounds.

The plant holds the last u for the whole sample. Agents see the declared actuator's position, and
moves are charged on that.
"""

import math

from dpsgym.backends.numba.episodes.layout import (
    ACTUATOR_SETTINGS,
    ACTUATOR_SIZE,
    APPROACH,
    CURVE,
    DEAD_TIME,
    EARLIEST,
    GAIN,
    GREATEST_OFFSET,
    LAG,
    LATEST,
    LEAST_OFFSET,
    MOVEMENT,
    NEXT_OFFSET,
    NEXT_OFFSET_TIME,
    OFFSET,
    POSITION,
    RATE,
    STICTION,
    STUCK_AT,
    Actuation,
    BatchState,
    EpisodeConfig,
)
from dpsgym.backends.numba.episodes.randomness import (
    ACTUATOR_STREAM,
    GAIN_STREAM,
    LAG_STREAM,
    OFFSET_STREAM,
    between,
    draw_delay,
    has_layer,
    uniform,
)
from dpsgym.backends.numba.episodes.schedules import TIME_SLACK, draw_slowdown, value_in_range
from dpsgym.backends.numba.native.jit import inlined, inner, pasted
from dpsgym.backends.numba.native.pointers import Pointer, at, row

# A move up to this size, in half-ranges, is the rounding of a float32 action and no movement.
_ACTION_ROUNDING = 2.0**-23


@inlined
def actuator_of(batch: BatchState, copy: int, index: int) -> Pointer:
    """Return an actuator's settings and state. Its `index` is layer × inputs + input."""
    return at(row(batch.actuators, copy), index * ACTUATOR_SIZE)


@inlined
def position_of(batch: BatchState, copy: int, input_index: int) -> float:
    """Return the position of an input's declared actuator."""
    return actuator_of(batch, copy, input_index)[POSITION]


# What a step calls.


@pasted
def actuate(config: EpisodeConfig, batch: BatchState, copy: int, thread: int) -> None:
    """Turn the actions into the plant's inputs.

    The declared actuators' moves, in half-ranges, go among the objective's signals and into the
    episode's movement.
    """
    schedules = config.schedules
    input_count = config.stepper.equations.inputs
    moves = at(row(batch.signals, thread), config.stepper.equations.outputs)
    for k in range(input_count):
        action = min(max(batch.actions[copy, k], -1.0), 1.0)
        value = value_in_range(schedules, k, 0.5 + 0.5 * action)
        before = position_of(batch, copy, k)
        for layer in range(len(config.layer_shares)):
            index = layer * input_count + k
            position = _move(config, batch, copy, index, value)
            value = _distorted(config, batch, copy, index, k, position)
        batch.values[copy, k] = value

        width = schedules.highs[k] - schedules.lows[k]
        moves[k] = 2 * (position_of(batch, copy, k) - before) / width
        if abs(moves[k]) > _ACTION_ROUNDING:
            batch.totals[copy, MOVEMENT] += abs(moves[k])


@inlined
def _move(config: EpisodeConfig, batch: BatchState, copy: int, index: int, command: float) -> float:
    """Take a command through steps 1 to 3, and return the actuator's new position."""
    actuation = config.actuation
    actuator = actuator_of(batch, copy, index)
    if actuator[DEAD_TIME]:
        slots = actuation.slots[index]
        buffer = at(row(batch.command_buffers, copy), actuation.first_slots[index])
        newest = batch.steps[copy] % slots
        buffer[newest] = command
        oldest = newest - int(actuator[DEAD_TIME])
        command = buffer[oldest if oldest >= 0 else oldest + slots]

    if abs(command - actuator[STUCK_AT]) >= actuator[STICTION]:
        actuator[STUCK_AT] = command
    gap = actuator[STUCK_AT] - actuator[POSITION]
    largest_move = actuator[RATE] * config.schedules.sample_time
    if actuator[APPROACH] < 1 or abs(gap) > largest_move:
        actuator[POSITION] += min(max(actuator[APPROACH] * gap, -largest_move), largest_move)
    else:
        actuator[POSITION] = actuator[STUCK_AT]  # exactly, which p + (s - p) need not be
    return actuator[POSITION]


@inlined
def _distorted(
    config: EpisodeConfig, batch: BatchState, copy: int, index: int, k: int, position: float
) -> float:
    """Take the position of an actuator of the input k through steps 4 and 5."""
    actuator = actuator_of(batch, copy, index)
    offset = present_offset(config, batch, copy, index)
    if actuator[CURVE] == 0 and actuator[GAIN] == 1 and offset == 0:
        return position
    low, high = config.schedules.lows[k], config.schedules.highs[k]
    start = batch.start_inputs[copy, k]
    # This is the half-range times (q² - q₀²) / 2, written without a difference of squares.
    bend = (position - start) * (position + start - low - high) / (high - low)
    curved = position + actuator[CURVE] * bend
    value = start + actuator[GAIN] * (curved - start) + offset
    return min(max(value, min(low, position)), max(high, position))  # A start may lie outside.


@inlined
def present_offset(config: EpisodeConfig, batch: BatchState, copy: int, index: int) -> float:
    """Return an actuator's offset for the coming sample. A step waits for a sample's end."""
    actuator = actuator_of(batch, copy, index)
    time = (batch.steps[copy] + TIME_SLACK) * config.schedules.sample_time
    while actuator[NEXT_OFFSET_TIME] <= time:
        _take_next_offset(config.actuation, actuator, index, batch.keys[copy])
    return actuator[OFFSET]


@inner
def _take_next_offset(actuation: Actuation, actuator: Pointer, index: int, key: int) -> None:
    step = int(actuator[NEXT_OFFSET])
    ranges = row(actuation.offsets, step)
    least, greatest = ranges[LEAST_OFFSET], ranges[GREATEST_OFFSET]
    actuator[OFFSET] = between(least, greatest, key, OFFSET_STREAM, 2 * step)
    _await_offset(actuation, actuator, index, key, step + 1)


@inner
def _await_offset(actuation: Actuation, actuator: Pointer, index: int, key: int, step: int) -> None:
    """Draw the time of the offset in row `step`, if that row is still this actuator's."""
    actuator[NEXT_OFFSET] = step
    actuator[NEXT_OFFSET_TIME] = math.inf
    if step < actuation.first_offsets[index + 1]:
        ranges = row(actuation.offsets, step)
        earliest, latest = ranges[EARLIEST], ranges[LATEST]
        actuator[NEXT_OFFSET_TIME] = between(earliest, latest, key, OFFSET_STREAM, 2 * step + 1)


# What a reset calls.


@inner
def draw_actuators(config: EpisodeConfig, batch: BatchState, copy: int) -> None:
    """Draw every actuator's settings for a new episode, and put it at rest at the first inputs."""
    actuation = config.actuation
    input_count = config.stepper.equations.inputs
    sample_time = config.schedules.sample_time
    key = batch.keys[copy]
    for layer in range(len(config.layer_shares)):
        slowdown = draw_slowdown(config.schedules, batch, copy) if layer == 0 else 1.0
        is_present = has_layer(config.layer_shares, layer, key)
        for k in range(input_count):
            index = layer * input_count + k
            actuator = actuator_of(batch, copy, index)
            if is_present:
                _draw_settings(actuation, actuator, layer, index, key, slowdown)
            else:
                _make_ideal(actuator)
            actuator[APPROACH] = sample_time / (sample_time + actuator[LAG])

            start = batch.values[copy, k]
            batch.start_inputs[copy, k] = start
            actuator[STUCK_AT] = start
            actuator[POSITION] = start
            actuator[OFFSET] = 0.0
            for slot in range(actuation.slots[index]):
                batch.command_buffers[copy, actuation.first_slots[index] + slot] = start


@inner
def _draw_settings(
    actuation: Actuation, actuator: Pointer, layer: int, index: int, key: int, slowdown: float
) -> None:
    lows, highs = row(actuation.lows, index), row(actuation.highs, index)
    first_number = index * ACTUATOR_SETTINGS
    actuator[DEAD_TIME] = draw_delay(
        lows[DEAD_TIME], highs[DEAD_TIME], slowdown, key, ACTUATOR_STREAM, first_number + DEAD_TIME
    )
    actuator[LAG] = slowdown * between(lows[LAG], highs[LAG], key, LAG_STREAM, index)
    for setting in (STICTION, RATE, CURVE, GAIN):
        number = first_number + setting
        actuator[setting] = between(lows[setting], highs[setting], key, ACTUATOR_STREAM, number)

    # GAIN_STREAM has three numbers for each index. The first is a layer's, and the others are an
    # actuator's own.
    common = actuation.common_octaves[layer] * between(-1.0, 1.0, key, GAIN_STREAM, 3 * layer)
    own = actuation.own_octaves[layer] * between(-1.0, 1.0, key, GAIN_STREAM, 3 * index + 1)
    if common or own:
        actuator[GAIN] *= 2.0 ** (common + own)
    if actuation.mirrors_curves[layer] and uniform(key, GAIN_STREAM, 3 * index + 2) < 0.5:
        actuator[CURVE] = -actuator[CURVE]
    _await_offset(actuation, actuator, index, key, actuation.first_offsets[index])


@inlined
def _make_ideal(actuator: Pointer) -> None:
    for setting in (DEAD_TIME, STICTION, LAG, CURVE):
        actuator[setting] = 0.0
    actuator[RATE] = math.inf
    actuator[GAIN] = 1.0
    actuator[NEXT_OFFSET_TIME] = math.inf
