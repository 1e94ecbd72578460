"""Laying out a task's actuators and instruments as the tables that the compiled episode reads."""

import math

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.backends.numba.episodes import layout
from dpsgym.backends.numba.episodes.layout import Actuation, Sensing
from dpsgym.backends.numba.native.lanes import pad
from dpsgym.backends.numba.solver import Solver
from dpsgym.tasks.equipment import Instrument
from dpsgym.tasks.sensors import CLIP
from dpsgym.tasks.setup import Setup

# The column of the tables for each field of an `Actuator`, and of an `Instrument` but its bias.
ACTUATOR_COLUMNS = {
    "delay_samples": layout.DEAD_TIME,
    "stiction": layout.STICTION,
    "lag": layout.LAG,
    "rate": layout.RATE,
    "curve": layout.CURVE,
    "gain": layout.GAIN,
}
INSTRUMENT_COLUMNS = {
    "delay": layout.DELAY,
    "lag": layout.SENSOR_LAG,
    "resolution": layout.RESOLUTION,
    "noise": layout.NOISE,
    "drift": layout.SENSOR_DRIFT,
    "stuck": layout.STUCK_TIME,
}


def make_actuation(setup: Setup) -> Actuation:
    """Return the true actuators of every layer."""
    actuators = [actuator for layer in setup.layers for actuator in layer.actuators]
    ranges = np.zeros((len(actuators), layout.ACTUATOR_SETTINGS, 2))
    for name, column in ACTUATOR_COLUMNS.items():
        ranges[:, column] = [actuator.span(name) for actuator in actuators]
    slots = 1 + setup.longest_actuator_delays.ravel()
    offsets = [(*step.times, *step.values) for actuator in actuators for step in actuator.offsets]
    return Actuation(
        lows=ranges[..., 0],
        highs=ranges[..., 1],
        first_slots=np.cumsum(slots) - slots,
        slots=slots,
        offsets=np.reshape(offsets, (-1, 4)),
        first_offsets=np.cumsum([0, *(len(actuator.offsets) for actuator in actuators)]),
        common_octaves=np.array([layer.common_octaves for layer in setup.layers]),
        own_octaves=np.array([layer.own_octaves for layer in setup.layers]),
        mirrors_curves=np.array([layer.mirrors_curves for layer in setup.layers]),
    )


def make_sensing(setup: Setup, solver: Solver) -> Sensing:
    """Return the true instruments of every layer, and the scaling of the observation."""
    plant = setup.problem.plant
    sensors = setup.problem.sensors
    declared = setup.layers[0].instruments
    instruments = [instrument for layer in setup.layers for instrument in layer.instruments]
    positions = [position for _, position in sensors.points]
    output_sensors = [sensors.output_sensor_index(plant, k) for k in sensors.measured_outputs]
    ranges = _instrument_ranges(instruments, np.tile(sensors.ranges, len(setup.layers)))

    # A buffer holds the reading that shows, and all that have been taken since.
    periods = np.array([instrument.period or 1 for instrument in instruments], int)
    slots = 1 + setup.longest_reading_ages // periods[: len(declared)]

    namesakes = []
    for number, layer in enumerate(setup.layers):
        names = [instrument.name for instrument in layer.instruments]
        namesakes += [number * len(names) + names.index(name) for name in names]

    return Sensing(
        sensor_fields=np.array([field for field, _ in sensors.points]),
        sensor_weights=pad(solver.grid.interpolation(positions)),
        measured_channels=np.array(sensors.parameters),
        measured_outputs=np.array(sensors.measured_outputs),
        output_sensor_index=np.array([-1 if index is None else index for index in output_sensors]),
        lows=ranges[..., 0],
        highs=ranges[..., 1],
        namesakes=np.array(namesakes),
        periods=periods,
        are_simple=not setup.hidden and all(map(_is_simple, declared)),
        first_slots=np.cumsum(slots) - slots,
        slots=slots,
        # An instrument's random number is indexed by its entry in the observation. The entries
        # after the inputs are not counted, so that a preview leaves the noise as it is.
        noise_entries=np.r_[: sensors.parts.parameters.stop, sensors.parts.errors],
        noise_stride=sensors.parts.inputs.stop,
        aged_instruments=np.array(setup.problem.aged_instruments),
        clip=CLIP,
        centres=np.array(sensors.centres),
        gains=1 / np.array(sensors.scales),
    )


def _instrument_ranges(instruments: list[Instrument], widths: Array) -> Array:
    """Return the range of each setting, with the shape (instruments, settings, 2).

    Biases and noises are stated as fractions of the sensors' `widths`, and are converted here.
    """
    ranges = np.zeros((len(instruments), layout.INSTRUMENT_SETTINGS, 2))
    for own, instrument, width in zip(ranges, instruments, widths, strict=True):
        for name, column in INSTRUMENT_COLUMNS.items():
            own[column] = instrument.span(name)
        own[layout.BIAS] = instrument.bias
        own[[layout.BIAS, layout.NOISE]] *= width
    return ranges


def _is_simple(instrument: Instrument) -> bool:
    has_error = any(any(instrument.span(name)) for name in ("lag", "resolution", "drift"))
    return not has_error and instrument.stuck == math.inf
