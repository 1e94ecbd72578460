"""What a log's columns are to a plant: those that drive it, and those that it is compared with."""

import re
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from dpsgym._support import checks, loading
from dpsgym._support.arrays import Array
from dpsgym.discretise.grids import reading_matrix
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.logs.log import SECONDS, Log
from dpsgym.model import Plant
from dpsgym.plants.registry import find_benchmark
from dpsgym.tasks import Benchmark

PlantLike: TypeAlias = Plant | Benchmark | str


def declared(given: PlantLike) -> Plant | Benchmark:
    """A bare plant stays bare, since its defaults mean little before it is fitted."""
    if isinstance(given, str) and ".py:" in given:
        found = loading.load(given, (Plant, Benchmark))
        return found if isinstance(found, Plant) else find_benchmark(given)
    return given if isinstance(given, Plant) else find_benchmark(given)


def plant_of(given: PlantLike) -> Plant:
    return found if isinstance(found := declared(given), Plant) else found.plant


def _point(plant: Plant, name: str) -> tuple[int, float] | None:
    """The row and the position that a name reads, unless it is an output's or a measurement's."""
    lumped = [field.name for field in plant.fields if field.is_lumped]
    if name in plant.output_names or name in plant.field_names[plant.state_count :]:
        return None
    if name in lumped:
        return plant.field_names.index(name), 0.0
    found = re.fullmatch(r"(\w+)(?:\.at)?\(([\d.e+-]+)\)", name)
    if not found or found[1] not in plant.field_names:
        ends = [f"{field}({plant.length:g})" for field in plant.field_names if field not in lumped]
        valid = [*plant.input_names, *plant.parameter_names, *plant.output_names, *lumped, *ends]
        raise ValueError(checks.unknown("column of a log:", name, valid))
    position = checks.number(f"The position of {name}", float(found[2]), 0, plant.length)
    return plant.field_names.index(found[1]), position


class Channels:
    """Reads some outputs, measurements, lumped states and points off a plant's profiles."""

    def __init__(self, pointwise: Pointwise, names: Sequence[str]) -> None:
        plant = pointwise.plant
        self._pointwise = pointwise
        self.names = names
        places = [_point(plant, name) for name in names]
        points = [place for place in places if place]
        self._weights = reading_matrix(points, len(plant.fields), pointwise.grid)
        others = [*plant.output_names, *plant.field_names[plant.state_count :]]
        self._order = [
            len(others) + points.index(place) if place else others.index(name)
            for name, place in zip(names, places, strict=True)
        ]

    def read(self, states: Array, values: Array) -> Array:
        """A row for each flat state, under its row of `Plant.values`."""
        pointwise = self._pointwise
        profiles = states.reshape(-1, *self._pointwise.shape)
        parts = [pointwise.outputs(profiles, values)]
        if pointwise.plant.measurements:
            parts.append(pointwise.measurements(profiles, values)[..., 0])
        return np.hstack([*parts, np.tensordot(profiles, self._weights, ((1, 2), (1, 2)))])[
            :, self._order
        ]


class Drive:
    """A log's inputs and parameters, at any time from its start in the plant's unit of time."""

    def __init__(self, plant: Plant, log: Log) -> None:
        if not isinstance(log, Log):
            raise ValueError(f"Give a log from read_log or Log, not {type(log).__name__}.")
        if absent := [name for name in plant.input_names if name not in log.columns]:
            raise ValueError(f"There is no column for the input {absent[0]} in {log.name}.")
        self.log = log
        self.times = (log.times - log.times[0]) * _time_factor(plant, log)
        self.names = [n for n in plant.input_names + plant.parameter_names if n in log.columns]
        self.indices = [*map(plant.value_index, self.names)]
        self._known = []
        for name in self.names:
            is_known = np.isfinite(log.columns[name])
            times = self.times[is_known]
            values = log.columns[name][is_known]
            totals = np.append(0, np.cumsum(values[:-1] * np.diff(times)))
            self._known.append((times, values, totals if name in log.held else None))

    def at(self, times: Array, nominal: Array) -> Array:
        """`Plant.values` at each time."""
        rows = np.tile(nominal, (len(times), 1))
        for index, (known, values, totals) in zip(self.indices, self._known, strict=True):
            if totals is None:
                rows[:, index] = np.interp(times, known, values)
            else:
                rows[:, index] = values[np.maximum(known.searchsorted(times, "right") - 1, 0)]
        return rows

    def between(self, edges: Array, nominal: Array) -> Array:
        """Their means from each time to the next, so that a held value may change in between."""
        rows = self.at((edges[1:] + edges[:-1]) / 2, nominal)
        for index, (known, values, totals) in zip(self.indices, self._known, strict=True):
            if totals is not None:
                last = np.maximum(known.searchsorted(edges, "right") - 1, 0)
                means = np.diff(totals[last] + values[last] * (edges - known[last])) / np.diff(
                    edges
                )
                rows[:, index] = np.where(np.diff(last) > 0, means, rows[:, index])
        return rows

    def extremes(self, nominal: Array) -> Array:
        """`Plant.values` at the rows where a column is least or greatest."""
        ends = [known[[values.argmin(), values.argmax()]] for known, values, _ in self._known]
        return self.at(np.unique(ends), nominal)


def _time_factor(plant: Plant, log: Log) -> float:
    """A plant that names no unit takes a log's times as they are."""
    if not log.time_unit or not plant.time_unit:
        return 1.0
    if plant.time_unit not in SECONDS:
        raise ValueError(
            f"The times of {log.name} are in {log.time_unit}, and the plant's in "
            f"{plant.time_unit!r}. Give Log the times as plain numbers in that unit."
        )
    return SECONDS[log.time_unit] / SECONDS[plant.time_unit]
