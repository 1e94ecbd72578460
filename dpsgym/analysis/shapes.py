"""Smooth profiles that respect a plant's boundary conditions, for estimates and reduced models."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from numpy.polynomial import legendre

from dpsgym._support.arrays import Array
from dpsgym.analysis.collocation import INTERVALS
from dpsgym.discretise.conditions import Conditions
from dpsgym.discretise.fourier import active_waves
from dpsgym.discretise.grids import ChebyshevGrid, Grid
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.discretise.schemes import default_grid
from dpsgym.model import Plant

NEEDS_LOCAL = (
    "it needs local equations with linear boundary conditions, and no lumped state, ddx, "
    "measurement or ring"
)
DEGREE = 14
USUAL_SHAPES = 8
_SIZES = (1.0 + np.arange(DEGREE + 1)) ** -2.5  # how fast a smooth profile's coefficients fall


def nominal_conditions(plant: Plant) -> Conditions:
    pointwise = Pointwise(plant, Grid(plant.length, 2))
    return pointwise.boundary(pointwise.typical(), plant.values())


def _polynomials(plant: Plant, positions: Array) -> Array:
    return legendre.legvander(2 * positions / plant.length - 1, DEGREE).astype(float) * _SIZES


@functools.lru_cache(maxsize=128)
def _conditions(plant: Plant) -> tuple[Array, ...]:
    """For each field, its conditions' left sides (rows) on each polynomial (columns)."""
    derivative = legendre.legder(np.diag(_SIZES), scl=2 / plant.length)
    slopes = legendre.legval(np.array([-1.0, 1.0]), derivative).T
    values = _polynomials(plant, np.array([0.0, plant.length]))
    rows = nominal_conditions(plant).left_hand_sides(values, slopes)
    owners = [condition.field for condition in plant.conditions]
    return tuple(rows[np.equal(owners, field)] for field in range(len(plant.fields)))


def shape_count(plant: Plant) -> int:
    """How many of a field's `smooth_shapes` an estimate of it must be free to take."""
    return 1 + 2 * active_waves(plant) if plant.periodic else USUAL_SHAPES


def smooth_shapes(plant: Plant, field: int, positions: Array) -> Array:
    """Changes to a field (rows) that leave its conditions met, from the largest and smoothest.

    Their products sum to the covariance of a random smooth change of size about 1.
    """
    if plant.fields[field].is_lumped:  # one flat change, or none of a measurement
        flat = np.full(len(positions), field < plant.state_count)
        return np.eye(max(DEGREE + 1, shape_count(plant)), 1) * flat
    if plant.periodic:  # the active waves, each as likely as the others
        count = active_waves(plant)
        angles = 2 * np.pi / plant.length * np.outer(np.arange(1, count + 1), positions)
        pairs = np.stack([np.cos(angles), np.sin(angles)], axis=1).reshape(2 * count, -1)
        return np.vstack([np.ones(len(positions)), pairs]) / np.sqrt(count + 1)
    rows = _conditions(plant)[field]
    free = scipy.linalg.null_space(rows) if len(rows) else np.eye(DEGREE + 1)
    norms = _SIZES / np.sqrt(2 * np.arange(DEGREE + 1) + 1)
    _, sizes, order = np.linalg.svd(norms[:, None] * free, full_matrices=False)
    return (_polynomials(plant, positions) @ free @ order.T).T / sizes[0]


def liftings(plant: Plant, grid: Grid) -> Array:
    """For each condition, the smoothest profiles that give it the value 1 and the others 0."""
    result = np.zeros((len(plant.conditions), len(plant.fields), grid.intervals + 1))
    owners = [condition.field for condition in plant.conditions]
    for field, rows in enumerate(_conditions(plant)):
        lifted = _polynomials(plant, grid.nodes) @ np.linalg.pinv(rows)
        result[np.equal(owners, field), field] = lifted.T
    return result


def smoothest_fit(plant: Plant, grid: Grid, points: Sequence[tuple[int, float]]) -> Array:
    """For each sensor, the smoothest change of the profiles that moves its reading alone, by 1."""
    result = np.zeros((len(points), len(plant.fields), grid.intervals + 1))
    for field in range(len(plant.fields)):
        sensors = [k for k, (owner, _) in enumerate(points) if owner == field]
        at_sensors = smooth_shapes(plant, field, np.array([points[k][1] for k in sensors]))
        # The ridge keeps crowded sensors, and those on a fixed end, from asking for wild shapes.
        ridge = at_sensors @ at_sensors.T + 1e-9 * np.eye(len(at_sensors))
        at_nodes = smooth_shapes(plant, field, grid.nodes)
        result[sensors, field] = np.linalg.solve(ridge, at_sensors).T @ at_nodes
    return result


@dataclass(frozen=True, eq=False)
class Frame:
    """What every basis of a plant shares. Only a diffusing field's conditions bind its modes."""

    grid: Grid
    slopes: Array
    conditions: Array  # the left side of each, as weights of shape (fields, nodes)
    liftings: Array
    roots: Array  # of the quadrature's weights
    smooth_shapes: list[Array]


@functools.lru_cache(maxsize=64)
def frame(plant: Plant) -> Frame:
    if not plant.is_local:
        raise ValueError(f"A basis of modes cannot be made for this plant: {NEEDS_LOCAL}.")
    grid = default_grid(plant)
    grid = grid if isinstance(grid, ChebyshevGrid) else ChebyshevGrid(plant.length, INTERVALS)
    slopes = grid.differentiation()
    ends = np.eye(len(slopes))[[0, -1]], slopes[[0, -1]]
    conditions = np.zeros((len(plant.conditions), len(plant.fields), len(slopes)))
    owners = [condition.field for condition in plant.conditions]
    conditions[range(len(owners)), owners] = nominal_conditions(plant).left_hand_sides(*ends)
    is_held = np.array([plant.terms[owner].diffuses for owner in owners])[:, None, None]
    shapes = [smooth_shapes(plant, field, grid.nodes) for field in range(len(plant.fields))]
    lifted = is_held * liftings(plant, grid)
    return Frame(grid, slopes, is_held * conditions, lifted, np.sqrt(grid.quadrature()), shapes)
