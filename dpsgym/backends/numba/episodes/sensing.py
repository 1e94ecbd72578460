"""Instruments and the observation, compiled."""

from dpsgym.backends.numba.episodes.layout import (
    REPORT_HEAD,
    BatchState,
    EpisodeConfig,
    Sensing,
)
from dpsgym.backends.numba.episodes.randomness import (
    BIAS,
    DELAYS,
    NOISE,
    NOISINESS,
    between,
    normal,
)
from dpsgym.backends.numba.episodes.schedules import coming_at
from dpsgym.backends.numba.native.algebra import dot
from dpsgym.backends.numba.native.jit import inlined, inner
from dpsgym.backends.numba.native.pointers import at, row


@inner
def draw_instruments(sensing: Sensing, batch: BatchState, copy: int) -> None:
    key = batch.keys[copy]
    for k, first in enumerate(sensing.namesakes):
        delays = sensing.delays[k]
        deviations = sensing.deviations[k]
        batch.biases[copy, k] = between(
            sensing.least_biases[k], sensing.most_biases[k], key, BIAS, k
        )
        batch.delays[copy, k] = int(between(delays[0], delays[1] + 1, key, DELAYS, first))
        batch.deviations[copy, k] = between(deviations[0], deviations[1], key, NOISINESS, first)


@inlined
def _shown(sensing: Sensing, batch: BatchState, copy: int, instrument: int) -> int:
    """Which of an instrument's readings shows. The first shows from the start."""
    return max(batch.steps[copy] - batch.delays[copy, instrument], 0) // sensing.periods[instrument]


@inlined
def noise(sensing: Sensing, batch: BatchState, copy: int, instrument: int) -> float:
    """On a reading that is taken now."""
    if not batch.deviations[copy, instrument]:
        return 0.0
    index = batch.steps[copy] * sensing.noise_stride + sensing.noise_entries[instrument]
    return batch.deviations[copy, instrument] * normal(batch.keys[copy], NOISE, index)


@inlined
def _read(sensing: Sensing, batch: BatchState, copy: int, instrument: int, value: float) -> float:
    """Take a reading of a true value if one is due, and give the one that shows."""
    step = batch.steps[copy]
    period = sensing.periods[instrument]
    slots = sensing.slots[instrument]
    taken = at(row(batch.taken, copy), sensing.first_slots[instrument])
    is_prompt = slots == 1 and period == 1  # which spares the divisions
    if is_prompt or step % period == 0:
        value += batch.biases[copy, instrument] + noise(sensing, batch, copy, instrument)
        taken[0 if is_prompt else step // period % slots] = value
    return taken[0 if is_prompt else _shown(sensing, batch, copy, instrument) % slots]


@inlined
def _show(sensing: Sensing, batch: BatchState, copy: int, entry: int, value: float) -> int:
    scaled = (value - sensing.centres[entry]) * sensing.gains[entry]
    batch.observations[copy, entry] = (
        min(max(scaled, -sensing.clip), sensing.clip) if scaled == scaled else 0.0
    )
    return entry + 1


@inner
def observe(config: EpisodeConfig, batch: BatchState, copy: int, is_finite: bool) -> None:
    """Write the observation, after the report. Sensors on a lost state keep their last reading."""
    eq = config.stepper.equations
    sensing = config.sensing
    plan = config.schedules
    state = row(batch.states, copy)
    values = row(batch.values, copy)
    step = batch.steps[copy]
    outputs = at(row(batch.reports, copy), REPORT_HEAD)
    setpoints = at(values, plan.first_setpoint)
    entry = len(sensing.sensor_fields)
    first_output = entry + len(sensing.measured_channels)
    first_error = first_output + eq.outputs
    for k in range(entry if is_finite else 0):
        profile = at(state, sensing.sensor_fields[k] * eq.stride)
        shown = _read(
            sensing, batch, copy, k, dot(row(sensing.sensor_weights, k), profile, eq.nodes)
        )
        _show(sensing, batch, copy, k, shown)
        for j in range(len(sensing.measured_outputs)):
            if sensing.output_sensor_index[j] == k:
                error = setpoints[sensing.measured_outputs[j]] - shown
                _show(sensing, batch, copy, first_error + j, error)
    for channel in sensing.measured_channels:
        shown = _read(sensing, batch, copy, entry, values[channel])
        entry = _show(sensing, batch, copy, entry, shown)
    for k in range(eq.outputs):
        entry = _show(sensing, batch, copy, entry, setpoints[k])
    for j in range(len(sensing.measured_outputs)):
        if sensing.output_sensor_index[j] < 0:
            k = sensing.measured_outputs[j]
            shown = _read(sensing, batch, copy, first_output + j, outputs[k])
            _show(sensing, batch, copy, entry, setpoints[k] - shown)
        entry += 1
    for k in range(eq.inputs):
        entry = _show(sensing, batch, copy, entry, values[k])
    for instrument in sensing.aged:
        age = step - _shown(sensing, batch, copy, instrument) * sensing.periods[instrument]
        entry = _show(sensing, batch, copy, entry, age * plan.sample_time)
    for k in range(eq.outputs):
        upcoming = at(row(batch.upcoming, copy), k * (plan.preview + 1) + 1)
        setpoint = first_output + k
        preview = batch.observations[copy, entry:]
        centre = sensing.centres[setpoint]
        gain = sensing.gains[setpoint]
        for ahead in range(plan.preview):
            preview[ahead] = min(
                max((upcoming[ahead] - centre) * gain, -sensing.clip), sensing.clip
            )
        entry += plan.preview
    for k in range(len(plan.forecast_channels)):
        channel = plan.forecast_channels[k]
        walk = 2 * plan.first_setpoint + k
        known = coming_at(plan, batch, copy, step)[walk]
        for ahead in range(1, plan.forecast_samples[k] + 1):
            coming = coming_at(plan, batch, copy, step + ahead)
            entry = _show(sensing, batch, copy, entry, coming[channel] + coming[walk] - known)
