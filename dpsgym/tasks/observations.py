"""Building an observation from a real plant's readings, to use an agent outside the environment."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from dpsgym._support import checks
from dpsgym._support.arrays import Array, Signal
from dpsgym.analysis.named_values import Named, named_vector
from dpsgym.tasks.problem import Problem
from dpsgym.tasks.sensors import Sensors

_MOST_LISTED = 12  # missing readings that an error message names


def make_observation(
    problem: Problem,
    readings: Mapping[str, ArrayLike],
    *,
    setpoints: Named,
    inputs: Named,
    ages: Named = (),
    preview: Mapping[str, ArrayLike] | ArrayLike | None = None,
    forecast: Mapping[str, ArrayLike] | None = None,
) -> Signal:
    """Return the observation that an environment would give for these values in physical units.

    Args:
        problem: such as `env.unwrapped.problem`.
        readings: by measured output, measured parameter and sensor, as in `{"Tr(0.2)": 325}`.
            A field's name takes a list for all its sensors.
        setpoints, inputs: the present setpoints and the last applied inputs. Each is a number, a
            list or a dict by name.
        ages: how long ago each instrument that has a period took its reading.
        preview: by output, the setpoints at the coming samples. The last value given is held.
        forecast: by parameter, its values at the coming samples. The last value given is held, or
            with none the parameter's reading.
    """
    if not isinstance(problem, Problem):
        raise ValueError("make_observation takes a problem first: env.unwrapped.problem.")
    plant = problem.plant
    sensors = problem.sensors
    measured = _complete_readings(problem, readings)
    targets = named_vector("output", setpoints, plant.output_names)
    applied = named_vector("input", inputs, plant.input_names)
    times = [checks.number("An age", age, low=0) for age in named_vector("age", ages, sensors.ages)]
    previews = preview_entries(problem, targets, preview)
    forecasts = forecast_entries(problem, forecast)
    ahead = np.append(previews, forecasts)
    return assembled(sensors, measured, targets, applied, np.array(times), ahead)


def assembled(
    sensors: Sensors, measured: Array, setpoints: Array, inputs: Array, ages: Array, ahead: Array
) -> Signal:
    """Return the observation that is made of these vectors, which are in physical units.

    Args:
        measured: a reading for each of `instrument_labels`.
        ahead: the `preview_entries` and then the `forecast_entries`. A forecast's NaN is replaced
            by its parameter's reading.
    """
    first_output = sensors.parts.parameters.stop
    errors = setpoints[list(sensors.measured_outputs)] - measured[first_output:]
    physical = np.concatenate([measured[:first_output], setpoints, errors, inputs, ages, ahead])
    for name, part in sensors.forecast_parts.items():
        reading = physical[sensors.names.index(name)]
        physical[part] = np.nan_to_num(physical[part], nan=reading)
    return sensors.observation(physical)


def instrument_labels(problem: Problem) -> list[str]:
    """Return the names of the point sensors, the measured parameters and the measured outputs."""
    sensors = problem.sensors
    outputs = [problem.plant.output_names[k] for k in sensors.measured_outputs]
    return [*sensors.names[: sensors.parts.parameters.stop], *outputs]


def instrument_readings(problem: Problem, readings: object) -> dict[str, object]:
    """Return the user's value for each of `instrument_labels`, or None where there is none.

    Only the names are checked here, and the values are not.
    """
    plant = problem.plant
    sensors = problem.sensors
    labels = instrument_labels(problem)
    point_labels = sensors.names[sensors.parts.points]
    labels_by_field: dict[str, list[str]] = {}
    for label, (field_index, _) in zip(point_labels, sensors.points, strict=True):
        labels_by_field.setdefault(plant.field_names[field_index], []).append(label)

    example = f'{{"{labels[-1]}": 0.5}}' if labels else "{}"
    values = checks.by_name("reading", readings, [*labels_by_field, *labels], example)

    # A field's name stands for all its sensors, unless it is itself a label and has one number.
    for field, field_labels in labels_by_field.items():
        if field in values and (checks.is_list(values[field]) or field not in labels):
            entry = values.pop(field)
            row = entry if checks.is_list(entry) else [entry]
            if len(row) != len(field_labels):
                raise ValueError(f"Give one value for each reading ({', '.join(field_labels)}).")
            values = dict(zip(field_labels, row, strict=True)) | values

    # An output and a point sensor at its place are one instrument, so either name serves for both.
    for k in sensors.measured_outputs:
        sensor = sensors.output_sensor_index(plant, k)
        if sensor is None:
            continue
        output = plant.output_names[k]
        point = point_labels[sensor]
        if output in values:
            values.setdefault(point, values[output])
        elif point in values:
            values[output] = values[point]
    return {label: values.get(label) for label in labels}


def _complete_readings(problem: Problem, readings: object) -> Array:
    """Return a finite number for each of `instrument_labels`, and refuse readings that lack one."""
    values = instrument_readings(problem, readings)
    missing = [label for label, value in values.items() if value is None]
    if missing:
        listed = ", ".join(missing[:_MOST_LISTED])
        raise ValueError(f"readings lacks {listed}. Give a value for each.")
    labels = instrument_labels(problem)
    return np.array([checks.number(f"The reading {label}", values[label]) for label in labels])


def _coming_values(what: str, values: object, present: float, samples: int) -> list[float]:
    """Return exactly `samples` values. A short list holds its last, and an empty one `present`."""
    if not checks.is_list(values):
        raise ValueError(f"The {what} must be a list, with a value for each sample.")
    coming = [checks.number(f"A value in the {what}", value) for value in values]
    held = coming[-1] if coming else present
    return (coming + [held] * samples)[:samples]


def preview_entries(problem: Problem, setpoints: Array, preview: object) -> Array:
    """Return the coming setpoints as one vector, by output and then by sample.

    Args:
        setpoints: the present setpoints, which are held where there is no preview.
        preview: a list of values by output's name, or a list with the setpoints of each sample.
    """
    names = problem.plant.output_names
    samples = problem.sensors.preview
    if checks.is_list(preview):
        by_sample = np.array([named_vector("output", row, names) for row in preview])
        preview = dict(zip(names, by_sample.reshape(-1, len(names)).T, strict=True))
    by_output = checks.by_name("output", preview, names, f'{{"{names[0]}": [0.5, 0.6]}}')
    rows = [
        _coming_values(f"preview of {name}", by_output.get(name, []), present, samples)
        for name, present in zip(names, setpoints, strict=True)
    ]
    return np.ravel(rows)


def forecast_entries(problem: Problem, forecast: object) -> Array:
    """Return the forecasts as one vector, by parameter and then by sample.

    The entries of a parameter that is given no forecast are NaN.
    """
    lengths = {entry.name: entry.samples for entry in problem.sensors.forecasts}
    if forecast and not lengths:
        raise ValueError('The agent takes no forecast. Build it with one: forecast={"m": 600}.')
    by_parameter = checks.by_name("forecast parameter", forecast, lengths, '{"m": [1.2, 1.3]}')
    entries = []
    for name, samples in lengths.items():
        values = by_parameter.get(name, [])
        entries += _coming_values(f"forecast of {name}", values, np.nan, samples)
    return np.array(entries, float)
