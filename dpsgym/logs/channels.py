"""The columns of a log that a plant's model is compared with, and how they are read off it."""

import re
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import sympy

from dpsgym._support import checks, loading
from dpsgym._support.arrays import Array
from dpsgym.discretise.grids import reading_matrix
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.discretise.sections import whole_fields
from dpsgym.model import Plant
from dpsgym.plants.registry import find_benchmark
from dpsgym.tasks import Benchmark

PlantLike: TypeAlias = Plant | Benchmark | str

# A field at a position, written as W(39) or W.at(39).
_POINT = re.compile(r"(?P<field>[\w.]+?)(?:\.at)?\((?P<position>[\d.e+-]+)\)")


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
        rows = [plant.rows_of(whole)[0] for whole in whole_fields(plant) if whole not in lumped]
        ends = [f"{plant.field_names[row]}({plant.length_of(row):g})" for row in rows]
        valid = [*plant.input_names, *plant.parameter_names, *plant.output_names, *lumped, *ends]
        raise ValueError(checks.unknown("column of a log:", name, valid))
    row = plant.field_names.index(match["field"])
    length = plant.length_of(row)
    position = checks.number(f"The position of {name}", float(match["position"]), 0, length)
    return row, plant.on_shared_axis(row, position)


def _part_of(plant: Plant, name: str) -> sympy.Expr | None:
    """Return the point of a field's mean or surface that a column is, as "q.mean(3)" is."""
    match = _POINT.fullmatch(name)
    return plant.point_of_part(match["field"], float(match["position"])) if match else None


def instrument_names(plant: Plant, column: str) -> list[str]:
    """Return the names that a compared column's instrument goes by, the most general first.

    An output at a point and a sensor of its field at that point are one instrument.
    """
    if column in plant.output_names:
        point = plant.output_point(plant.output_names.index(column))
        return [plant.field_names[point[0]], column] if point else [column]
    if column in _computed_names(plant) or _part_of(plant, column):
        return [column]
    point = _point_of(plant, column)
    outputs = [name for k, name in enumerate(plant.output_names) if plant.output_point(k) == point]
    return [plant.field_names[point[0]], *outputs]


class Channels:
    """A reader of named outputs, measurements, lumped states and points from a plant's profiles."""

    def __init__(self, pointwise: Pointwise, names: Sequence[str]) -> None:
        plant = pointwise.plant
        parts = {name: part for name in names if (part := _part_of(plant, name))}
        if parts:  # These are read as further outputs.
            plant = plant.with_outputs(plant.declaration.outputs | parts)
            pointwise = Pointwise(plant, pointwise.grid)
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
