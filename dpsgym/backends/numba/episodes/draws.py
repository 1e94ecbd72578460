"""Reading out what is random in an episode: its whole `EpisodeDraw`, and its true equipment."""

import functools

import numpy as np

from dpsgym._support import checks
from dpsgym._support.arrays import Array, Integers
from dpsgym.backends.numba.episodes import layout
from dpsgym.backends.numba.episodes.actuators import present_offset
from dpsgym.backends.numba.episodes.allocation import MAX_GIBIBYTES, gibibytes
from dpsgym.backends.numba.episodes.equipment_config import ACTUATOR_COLUMNS, INSTRUMENT_COLUMNS
from dpsgym.backends.numba.episodes.instruments import all_noise
from dpsgym.backends.numba.episodes.layout import BatchState, EpisodeConfig, Sensing
from dpsgym.backends.numba.episodes.schedules import advance_schedules, parameters_at
from dpsgym.backends.numba.native.jit import kernel
from dpsgym.tasks.draw import EpisodeDraw
from dpsgym.tasks.equipment import Actuator, Instrument
from dpsgym.tasks.setup import Setup


def _table_shapes(config: EpisodeConfig, count: int) -> list[tuple[int, int, int]]:
    """Return the shapes of the four tables that `_run_schedules` writes for `count` copies."""
    schedules = config.schedules
    rows = schedules.steps + 1
    return [
        (count, rows, config.stepper.equations.outputs),
        (count, rows + schedules.lead, schedules.window_width),
        (count, rows, len(config.sensing.slots)),
        (count, rows, len(config.actuation.slots)),
    ]


def check_draw_size(config: EpisodeConfig, count: int) -> None:
    """Raise a ValueError if `count` draws of this task would take too much memory."""
    size = gibibytes(_table_shapes(config, count))
    checks.number("A draw's size in GiB", size, 0, MAX_GIBIBYTES)


def record_draws(config: EpisodeConfig, batch: BatchState, starts: Array) -> EpisodeDraw:
    """Return the draws of a batch that has just begun at the profiles `starts`, along a first axis.

    This runs the copies' schedules to their end, so the batch is of no use afterward.
    """
    equations = config.stepper.equations
    first_setpoint = config.schedules.first_setpoint
    count = len(starts)
    layers = len(config.layer_shares)
    setpoints, parameters, noises, offsets = map(np.empty, _table_shapes(config, count))
    _run_schedules(config, batch, setpoints, parameters, noises, offsets)
    last_preview = batch.setpoint_window.reshape(count, equations.outputs, -1).swapaxes(1, 2)[:, 1:]

    sources = _error_sources(config.sensing)
    actuators = batch.actuators.reshape(count, layers, equations.inputs, layout.ACTUATOR_SIZE)
    instruments = batch.instruments.reshape(count, layers, len(sources), layout.INSTRUMENT_SIZE)
    instruments = instruments[:, :, sources]
    return EpisodeDraw(
        start=starts,
        inputs=batch.start_inputs,
        parameters=parameters[..., equations.inputs : first_setpoint],
        setpoints=np.concatenate([setpoints, last_preview], axis=1),
        noise=noises[..., sources],
        biases=batch.biases[:, sources],
        delays=batch.delays[:, sources],
        lags=actuators[:, 0, :, layout.LAG],
        forecast_walks=parameters[..., 2 * first_setpoint :],
        actuator_delays=actuators[..., layout.DEAD_TIME].astype(int),
        stictions=actuators[..., layout.STICTION],
        rates=actuators[..., layout.RATE],
        curves=actuators[..., layout.CURVE],
        gains=actuators[..., layout.GAIN],
        offsets=offsets.reshape(count, -1, layers, equations.inputs),
        hidden_lags=actuators[:, 1:, :, layout.LAG],
        sensor_lags=instruments[..., layout.SENSOR_LAG],
        resolutions=instruments[..., layout.RESOLUTION],
        hidden_delays=instruments[:, 1:, :, layout.DELAY].astype(int),
        sensor_drifts=batch.sensor_drifts[:, sources],
        stuck_times=batch.stuck_times[:, sources],
    )


@kernel
def _run_schedules(
    config: EpisodeConfig,
    batch: BatchState,
    setpoints: Array,
    parameters: Array,
    noises: Array,
    offsets: Array,
) -> None:
    """Take each copy's schedules through an episode with no plant, and record each step's values.

    A row of `parameters` is laid out as in `parameters_at`.
    """
    schedules = config.schedules
    for copy in range(len(setpoints)):
        for step in range(setpoints.shape[1]):
            first_new = 0  # a reset fills the whole parameter window, and a step adds one row to it
            if step > 0:
                advance_schedules(config, batch, copy)
                first_new = step + schedules.lead
            for k in range(setpoints.shape[2]):
                setpoints[copy, step, k] = batch.values[copy, schedules.first_setpoint + k]
            for later in range(first_new, step + schedules.lead + 1):
                for k in range(parameters.shape[2]):
                    parameters[copy, later, k] = parameters_at(schedules, batch, copy, later)[k]
            for k in range(noises.shape[2]):
                noises[copy, step, k] = all_noise(config.sensing, batch, copy, k)
            for k in range(offsets.shape[2]):
                offsets[copy, step, k] = present_offset(config, batch, copy, k)


@functools.lru_cache(maxsize=8)
def _error_sources(sensing: Sensing) -> Integers:
    """Return, for each instrument, the instrument whose settings and noise it shows.

    That is the instrument itself, except for an output that a point sensor reads.
    """
    sources = np.arange(len(sensing.slots))
    first_output = len(sources) - len(sensing.measured_outputs)
    for k, sensor in enumerate(sensing.output_sensor_index.tolist()):
        if sensor >= 0:
            sources[first_output + k] = sensor
    return sources


def drawn_actuators(setup: Setup, batch: BatchState, copy: int) -> tuple[Actuator, ...]:
    """Return a copy's declared actuators, with the settings that were drawn for its episode."""
    actuators = list(setup.layers[0].actuators)
    rows = batch.actuators[copy].reshape(-1, layout.ACTUATOR_SIZE)
    for k, actuator in enumerate(actuators):
        if actuator.ranges or setup.design_kinds:
            drawn = {name: float(rows[k, column]) for name, column in ACTUATOR_COLUMNS.items()}
            actuators[k] = actuator.with_values(drawn)
    return tuple(actuators)


def drawn_instruments(
    setup: Setup, sensing: Sensing, batch: BatchState, copy: int
) -> tuple[Instrument, ...]:
    """Return a copy's declared instruments, with the settings that were drawn for its episode."""
    instruments = list(setup.layers[0].instruments)
    rows = batch.instruments[copy].reshape(-1, layout.INSTRUMENT_SIZE)
    for k, instrument in enumerate(instruments):
        if instrument.ranges or setup.design_kinds:
            source = _error_sources(sensing)[k]
            drawn = {
                name: float(rows[source, column]) for name, column in INSTRUMENT_COLUMNS.items()
            }
            drawn["noise"] /= setup.problem.sensors.ranges[source]
            instruments[k] = instrument.with_values(drawn)
    return tuple(instruments)
