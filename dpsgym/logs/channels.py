"""What a log's columns are to a plant: those that drive it, and those that it is compared with."""

import re
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from dpsgym._support import checks, loading
from dpsgym._support.arrays import Array, Integers
from dpsgym.discretise.grids import reading_matrix
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.logs.log import SECONDS, Log
from dpsgym.model import Plant
from dpsgym.plants.registry import find_benchmark
from dpsgym.tasks import Benchmark

PlantLike: TypeAlias = Plant | Benchmark | str

# A field at a position, written as W(39) or W.at(39).
_POINT = re.compile(r"(?P<field>\w+)(?:\.at)?\((?P<position>[\d.e+-]+)\)")


def declaration_of(plant: PlantLike) -> Plant | Benchmark:
    """Return the plant or the benchmark that the argument is or names.

    A bare plant is not wrapped in a benchmark, since a benchmark's defaults mean little before the
    plant is fitted.
    """
    if isinstance(plant, Plant):
        return plant
    if isinstance(plant, str) and ".py:" in plant:
        loaded = loading.load(plant, (Plant, Benchmark))
        if isinstance(loaded, Plant):
            return loaded
    return find_benchmark(plant)


def plant_of(plant: PlantLike) -> Plant:
    """Return the `Plant` of a plant, of a benchmark, or of the name of either."""
    declaration = declaration_of(plant)
    return declaration if isinstance(declaration, Plant) else declaration.plant


def _computed_names(plant: Plant) -> list[str]:
    """Return the names of the outputs and the measurements, which are computed from the state."""
    return [*plant.output_names, *plant.field_names[plant.state_count :]]


def _point_of(plant: Plant, name: str) -> tuple[int, float]:
    """Return the index of the field, and the position, that a lumped state or a point reads."""
    lumped = [field.name for field in plant.fields if field.is_lumped]
    if name in lumped:
        return plant.field_names.index(name), 0.0
    match = _POINT.fullmatch(name)
    if not match or match["field"] not in plant.field_names:
        ends = [f"{field}({plant.length:g})" for field in plant.field_names if field not in lumped]
        valid = [*plant.input_names, *plant.parameter_names, *plant.output_names, *lumped, *ends]
        raise ValueError(checks.unknown("column of a log:", name, valid))
    position = checks.number(f"The position of {name}", float(match["position"]), 0, plant.length)
    return plant.field_names.index(match["field"]), position


class Channels:
    """A reader of named outputs, measurements, lumped states and points from a plant's profiles."""

    def __init__(self, pointwise: Pointwise, names: Sequence[str]) -> None:
        plant = pointwise.plant
        self._pointwise = pointwise
        self.names = names

        # `read` works out all outputs, all measurements and the points, and then picks from them.
        computed = _computed_names(plant)
        points: list[tuple[int, float]] = []
        self._picked = []
        for name in names:
            if name in computed:
                self._picked.append(computed.index(name))
            else:
                point = _point_of(plant, name)
                points.append(point)
                self._picked.append(len(computed) + points.index(point))
        self._point_weights = reading_matrix(points, len(plant.fields), pointwise.grid)

    def read(self, states: Array, values: Array) -> Array:
        """Return the readings of some flat states, with the shape (states, channels).

        `values` has a row of `Plant.values` for each state.
        """
        pointwise = self._pointwise
        profiles = states.reshape(-1, *pointwise.shape)
        readings = [pointwise.outputs(profiles, values)]
        if pointwise.plant.measurements:
            readings.append(pointwise.measurements(profiles, values)[..., 0])
        readings.append(np.tensordot(profiles, self._point_weights, axes=((1, 2), (1, 2))))
        return np.hstack(readings)[:, self._picked]


class _LoggedSignal:
    """One input or parameter as a function of time, from the rows where the log has its value.

    Attributes:
        index: its place in `Plant.values`.
        is_held: whether it keeps each value until the next row. Otherwise it is interpolated.
    """

    def __init__(self, index: int, times: Array, values: Array, is_held: bool) -> None:
        is_known = np.isfinite(values)
        self.index = index
        self.is_held = is_held
        self._times = times[is_known]
        self._values = values[is_known]
        # The integral of the held signal up to each row.
        self._integrals = np.append(0, np.cumsum(self._values[:-1] * np.diff(self._times)))

    def _latest_rows(self, times: Array) -> Integers:
        """Return the last row at or before each time, or the first row if there is none."""
        return np.maximum(self._times.searchsorted(times, "right") - 1, 0)

    def at(self, times: Array) -> Array:
        """Return the signal's value at each time."""
        if self.is_held:
            return self._values[self._latest_rows(times)]
        return np.interp(times, self._times, self._values)

    def means_between(self, edges: Array) -> Array:
        """Return the mean from each time in `edges` to the next.

        It is exact for a held signal. For an interpolated one it is the value at the midpoint.
        """
        at_midpoints = self.at((edges[1:] + edges[:-1]) / 2)
        if not self.is_held:
            return at_midpoints
        rows = self._latest_rows(edges)
        integrals = self._integrals[rows] + self._values[rows] * (edges - self._times[rows])
        means = np.diff(integrals) / np.diff(edges)
        spans_a_row = np.diff(rows) > 0
        return np.where(spans_a_row, means, at_midpoints)

    def times_of_extremes(self) -> Array:
        """Return the times of the least and the greatest value."""
        return self._times[[self._values.argmin(), self._values.argmax()]]


class Drive:
    """A log's inputs and parameters as functions of time.

    Each method takes `nominal`, the `Plant.values` to use for whatever the log does not give.

    Attributes:
        times: the log's times, from its start and in the plant's unit.
        names: the inputs, and then the parameters that the log has a column for.
    """

    def __init__(self, plant: Plant, log: Log) -> None:
        if not isinstance(log, Log):
            raise ValueError(f"Give a log from read_log or Log, not {type(log).__name__}.")
        for name in plant.input_names:
            if name not in log.columns:
                raise ValueError(f"There is no column for the input {name} in {log.name}.")
        self.log = log
        self.times = (log.times - log.times[0]) * _time_factor(plant, log)
        drivable = plant.input_names + plant.parameter_names
        self.names = [name for name in drivable if name in log.columns]
        self._signals = [
            _LoggedSignal(plant.value_index(name), self.times, log.columns[name], name in log.held)
            for name in self.names
        ]

    def at(self, times: Array, nominal: Array) -> Array:
        """Return `Plant.values` at each time, with the shape (times, values)."""
        values = np.tile(nominal, (len(times), 1))
        for signal in self._signals:
            values[:, signal.index] = signal.at(times)
        return values

    def between(self, edges: Array, nominal: Array) -> Array:
        """Return the mean `Plant.values` from each time to the next, as (edges - 1, values).

        Taking the mean lets a held value change in the middle of a solver's step.
        """
        values = np.tile(nominal, (len(edges) - 1, 1))
        for signal in self._signals:
            values[:, signal.index] = signal.means_between(edges)
        return values

    def extremes(self, nominal: Array) -> Array:
        """Return `Plant.values` at the rows where some column is least or greatest."""
        times = np.unique([signal.times_of_extremes() for signal in self._signals])
        return self.at(times, nominal)


def _time_factor(plant: Plant, log: Log) -> float:
    """Return the log's unit of time in the plant's unit, or 1 if either names no unit."""
    if not log.time_unit or not plant.time_unit:
        return 1.0
    if plant.time_unit not in SECONDS:
        raise ValueError(
            f"The times of {log.name} are in {log.time_unit}, and the plant's in "
            f"{plant.time_unit!r}. Give Log the times as plain numbers in that unit."
        )
    return SECONDS[log.time_unit] / SECONDS[plant.time_unit]
