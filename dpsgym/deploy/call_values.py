"""The values of a call to a `Controller`, where anything that is no number becomes NaN.

A wrong name or a wrong length is a mistake in the caller's program, and is refused. A bad value may
come from the plant at any time, and is left to the guards.
"""

import math
from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np

from dpsgym._support import checks
from dpsgym._support.arrays import Array
from dpsgym.tasks import Problem
from dpsgym.tasks.observations import forecast_entries, preview_entries


def number_or_nan(value: object) -> float:
    """Return a value as a float if it is a finite number, and otherwise NaN."""
    try:
        number = float(value) if isinstance(value, Real) else math.nan
    except OverflowError:
        return math.nan
    return number if math.isfinite(number) else math.nan


def vector_or_nans(noun: str, values: object, names: Sequence[str]) -> Array:
    """Return a number or NaN for each name, from a dict, a list, or one value for one name."""
    if isinstance(values, Mapping):
        by_name = checks.by_name(noun, values, names, "")
        values = [by_name.get(name) for name in names]
    entries = list(values) if checks.is_list(values) else [values]
    if len(entries) != len(names):
        raise ValueError(f"Give one value for each {noun} ({', '.join(names)}), not {values!r}.")
    return np.array([number_or_nan(entry) for entry in entries])


def _without_gaps(values: object, present: float, most: int) -> object:
    """Return a list in which each gap has the value before it, and a first one has `present`."""
    if not checks.is_list(values):
        return values
    filled = []
    for value in map(number_or_nan, values[:most]):
        present = present if math.isnan(value) else value
        filled.append(present)
    return filled


def coming_entries(
    problem: Problem, setpoints: Array, readings: Array, preview: object, forecast: object
) -> Array:
    """Return the observation's preview and forecasts, with their gaps bridged.

    Args:
        readings: one for each instrument.
    """
    names = problem.plant.output_names
    sensors = problem.sensors
    if checks.is_list(preview):
        rows = [vector_or_nans("output", row, names) for row in preview[: sensors.preview]]
        preview = dict(zip(names, np.reshape(rows, (-1, len(names))).T, strict=True))
    if isinstance(preview, Mapping):
        present = dict(zip(names, setpoints, strict=True))
        preview = {
            name: _without_gaps(values, present.get(name, 0.0), sensors.preview)
            for name, values in preview.items()
        }
    if isinstance(forecast, Mapping):
        present = dict(zip(sensors.names, readings, strict=False))
        longest = max((one.samples for one in sensors.forecasts), default=0)
        forecast = {
            name: _without_gaps(values, present.get(name, 0.0), longest)
            for name, values in forecast.items()
        }
    previews = preview_entries(problem, setpoints, preview)
    return np.append(previews, forecast_entries(problem, forecast))
