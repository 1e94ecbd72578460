"""Moving the profiles that a user gives as lists of values onto a solver's grid."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from dpsgym._support import checks
from dpsgym._support.arrays import Array
from dpsgym.discretise.grids import Grid
from dpsgym.model import Plant

MAX_PROFILE_POINTS = 10_001


class NodeValues(dict[str, Array]):
    """A dict of profiles by field that knows its grid, whose nodes need not be evenly spaced."""

    def __init__(self, grid: Grid, fields: Mapping[str, Array]) -> None:
        super().__init__(fields)
        self.grid = grid


def from_points(plant: Plant, grid: Grid, fields: object) -> Array:
    """Return a user's profiles on a grid, with the shape (fields, nodes).

    Args:
        fields: by name, a number for a lumped state, or a field's values at evenly spaced points.
            `NodeValues` are at the nodes of their own grid. A field that is left out becomes NaN.
            One that varies across may be given whole, and is then the same at every radius.
    """
    names = plant.profile_names
    own_grid = fields.grid if isinstance(fields, NodeValues) else None
    profiles = np.full((len(plant.fields), grid.intervals + 1), np.nan)
    for name, values in checks.by_name("field", fields, names, '{"T": [0, 2]}').items():
        rows = plant.rows_of(name)
        if plant.fields[rows[0]].is_lumped:
            if own_grid is not None and checks.is_list(values):
                values = values[0]  # A solver keeps a lumped state as a flat profile.
            profiles[rows] = checks.number(f"The state {name}", values)
        else:
            profiles[rows] = _interpolated(name, values, own_grid, grid)
    return profiles


def _interpolated(name: str, values: object, own_grid: Grid | None, grid: Grid) -> Array:
    """Return one field's values at the nodes of `grid`.

    They are taken to be at the nodes of `own_grid` if they fit it, and otherwise evenly spaced.
    """
    if not checks.is_list(values) or not 2 <= len(values) <= MAX_PROFILE_POINTS:
        raise ValueError(
            f"The state of {name} must be a list of 2 to {MAX_PROFILE_POINTS:,} values "
            "at evenly spaced points, both ends included."
        )
    points = np.array([checks.number(f"A value in the state of {name}", value) for value in values])
    intervals = len(points) - 1
    if own_grid is not None and own_grid.intervals == intervals:
        source = dataclasses.replace(own_grid, length=grid.length)
    else:
        source = Grid(grid.length, intervals)
    return points if source == grid else source.interpolation(grid.nodes) @ points
