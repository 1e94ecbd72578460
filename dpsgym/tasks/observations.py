"""Building an observation from a real plant's readings, to use an agent outside the environment."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from dpsgym._support import checks
from dpsgym._support.arrays import Array, Signal
from dpsgym.analysis.steady import Named, named_vector
from dpsgym.tasks.problem import Problem
from dpsgym.tasks.sensors import Sensors


def instrument_labels(problem: Problem) -> list[str]:
    """The point sensors, the measured parameters and the measured outputs."""
    sensors = problem.sensors
    outputs = [problem.plant.output_names[k] for k in sensors.measured_outputs]
    return [*sensors.names[: sensors.parts.parameters.stop], *outputs]


def instrument_readings(problem: Problem, readings: object) -> dict[str, object]:
    """What was given for each of `instrument_labels`, or None."""
    plant = problem.plant
    sensors = problem.sensors
    points = sensors.names[sensors.parts.points]
    names = instrument_labels(problem)
    outputs = names[sensors.parts.parameters.stop :]
    indices = [sensors.output_sensor_index(plant, k) for k in sensors.measured_outputs]
    by_field: dict[str, tuple[str, ...]] = {}
    for name, (field, _) in zip(points, sensors.points, strict=True):
        by_field[plant.field_names[field]] = (*by_field.get(plant.field_names[field], ()), name)
    given = checks.by_name(
        "reading", readings, [*by_field, *names], f'{{"{names[-1]}": 0.5}}' if names else "{}"
    )
    for name in by_field.keys() & given.keys():
        if checks.is_list(given[name]) or name not in names:
            row = given.pop(name)
            labels = by_field[name]
            if len(row := row if checks.is_list(row) else [row]) != len(labels):
                raise ValueError(f"Give one value for each reading ({', '.join(labels)}).")
            given = dict(zip(labels, row, strict=True)) | given
    for output, index in zip(outputs, indices, strict=True):
        if index is not None and (known := given.keys() & {output, points[index]}):
            given = dict.fromkeys([output, points[index]], given[known.pop()]) | given
    return {name: given.get(name) for name in names}


def _measurements(problem: Problem, readings: object) -> Array:
    given = instrument_readings(problem, readings)
    if missing := [name for name, value in given.items() if value is None]:
        raise ValueError(f"readings lacks {', '.join(missing[:12])}. Give a value for each.")
    return np.array(
        [checks.number(f"The reading {name}", given[name]) for name in instrument_labels(problem)]
    )


def _coming(what: str, given: object, present: float, samples: int) -> list[float]:
    """The last that is given is held."""
    if not checks.is_list(given):
        raise ValueError(f"The {what} must be a list, with a value for each sample.")
    row = [present, *(checks.number(f"A value in the {what}", value) for value in given)]
    return (row + row[-1:] * samples)[1 : samples + 1]


def preview_entries(problem: Problem, setpoints: Array, preview: object) -> Array:
    """By output and then by sample."""
    names = problem.plant.output_names
    samples = problem.sensors.preview
    if checks.is_list(preview):
        rows = np.array([named_vector("output", row, names) for row in preview])
        preview = dict(zip(names, rows.reshape(-1, len(names)).T, strict=True))
    given = checks.by_name("output", preview, names, f'{{"{names[0]}": [0.5, 0.6]}}')
    return np.ravel(
        [
            _coming(f"preview of {name}", given.get(name, []), present, samples)
            for name, present in zip(names, setpoints, strict=True)
        ]
    )


def forecast_entries(problem: Problem, forecast: object) -> Array:
    """By parameter and then by sample. They are NaN for a parameter that is given none."""
    lengths = {entry.name: entry.samples for entry in problem.sensors.forecasts}
    if forecast and not lengths:
        raise ValueError('The agent takes no forecast. Build it with one: forecast={"m": 600}.')
    given = checks.by_name("forecast parameter", forecast, lengths, '{"m": [1.2, 1.3]}')
    rows = [_coming(f"forecast of {n}", given.get(n, []), np.nan, k) for n, k in lengths.items()]
    return np.concatenate([[], *rows])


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
    """The observation that an environment would give for these values, all in physical units.

    Args:
        problem: such as `env.unwrapped.problem`.
        readings: by measured output, measured parameter and sensor, as in `{"Tr(0.2)": 325}`.
            A field's name takes a list for all its sensors.
        setpoints, inputs: the present setpoints and the last applied inputs. Each is a number, a
            list or a dict by name.
        ages: how long ago each instrument that has a period took its reading.
        preview: by output, the setpoints at the coming samples. The last one given is held.
        forecast: the same by parameter. With none, its reading is held.
    """
    if not isinstance(problem, Problem):
        raise ValueError("make_observation takes a problem first: env.unwrapped.problem.")
    plant = problem.plant
    sensors = problem.sensors
    measured = _measurements(problem, readings)
    targets = named_vector("output", setpoints, plant.output_names)
    applied = named_vector("input", inputs, plant.input_names)
    times = [checks.number("An age", age, low=0) for age in named_vector("age", ages, sensors.ages)]
    ahead = np.append(
        preview_entries(problem, targets, preview), forecast_entries(problem, forecast)
    )
    return assembled(sensors, measured, targets, applied, np.array(times), ahead)


def assembled(
    sensors: Sensors, measured: Array, setpoints: Array, inputs: Array, ages: Array, ahead: Array
) -> Signal:
    """The observation, from a reading for each instrument and the rest, in physical units."""
    first_output = sensors.parts.parameters.stop
    errors = setpoints[list(sensors.measured_outputs)] - measured[first_output:]
    parts = measured[:first_output], setpoints, errors, inputs, ages, ahead
    physical = np.concatenate(parts)
    for name, part in sensors.forecast_parts.items():
        physical[part] = np.nan_to_num(physical[part], nan=physical[sensors.names.index(name)])
    return sensors.observation(physical)
