"""The instruments, which stand between a true value and the reading that an agent sees.

At each step, over a sample of length dt:

1. The value x goes through the lag τ of each layer, whose output y starts at the true value:

       y ← y + dt / (dt + τ) (x - y)

2. Once in every `period` samples a reading is taken. It is y plus the biases, the drifts times the
   time, and the noises. It is then rounded to each layer's resolution.
3. The reading shows `delay` samples later, and waits in a circular buffer until then.
4. A hidden layer's own period and delay hold back what shows still further.
5. Once the instrument is stuck, the reading that shows stays as it is.

The age in the observation is that of the declared layer alone.
"""

import math

import numpy as np

from dpsgym.backends.numba.episodes.layout import (
    BIAS,
    DELAY,
    INSTRUMENT_SETTINGS,
    INSTRUMENT_SIZE,
    LAGGED,
    NOISE,
    RESOLUTION,
    SENSOR_APPROACH,
    SENSOR_DRIFT,
    SENSOR_LAG,
    STUCK_TIME,
    BatchState,
    EpisodeConfig,
    Sensing,
)
from dpsgym.backends.numba.episodes.randomness import (
    BIAS_STREAM,
    DELAY_STREAM,
    HIDDEN_NOISE_STREAM,
    INSTRUMENT_STREAM,
    NOISE_SIZE_STREAM,
    NOISE_STREAM,
    between,
    draw_delay,
    has_layer,
    normal,
)
from dpsgym.backends.numba.episodes.schedules import TIME_SLACK, draw_slowdown
from dpsgym.backends.numba.native.jit import inlined, inner
from dpsgym.backends.numba.native.pointers import Pointer, at, row


@inlined
def _layer_of(
    sensing: Sensing, batch: BatchState, copy: int, layer: int, instrument: int
) -> Pointer:
    """Return the settings and the state that an instrument has in one layer."""
    index = layer * len(sensing.slots) + instrument
    return at(row(batch.instruments, copy), index * INSTRUMENT_SIZE)


# What a step calls.


@inlined
def read(
    config: EpisodeConfig, batch: BatchState, copy: int, instrument: int, true_value: float
) -> float:
    """Take a reading of a true value if one is due, and return the reading that shows now."""
    sensing = config.sensing
    if not sensing.are_simple:
        return _read_in_full(config, batch, copy, instrument, true_value)
    step = batch.steps[copy]
    if _is_due(sensing, instrument, step):
        error = batch.biases[copy, instrument] + _noise(sensing, batch, copy, instrument)
        _slot(sensing, batch, copy, instrument, step)[0] = true_value + error
    shown_step = max(step - batch.delays[copy, instrument], 0)
    return _slot(sensing, batch, copy, instrument, shown_step)[0]


@inner
def _read_in_full(
    config: EpisodeConfig, batch: BatchState, copy: int, instrument: int, true_value: float
) -> float:
    """Do what `read` does, for an instrument that may have every setting and hidden layers."""
    sensing = config.sensing
    layers = len(config.layer_shares)
    sample_time = config.schedules.sample_time
    step = batch.steps[copy]

    value = true_value
    for layer in range(layers):
        own = _layer_of(sensing, batch, copy, layer, instrument)
        if step > 0 and own[SENSOR_LAG]:
            value = own[LAGGED] + own[SENSOR_APPROACH] * (value - own[LAGGED])
        own[LAGGED] = value

    if _is_due(sensing, instrument, step):
        drift = batch.sensor_drifts[copy, instrument] * step * sample_time
        value += (
            batch.biases[copy, instrument] + drift + all_noise(sensing, batch, copy, instrument)
        )
        for layer in range(layers):
            resolution = _layer_of(sensing, batch, copy, layer, instrument)[RESOLUTION]
            if resolution:
                value = np.rint(value / resolution) * resolution
        _slot(sensing, batch, copy, instrument, step)[0] = value

    was_stuck = step > 0 and (
        (step - 1 + TIME_SLACK) * sample_time >= batch.stuck_times[copy, instrument]
    )
    if not was_stuck:
        shown_step = step
        for layer in range(layers - 1, 0, -1):
            delay = int(_layer_of(sensing, batch, copy, layer, instrument)[DELAY])
            period = sensing.periods[layer * len(sensing.slots) + instrument]
            shown_step = _latest_multiple(max(shown_step - delay, 0), period)
        shown_step = max(shown_step - batch.delays[copy, instrument], 0)
        batch.shown_readings[copy, instrument] = _slot(
            sensing, batch, copy, instrument, shown_step
        )[0]
    return batch.shown_readings[copy, instrument]


@inlined
def declared_reading_step(sensing: Sensing, batch: BatchState, copy: int, instrument: int) -> int:
    """Return the step at which the declared instrument took the reading that it would show."""
    delayed = max(batch.steps[copy] - batch.delays[copy, instrument], 0)
    return _latest_multiple(delayed, sensing.periods[instrument])


# Most instruments have a period of 1 and a buffer of one slot. The next three functions spare
# those the slow divisions.


@inlined
def _latest_multiple(step: int, period: int) -> int:
    return step if period == 1 else step // period * period


@inlined
def _is_due(sensing: Sensing, instrument: int, step: int) -> bool:
    period = sensing.periods[instrument]
    return period == 1 or step % period == 0


@inlined
def _slot(sensing: Sensing, batch: BatchState, copy: int, instrument: int, step: int) -> Pointer:
    """Return the place in the buffer of the last reading that was taken by a step."""
    slots = sensing.slots[instrument]
    slot = 0 if slots == 1 else step // sensing.periods[instrument] % slots
    return at(row(batch.reading_buffers, copy), sensing.first_slots[instrument] + slot)


@inlined
def _noise(sensing: Sensing, batch: BatchState, copy: int, instrument: int) -> float:
    """Return the declared noise on a reading that an instrument takes at the present step."""
    deviation = batch.noise_deviations[copy, instrument]
    if not deviation:
        return 0.0
    index = batch.steps[copy] * sensing.noise_stride + sensing.noise_entries[instrument]
    return deviation * normal(batch.keys[copy], NOISE_STREAM, index)


@inlined
def all_noise(sensing: Sensing, batch: BatchState, copy: int, instrument: int) -> float:
    """Return the declared and the hidden noise on a reading that is taken at the present step."""
    total = _noise(sensing, batch, copy, instrument)
    deviation = batch.hidden_noise_deviations[copy, instrument]
    if deviation:
        index = batch.steps[copy] * len(sensing.slots) + instrument
        total += deviation * normal(batch.keys[copy], HIDDEN_NOISE_STREAM, index)
    return total


# What a reset calls.


@inner
def draw_instruments(config: EpisodeConfig, batch: BatchState, copy: int) -> None:
    """Draw every instrument's settings for a new episode, and add up those of its layers."""
    sensing = config.sensing
    sample_time = config.schedules.sample_time
    key = batch.keys[copy]
    count = len(sensing.slots)
    for layer in range(len(config.layer_shares)):
        slowdown = draw_slowdown(config.schedules, batch, copy) if layer == 0 else 1.0
        is_present = has_layer(config.layer_shares, layer, key)
        for instrument in range(count):
            own = _layer_of(sensing, batch, copy, layer, instrument)
            for setting in range(INSTRUMENT_SETTINGS):
                own[setting] = 0.0
            own[STUCK_TIME] = math.inf
            if is_present:
                _draw_settings(sensing, own, layer * count + instrument, key, slowdown)
            own[SENSOR_APPROACH] = sample_time / (sample_time + own[SENSOR_LAG])

    for instrument in range(count):
        declared = _layer_of(sensing, batch, copy, 0, instrument)
        bias = declared[BIAS]
        drift = declared[SENSOR_DRIFT]
        stuck_time = declared[STUCK_TIME]
        hidden_variance = 0.0
        for layer in range(1, len(config.layer_shares)):
            hidden = _layer_of(sensing, batch, copy, layer, instrument)
            bias += hidden[BIAS]
            drift += hidden[SENSOR_DRIFT]
            stuck_time = min(stuck_time, hidden[STUCK_TIME])
            hidden_variance += hidden[NOISE] ** 2
        batch.delays[copy, instrument] = int(declared[DELAY])
        batch.noise_deviations[copy, instrument] = declared[NOISE]
        batch.hidden_noise_deviations[copy, instrument] = math.sqrt(hidden_variance)
        batch.biases[copy, instrument] = bias
        batch.sensor_drifts[copy, instrument] = drift
        batch.stuck_times[copy, instrument] = stuck_time


@inner
def _draw_settings(sensing: Sensing, own: Pointer, index: int, key: int, slowdown: float) -> None:
    """Draw the settings of the instrument in row `index`. Namesakes share a delay and a noise."""
    lows, highs = row(sensing.lows, index), row(sensing.highs, index)
    namesake = sensing.namesakes[index]
    own[DELAY] = draw_delay(lows[DELAY], highs[DELAY], slowdown, key, DELAY_STREAM, namesake)
    own[NOISE] = between(lows[NOISE], highs[NOISE], key, NOISE_SIZE_STREAM, namesake)
    own[BIAS] = between(lows[BIAS], highs[BIAS], key, BIAS_STREAM, index)
    for setting in (SENSOR_LAG, RESOLUTION, SENSOR_DRIFT, STUCK_TIME):
        number = index * INSTRUMENT_SETTINGS + setting
        own[setting] = between(lows[setting], highs[setting], key, INSTRUMENT_STREAM, number)
    own[SENSOR_LAG] *= slowdown
