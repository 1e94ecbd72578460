"""Laying out a task's observation, from the keyword `sensors` and the scenario's equipment.

It takes two steps, because the instruments' timing depends on what is read. `lay_out` places the
readings, setpoints, errors and inputs. `with_timing` then appends the ages, preview and forecasts.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dpsgym._support import checks
from dpsgym._support.arrays import Interval
from dpsgym.discretise.schemes import default_grid
from dpsgym.model import Plant
from dpsgym.model.boundary import written
from dpsgym.model.symbols import Quantity, point
from dpsgym.tasks.disturbances import Forecast
from dpsgym.tasks.equipment import Instrument
from dpsgym.tasks.scenario import SHIFT
from dpsgym.tasks.sensors import CLIP, Sensors

MAX_SENSORS = 4096


class _ObservationEntry(NamedTuple):
    """One entry of an observation, which shows (value - centre) / scale."""

    name: str
    centre: float
    scale: float


def lay_out(
    plant: Plant,
    wanted: object,
    measured_parameters: Sequence[str],
    setpoint_ranges: Sequence[Interval],
    unmeasured_outputs: Sequence[str],
    forecasts: Sequence[Forecast],
) -> Sensors:
    """Return the layout of an observation up to and including its inputs.

    Args:
        wanted: the keyword `sensors`. It is "full", or a dict of positions by field, in which a
            lumped state or a parameter takes True or False.
        measured_parameters: the parameters that are measured unless `wanted` says otherwise.
        setpoint_ranges: the range of each output's setpoint that maps to [-1, 1].
        forecasts: a parameter that has a forecast is always measured.
    """
    is_full = isinstance(wanted, str)
    if is_full:
        checks.choice("sensors", wanted, ["full"])
        wanted = _all_nodes(plant)
    _refuse_whole_sections(plant, wanted)
    names = plant.field_names + plant.parameter_names
    by_name = checks.by_name("sensor", wanted, names, '{"T": [0.5, 1.0]} or "full"')

    is_measured: dict[str, object] = dict.fromkeys(measured_parameters, True)
    for name in plant.parameter_names:
        if name in by_name:
            is_measured[name] = by_name.pop(name)
    if not all(isinstance(flag, bool) for flag in is_measured.values()):
        raise ValueError("In sensors, a parameter takes True or False: it has no position.")
    is_measured |= {forecast.name: True for forecast in forecasts}
    parameters = [parameter for parameter in plant.parameters if is_measured.get(parameter.name)]

    points = _point_sensors(plant, by_name)
    outputs = [k for k, name in enumerate(plant.output_names) if name not in unmeasured_outputs]
    entries = _entries(plant, points, parameters, outputs, setpoint_ranges)
    return Sensors(
        points=tuple(points),
        parameters=tuple(plant.value_index(parameter.name) for parameter in parameters),
        measured_outputs=tuple(outputs),
        outputs=len(plant.output_names),
        is_full=is_full and not any(field.is_lumped for field in plant.fields),
        names=tuple(entry.name for entry in entries),
        centres=tuple(float(entry.centre) for entry in entries),
        scales=tuple(float(entry.scale) for entry in entries),
    )


def with_sensed_parts(plant: Plant, wanted: object) -> tuple[Plant, object]:
    """Return the plant and its sensors, with each one on a mean or a surface as a measurement."""
    if not (plant.sections and isinstance(wanted, Mapping)):
        return plant, wanted
    parts: dict[str, point] = {}
    sensors: dict[str, object] = {}
    for name, positions in wanted.items():
        probes = (
            [plant.point_of_part(name, at) for at in positions] if checks.is_list(positions) else []
        )
        named = {written(probe): probe for probe in probes if probe}
        parts |= named
        sensors |= dict.fromkeys(named, True) or {name: positions}
    return (plant.with_readings(parts) if parts else plant), sensors


def _refuse_whole_sections(plant: Plant, wanted: object) -> None:
    for section in plant.sections:
        name = section.declared.name
        if isinstance(wanted, Mapping) and name in wanted:
            raise ValueError(
                f'{name} varies across, so say where its sensors are: "{name}.centre", '
                f'"{name}.surface" or "{name}.mean".'
            )


def _all_nodes(plant: Plant) -> dict[str, object]:
    """Return what "full" stands for: a sensor at every node of the plant's default grid."""
    # Twelve digits of the length are kept, since the last can differ between machines.
    decimals = 12 - min(0, round(math.log10(plant.length)))
    nodes = default_grid(plant).nodes.round(decimals).clip(0, plant.length)
    sensors: dict[str, object] = {}
    for row, field in enumerate(plant.fields):
        positions = plant.positions(field.name, nodes).clip(0, plant.length_of(row))
        sensors[field.name] = True if field.is_lumped else positions
    return sensors


def _point_sensors(plant: Plant, by_field: Mapping[str, object]) -> list[tuple[int, float]]:
    """Return the index of the field and the place on the shared axis of each point sensor."""
    points: list[tuple[int, float]] = []
    for name, positions in by_field.items():
        field_index = plant.field_names.index(name)
        if plant.fields[field_index].is_lumped:
            if not isinstance(positions, bool):
                raise ValueError(f"In sensors, {name} takes True or False: it has no position.")
            positions = [0.0] if positions else []  # A lumped state is kept as a flat profile.
        if not checks.is_list(positions):
            raise ValueError(
                f"The sensors of {name} must be a list of positions, not {positions!r}."
            )
        if len(points) + len(positions) > MAX_SENSORS:
            raise ValueError(f"There are more sensors than the limit of {MAX_SENSORS:,}.")
        what = f"A sensor's position on {name}"
        length = plant.length_of(field_index)
        places = [checks.number(what, position, 0, length) for position in positions]
        if len(set(places)) < len(places):
            raise ValueError(f"Two sensors of {name} share a position. Give each once.")
        points += [(field_index, plant.on_shared_axis(field_index, place)) for place in places]
    # Sort by field, so that the layout does not depend on the order of a dict that was once JSON.
    return sorted(points, key=lambda point: point[0])


def _entries(
    plant: Plant,
    points: Sequence[tuple[int, float]],
    parameters: Sequence[Quantity],
    measured_outputs: Sequence[int],
    setpoint_ranges: Sequence[Interval],
) -> list[_ObservationEntry]:
    """Return the entries for the point sensors, parameters, setpoints, errors and inputs."""
    entries = []
    for field_index, position in points:
        field = plant.fields[field_index]
        own_position = float(plant.positions(field.name, position))
        name = field.name if field.is_lumped else f"{field.name}({own_position:.6g})"
        entries.append(_ObservationEntry(name, field.value, field.spread))
    for parameter in parameters:
        # A parameter need not have a spread, or even a value other than 0, to be scaled by.
        scale = max(parameter.spread, abs(parameter.value) / 10) or 1.0
        entries.append(_ObservationEntry(parameter.name, parameter.value, scale))

    middles = np.mean(setpoint_ranges, axis=1)
    half_ranges = np.ptp(setpoint_ranges, axis=1) / 2
    for k, name in enumerate(plant.output_names):
        entries.append(_ObservationEntry(f"setpoint:{name}", middles[k], half_ranges[k]))
    for k in measured_outputs:
        entries.append(_ObservationEntry(f"error:{plant.output_names[k]}", 0.0, half_ranges[k]))
    for entry in plant.inputs:
        entries.append(_ObservationEntry(f"input:{entry.name}", entry.value, entry.spread))
    return entries


def instrument_names(plant: Plant, sensors: Sensors) -> list[list[str]]:
    """Return the names that each reading is known by in the keyword `instruments`.

    There is a list for each point sensor, measured parameter and measured output. A point sensor
    at an output's place is one instrument with that output, so both have both names.
    """
    points = [[plant.field_names[field_index]] for field_index, _ in sensors.points]
    value_names = plant.input_names + plant.parameter_names
    parameters = [[value_names[index]] for index in sensors.parameters]
    outputs = []
    for k in sensors.measured_outputs:
        sensor = sensors.output_sensor_index(plant, k)
        names = [] if sensor is None else points[sensor]  # shared with the sensor, not copied
        names.append(plant.output_names[k])
        outputs.append(names)
    return points + parameters + outputs


def _age_scale(instrument: Instrument, usual: Instrument) -> float:
    """Return the age that maps to 1, where an age of 0 maps to -1.

    It is the usual instrument's delay plus its period. Only where that has no period, or the
    observation would clip the instrument's oldest readings, is it the instrument's own.
    """
    usual_samples = usual.delay + usual.period
    oldest = SHIFT * instrument.span("delay")[1] + instrument.period
    if usual.period and 2 * oldest / usual_samples - 1 <= CLIP:
        return usual_samples * usual.sample_time
    return (instrument.delay + instrument.period) * instrument.sample_time


def with_timing(
    sensors: Sensors,
    instruments: Sequence[Instrument],
    usual_instruments: Sequence[Instrument],
    preview: int,
    forecasts: tuple[Forecast, ...],
) -> Sensors:
    """Return the layout from `lay_out`, with the ages, the preview and the forecasts appended.

    Each instrument that has a period shows an age, and instruments of one name share theirs.

    Args:
        usual_instruments: the scenario's own, before any keyword. They scale the ages, so that the
            same age gives the same number whatever the keywords are.
        preview: how many coming samples of the setpoints are shown.
    """
    entries = list(map(_ObservationEntry, sensors.names, sensors.centres, sensors.scales))
    setpoints = entries[sensors.parts.setpoints]
    parameters = {entry.name: entry for entry in entries[sensors.parts.parameters]}

    oldest_ages = {
        instrument.name: _age_scale(instrument, usual)
        for instrument, usual in zip(instruments, usual_instruments, strict=True)
        if instrument.period
    }
    for name, oldest in oldest_ages.items():
        entries.append(_ObservationEntry(f"age:{name}", oldest / 2, oldest / 2))
    # A coming value is scaled as the present one is.
    for setpoint in setpoints:
        output = setpoint.name.removeprefix("setpoint:")
        for lead in range(1, preview + 1):
            entries.append(setpoint._replace(name=f"preview:{output}[{lead}]"))
    for forecast in forecasts:
        for lead in range(1, forecast.samples + 1):
            name = f"forecast:{forecast.name}[{lead}]"
            entries.append(parameters[forecast.name]._replace(name=name))

    return replace(
        sensors,
        names=tuple(entry.name for entry in entries),
        centres=tuple(entry.centre for entry in entries),
        scales=tuple(entry.scale for entry in entries),
        ages=tuple(oldest_ages),
        preview=preview,
        forecasts=forecasts,
    )
