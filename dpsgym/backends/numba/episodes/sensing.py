"""Instruments and the observation, compiled."""

from dpsgym.backends.numba.episodes.layout import (
    DELAY,
    FIRST_SLOT,
    KEY,
    LEAST_BIAS,
    MOST_BIAS,
    NOISE_LEVEL,
    PERIOD,
    REPORT_HEAD,
    SLOTS,
    STEP,
    BatchState,
    EpisodeConfig,
    Sensing,
)
from dpsgym.backends.numba.episodes.randomness import BIAS, NOISE, normal, uniform
from dpsgym.backends.numba.native.algebra import dot
from dpsgym.backends.numba.native.jit import inlined, inner
from dpsgym.backends.numba.native.pointers import at, row
from dpsgym.tasks.sensors import CLIP


@inner
def draw_biases(sensing: Sensing, batch: BatchState, copy: int) -> None:
    for k in range(len(sensing.errors)):
        least, most = sensing.errors[k, LEAST_BIAS], sensing.errors[k, MOST_BIAS]
        batch.biases[copy, k] = least + (most - least) * uniform(batch.counters[copy, KEY], BIAS, k)


@inlined
def _shown(sensing: Sensing, instrument: int, step: int) -> int:
    """Which of an instrument's readings shows. The first shows from the start."""
    return max(step - sensing.timing[instrument, DELAY], 0) // sensing.timing[instrument, PERIOD]


@inlined
def _with_noise(
    sensing: Sensing, batch: BatchState, copy: int, instrument: int, entry: int, value: float
) -> float:
    index = batch.counters[copy, STEP] * sensing.noise_stride + entry
    noise = sensing.errors[instrument, NOISE_LEVEL] * normal(
        batch.counters[copy, KEY], NOISE, index
    )
    return value + noise / sensing.gains[entry]


@inlined
def _read(
    sensing: Sensing, batch: BatchState, copy: int, instrument: int, entry: int, value: float
) -> float:
    """Take a reading of a true value if one is due, and give the one that shows."""
    step, period = batch.counters[copy, STEP], sensing.timing[instrument, PERIOD]
    slots, taken = (
        sensing.timing[instrument, SLOTS],
        at(row(batch.taken, copy), sensing.timing[instrument, FIRST_SLOT]),
    )
    is_prompt = slots == 1 and period == 1  # which spares the divisions
    if is_prompt or step % period == 0:
        value += batch.biases[copy, instrument]
        if sensing.errors[instrument, NOISE_LEVEL]:
            value = _with_noise(sensing, batch, copy, instrument, entry, value)
        taken[0 if is_prompt else step // period % slots] = value
    return taken[0 if is_prompt else _shown(sensing, instrument, step) % slots]


@inlined
def _show(sensing: Sensing, batch: BatchState, copy: int, entry: int, value: float) -> int:
    scaled = (value - sensing.centres[entry]) * sensing.gains[entry]
    batch.observations[copy, entry] = min(max(scaled, -CLIP), CLIP) if scaled == scaled else 0.0
    return entry + 1


@inner
def observe(config: EpisodeConfig, batch: BatchState, copy: int, is_finite: bool) -> None:
    """Write the observation, after the report. Sensors on a lost state keep their last reading."""
    eq, sensing, plan = config.stepper.equations, config.sensing, config.schedules
    state, values, step = (
        row(batch.states, copy),
        row(batch.values, copy),
        batch.counters[copy, STEP],
    )
    outputs, setpoints = at(row(batch.reports, copy), REPORT_HEAD), at(values, plan.first_setpoint)
    entry = len(sensing.sensor_fields)
    first_output = entry + len(sensing.measured_channels)
    first_error = first_output + eq.outputs
    for k in range(entry if is_finite else 0):
        profile = at(state, sensing.sensor_fields[k] * eq.stride)
        shown = _read(
            sensing, batch, copy, k, k, dot(row(sensing.sensor_weights, k), profile, eq.nodes)
        )
        _show(sensing, batch, copy, k, shown)
        for j in range(len(sensing.measured_outputs)):
            if sensing.output_sensor_index[j] == k:
                _show(
                    sensing,
                    batch,
                    copy,
                    first_error + j,
                    setpoints[sensing.measured_outputs[j]] - shown,
                )
    for channel in sensing.measured_channels:
        entry = _show(
            sensing, batch, copy, entry, _read(sensing, batch, copy, entry, entry, values[channel])
        )
    for k in range(eq.outputs):
        entry = _show(sensing, batch, copy, entry, setpoints[k])
    for j in range(len(sensing.measured_outputs)):
        if sensing.output_sensor_index[j] < 0:
            k = sensing.measured_outputs[j]
            shown = _read(sensing, batch, copy, first_output + j, entry, outputs[k])
            _show(sensing, batch, copy, entry, setpoints[k] - shown)
        entry += 1
    for k in range(eq.inputs):
        entry = _show(sensing, batch, copy, entry, values[k])
    for instrument in sensing.aged:
        age = step - _shown(sensing, instrument, step) * sensing.timing[instrument, PERIOD]
        entry = _show(sensing, batch, copy, entry, age * plan.sample_time)
    for k in range(eq.outputs):
        upcoming = at(row(batch.upcoming, copy), k * (plan.preview + 1) + 1)
        setpoint, preview = first_output + k, batch.observations[copy, entry:]
        centre, gain = sensing.centres[setpoint], sensing.gains[setpoint]
        for ahead in range(plan.preview):
            preview[ahead] = min(max((upcoming[ahead] - centre) * gain, -CLIP), CLIP)
        entry += plan.preview
