"""Writing the observation, compiled. `instruments.py` says what each instrument shows."""

import math

from dpsgym.backends.numba.episodes.actuators import position_of
from dpsgym.backends.numba.episodes.instruments import declared_reading_step, read
from dpsgym.backends.numba.episodes.layout import BatchState, EpisodeConfig, Sensing
from dpsgym.backends.numba.episodes.schedules import parameters_at
from dpsgym.backends.numba.native.algebra import dot
from dpsgym.backends.numba.native.jit import inlined, inner, pasted
from dpsgym.backends.numba.native.pointers import Pointer, at, row


@inner
def sense(
    config: EpisodeConfig, batch: BatchState, copy: int, outputs: Pointer, is_finite: bool
) -> None:
    """Read the instruments, and write the observation.

    The observation's parts are, in order: the point sensors, the measured parameters, the
    setpoints, the errors of the measured outputs, the declared actuators' positions, the ages of
    readings, the preview of the setpoints, and the forecasts. If the state is not finite, the point
    sensors keep their last entries.
    """
    equations = config.stepper.equations
    sensing = config.sensing
    schedules = config.schedules
    values = row(batch.values, copy)
    setpoints = at(values, schedules.first_setpoint)
    first_parameter = len(sensing.sensor_fields)
    first_setpoint = first_parameter + len(sensing.measured_channels)
    first_error = first_setpoint + equations.outputs
    first_input = first_error + len(sensing.measured_outputs)
    first_age = first_input + equations.inputs
    first_preview = first_age + len(sensing.aged_instruments)
    first_forecast = first_preview + equations.outputs * schedules.preview

    if is_finite:
        _observe_point_sensors(config, batch, copy, first_error)

    for k, channel in enumerate(sensing.measured_channels):
        reading = read(config, batch, copy, first_parameter + k, values[channel])
        _observe(sensing, batch, copy, first_parameter + k, reading)

    for k in range(equations.outputs):
        _observe(sensing, batch, copy, first_setpoint + k, setpoints[k])

    # The outputs' own instruments come right after those of the parameters.
    first_output_instrument = first_setpoint
    for k, output in enumerate(sensing.measured_outputs):
        if sensing.output_sensor_index[k] < 0:  # no point sensor has read this output
            reading = read(config, batch, copy, first_output_instrument + k, outputs[output])
            _observe(sensing, batch, copy, first_error + k, setpoints[output] - reading)

    for k in range(equations.inputs):
        _observe(sensing, batch, copy, first_input + k, position_of(batch, copy, k))

    for k, instrument in enumerate(sensing.aged_instruments):
        taken_at = declared_reading_step(sensing, batch, copy, instrument)
        age = (batch.steps[copy] - taken_at) * schedules.sample_time
        _observe(sensing, batch, copy, first_age + k, age)

    _observe_preview(config, batch, copy, first_setpoint, first_preview)
    _observe_forecasts(config, batch, copy, first_forecast)


@pasted
def _observe_point_sensors(
    config: EpisodeConfig, batch: BatchState, copy: int, first_error: int
) -> None:
    """Observe each point sensor, and the error of any output that the sensor reads."""
    equations = config.stepper.equations
    sensing = config.sensing
    setpoints = at(row(batch.values, copy), config.schedules.first_setpoint)
    for sensor, field in enumerate(sensing.sensor_fields):
        profile = at(row(batch.states, copy), field * equations.stride)
        true_value = dot(row(sensing.sensor_weights, sensor), profile, equations.nodes)
        reading = read(config, batch, copy, sensor, true_value)
        _observe(sensing, batch, copy, sensor, reading)
        for k, output in enumerate(sensing.measured_outputs):
            if sensing.output_sensor_index[k] == sensor:
                _observe(sensing, batch, copy, first_error + k, setpoints[output] - reading)


@pasted
def _observe_preview(
    config: EpisodeConfig, batch: BatchState, copy: int, first_setpoint: int, first_preview: int
) -> None:
    """Observe each output's coming setpoints, which are scaled as its present setpoint is."""
    sensing = config.sensing
    samples = config.schedules.preview
    for k in range(config.stepper.equations.outputs):
        coming = at(row(batch.setpoint_window, copy), k * (samples + 1) + 1)
        entries = batch.observations[copy, first_preview + k * samples :]
        centre = sensing.centres[first_setpoint + k]
        gain = sensing.gains[first_setpoint + k]
        for ahead in range(samples):
            entries[ahead] = min(max((coming[ahead] - centre) * gain, -sensing.clip), sensing.clip)


@pasted
def _observe_forecasts(
    config: EpisodeConfig, batch: BatchState, copy: int, first_forecast: int
) -> None:
    """Observe each forecast. Its error is how far a random walk moves from now until then."""
    schedules = config.schedules
    step = batch.steps[copy]
    entry = first_forecast
    for k, channel in enumerate(schedules.forecast_channels):
        walk = 2 * schedules.first_setpoint + k
        walk_now = parameters_at(schedules, batch, copy, step)[walk]
        for ahead in range(1, schedules.forecast_samples[k] + 1):
            later = parameters_at(schedules, batch, copy, step + ahead)
            _observe(config.sensing, batch, copy, entry, later[channel] + later[walk] - walk_now)
            entry += 1


@inlined
def _observe(sensing: Sensing, batch: BatchState, copy: int, entry: int, value: float) -> None:
    """Scale and clip a physical value into an entry of the observation. NaN becomes 0."""
    scaled = (value - sensing.centres[entry]) * sensing.gains[entry]
    clipped = min(max(scaled, -sensing.clip), sensing.clip)
    batch.observations[copy, entry] = 0.0 if math.isnan(scaled) else clipped
