"""Choosing the coarsest grid that resolves a plant's steady states."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np

from dpsgym._support import status
from dpsgym._support.arrays import Array
from dpsgym.analysis.collocation import INTERVALS
from dpsgym.discretise.grids import CellGrid, ChebyshevGrid, Grid
from dpsgym.discretise.peaks import sees_every_peak, too_narrow
from dpsgym.discretise.schemes import default_grid, scheme_of
from dpsgym.discretise.volumes import VOLUMES, breaks_of, cell_grid
from dpsgym.model import Plant

GRID_TOLERANCE = 2e-3  # in half-ranges
MOST_UNKNOWNS = 800  # since a Newton step is dense
CHEBYSHEV_INTERVALS = (INTERVALS, 63, 127)  # these are tried in turn
TAIL_LENGTH = 8  # the last Chebyshev coefficients, whose sum estimates the error
FIRST_CELL_INTERVALS = 47

# Steady profiles on one grid. A key names the inputs, so that two grids can be compared.
SteadyProfiles: TypeAlias = Mapping[tuple[int, float], Array]
SolveOnGrid: TypeAlias = Callable[[Grid], SteadyProfiles]


@status.waiting_for("finding a grid for the steady states")
def choose_grid(plant: Plant, solve_on: SolveOnGrid) -> Grid:
    """Return the coarsest grid that resolves the steady profiles that `solve_on(grid)` gives.

    A periodic plant keeps its solver's grid. Any other gets Chebyshev's nodes if they serve, and
    else finite volumes.
    """
    if plant.periodic:
        return default_grid(plant)
    # A plant that states its resolution has chosen the fast solver, breaks or none.
    needs_faces = breaks_of(plant) and not plant.resolution.intervals
    if plant.is_local and plant.resolution.method != VOLUMES.name and not needs_faces:
        for intervals in CHEBYSHEV_INTERVALS:
            grid = ChebyshevGrid(plant.length, intervals)
            if sees_every_peak(plant, grid) and _series_converge(plant, grid, solve_on(grid)):
                return grid
    return _choose_cell_grid(plant, solve_on)


def _is_within_tolerance(plant: Plant, errors: Array, profiles: Array) -> bool:
    """Judge errors by each field's half-range, or by its profile's if that is larger."""
    scales = np.maximum(plant.field_spreads, np.ptp(profiles, axis=1, keepdims=True) / 2)
    return bool((np.abs(errors) <= GRID_TOLERANCE * scales).all())


def _series_converge(plant: Plant, grid: ChebyshevGrid, solutions: SteadyProfiles) -> bool:
    """Return whether every profile's Chebyshev series has a negligible tail."""
    for profiles in solutions.values():
        tails = np.abs(grid.series(profiles)[:, -TAIL_LENGTH:]).sum(axis=1, keepdims=True)
        if not _is_within_tolerance(plant, tails, profiles):
            return False
    return True


def _choose_cell_grid(plant: Plant, solve_on: SolveOnGrid) -> CellGrid:
    """Return the plant's stated cells if they are few enough, or else refine until two agree."""
    field_count = sum(not field.is_lumped for field in plant.fields)
    stated = plant.resolution.intervals
    if scheme_of(plant) == VOLUMES and stated and field_count * stated <= MOST_UNKNOWNS:
        return cell_grid(plant, stated)

    grid = cell_grid(plant, FIRST_CELL_INTERVALS)
    coarse = solve_on(grid)
    while 2 * field_count * grid.intervals <= MOST_UNKNOWNS:
        fine_grid = cell_grid(plant, 2 * grid.intervals + 1)
        fine = solve_on(fine_grid)
        to_coarse = fine_grid.interpolation(grid.nodes).T
        agrees = all(
            _is_within_tolerance(plant, coarse[key] - fine[key] @ to_coarse, fine[key])
            for key in coarse.keys() & fine.keys()
        )
        finds_as_many = len(coarse) >= len(fine)
        if agrees and finds_as_many and sees_every_peak(plant, grid):
            break
        grid = fine_grid
        coarse = fine
    if not sees_every_peak(plant, grid):
        raise too_narrow()
    return grid
