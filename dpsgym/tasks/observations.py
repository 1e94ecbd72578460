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
    plant, sensors = problem.plant, problem.sensors
    points, names = sensors.names[sensors.parts.points], instrument_labels(problem)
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
            row, labels = given.pop(name), by_field[name]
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


def preview_entries(problem: Problem, setpoints: Array, preview: object) -> Array:
    """By output and then by sample. The last that is given is held."""
    names, samples = problem.plant.output_names, problem.sensors.preview
    if checks.is_list(preview):
        columns = np.array([named_vector("output", row, names) for row in preview]).reshape(
            -1, len(names)
        )
        preview = dict(zip(names, columns.T, strict=True))
    given = checks.by_name("output", preview, names, f'{{"{names[0]}": [0.5, 0.6]}}')
    rows = []
    for name, present in zip(names, setpoints, strict=True):
        coming = given.get(name, [])
        if not checks.is_list(coming):
            raise ValueError(f"The preview of {name} must be a list, with a value for each sample.")
        row = [present, *(checks.number(f"A value in the preview of {name}", v) for v in coming)]
        rows += (row + row[-1:] * samples)[1 : samples + 1]
    return np.array(rows)


def make_observation(
    problem: Problem,
    readings: Mapping[str, ArrayLike],
    *,
    setpoints: Named,
    inputs: Named,
    ages: Named = (),
    preview: Mapping[str, ArrayLike] | ArrayLike | None = None,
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
    """
    if not isinstance(problem, Problem):
        raise ValueError("make_observation takes a problem first: env.unwrapped.problem.")
    plant, sensors, measured = problem.plant, problem.sensors, _measurements(problem, readings)
    targets = named_vector("output", setpoints, plant.output_names)
    applied = named_vector("input", inputs, plant.input_names)
    times = [checks.number("An age", age, low=0) for age in named_vector("age", ages, sensors.ages)]
    ahead = preview_entries(problem, targets, preview)
    return assembled(sensors, measured, targets, applied, np.array(times), ahead)


def assembled(
    sensors: Sensors, measured: Array, setpoints: Array, inputs: Array, ages: Array, ahead: Array
) -> Signal:
    """The observation, from a reading for each instrument and the rest, in physical units."""
    first_output = sensors.parts.parameters.stop
    errors = setpoints[list(sensors.measured_outputs)] - measured[first_output:]
    parts = measured[:first_output], setpoints, errors, inputs, ages, ahead
    return sensors.observation(np.concatenate(parts))
