"""Reading out what is random in an episode: its whole `EpisodeDraw`, and its true equipment."""

import functools

import numpy as np

from dpsgym._support import checks
from dpsgym._support.arrays import Array, Integers
from dpsgym.backends.numba.episodes.allocation import MAX_GIBIBYTES, gibibytes
from dpsgym.backends.numba.episodes.layout import BatchState, EpisodeConfig, Sensing
from dpsgym.backends.numba.episodes.schedules import advance_schedules, parameters_at
from dpsgym.backends.numba.episodes.sensing import noise
from dpsgym.backends.numba.native.jit import kernel
from dpsgym.tasks.draw import EpisodeDraw
from dpsgym.tasks.equipment import Actuator, Instrument
from dpsgym.tasks.setup import Setup


def _table_shapes(config: EpisodeConfig) -> list[tuple[int, int]]:
    """Return the shapes of the setpoints, parameters and noises that `_run_schedules` writes."""
    schedules = config.schedules
    rows = schedules.steps + 1
    return [
        (rows, config.stepper.equations.outputs),
        (rows + schedules.lead, schedules.window_width),
        (rows, len(config.sensing.slots)),
    ]


def check_draw_size(config: EpisodeConfig) -> None:
    """Raise a ValueError if a draw of this task would take too much memory."""
    checks.number("A draw's size in GiB", gibibytes(_table_shapes(config)), 0, MAX_GIBIBYTES)


def record_draw(config: EpisodeConfig, batch: BatchState, start: Array) -> EpisodeDraw:
    """Return the draw of a batch of one copy, which has just begun at the profiles `start`.

    This runs the copy's schedules to their end, so the batch is of no use afterward.
    """
    equations = config.stepper.equations
    first_setpoint = config.schedules.first_setpoint
    setpoints, parameters, noises = (np.empty(shape) for shape in _table_shapes(config))
    _run_schedules(config, batch, setpoints, parameters, noises)
    last_preview = batch.setpoint_window.reshape(equations.outputs, -1).T[1:]
    sources = _error_sources(config.sensing)
    return EpisodeDraw(
        start=start,
        inputs=batch.values[0, : equations.inputs],
        parameters=parameters[:, equations.inputs : first_setpoint],
        setpoints=np.vstack([setpoints, last_preview]),
        noise=noises[:, sources],
        biases=batch.biases[0, sources],
        delays=batch.delays[0, sources],
        lags=batch.lags[0],
        forecast_walks=parameters[:, 2 * first_setpoint :],
    )


@kernel
def _run_schedules(
    config: EpisodeConfig, batch: BatchState, setpoints: Array, parameters: Array, noises: Array
) -> None:
    """Take copy 0's schedules through an episode with no plant, and record each step's values.

    A row of `parameters` is laid out as in `parameters_at`.
    """
    schedules = config.schedules
    for step in range(len(setpoints)):
        first_new = 0  # a reset fills the whole parameter window, and a step adds one row to it
        if step > 0:
            advance_schedules(config, batch, 0)
            first_new = step + schedules.lead
        for k in range(setpoints.shape[1]):
            setpoints[step, k] = batch.values[0, schedules.first_setpoint + k]
        for later in range(first_new, step + schedules.lead + 1):
            for k in range(parameters.shape[1]):
                parameters[later, k] = parameters_at(schedules, batch, 0, later)[k]
        for instrument in range(noises.shape[1]):
            noises[step, instrument] = noise(config.sensing, batch, 0, instrument)


@functools.lru_cache(maxsize=8)
def _error_sources(sensing: Sensing) -> Integers:
    """Return, for each instrument, the instrument whose noise, bias and delay it shows.

    That is the instrument itself, except for an output that a point sensor reads.
    """
    sources = np.arange(len(sensing.slots))
    first_output = len(sources) - len(sensing.measured_outputs)
    for k, sensor in enumerate(sensing.output_sensor_index.tolist()):
        if sensor >= 0:
            sources[first_output + k] = sensor
    return sources


def drawn_actuators(setup: Setup, batch: BatchState, copy: int) -> tuple[Actuator, ...]:
    """Return a copy's true actuators, with the lags that were drawn for its episode."""
    lags = batch.lags[copy].tolist()
    return tuple(
        actuator.with_lags(lag, lag) if actuator.lag_range else actuator
        for actuator, lag in zip(setup.true_actuators, lags, strict=True)
    )


def drawn_instruments(
    setup: Setup, sensing: Sensing, batch: BatchState, copy: int
) -> tuple[Instrument, ...]:
    """Return a copy's true instruments, with the delays and noises drawn for its episode."""
    instruments = list(setup.true_instruments)
    for k, instrument in enumerate(instruments):
        if instrument.delay_range or instrument.noise_range:
            source = _error_sources(sensing)[k]
            delay = int(batch.delays[copy, source])
            size = batch.noise_deviations[copy, source] / setup.problem.sensors.ranges[source]
            instruments[k] = instrument.with_delays(delay, delay).with_noises(size, size)
    return tuple(instruments)
