"""Smooth profiles that respect a plant's boundary conditions, for estimates and reduced models.

A random smooth profile is taken to be a series of Legendre's polynomials,

    q(x) = Σ c_k (1 + k)^-2.5 P_k(2x/L - 1),

with independent coefficients c_k of unit variance. The smoothest profile that has some property is
the one with the least |c|.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from numpy.polynomial import legendre

from dpsgym._support.arrays import Array, Integers
from dpsgym.analysis.collocation import INTERVALS
from dpsgym.discretise.conditions import Conditions
from dpsgym.discretise.fourier import active_waves
from dpsgym.discretise.grids import ChebyshevGrid, Grid
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.discretise.schemes import default_grid
from dpsgym.model import Plant

# This ends the message that refuses a plant that is not local.
NEEDS_LOCAL = (
    "it needs local equations with linear boundary conditions, and no lumped state, ddx, "
    "measurement or ring"
)
DEGREE = 14  # of the highest polynomial
USUAL_SHAPES = 8  # the `shape_count` of a plant that is not periodic
_DECAY = (1.0 + np.arange(DEGREE + 1)) ** -2.5  # how fast a smooth profile's coefficients fall


def nominal_conditions(plant: Plant) -> Conditions:
    """Return the boundary conditions at the nominal values and the middle of the ranges."""
    pointwise = Pointwise(plant, Grid(plant.length, 2))
    return pointwise.boundary(pointwise.typical(), plant.values())


def condition_fields(plant: Plant) -> Integers:
    """Return the index of the field that each boundary condition belongs to."""
    return np.array([condition.field for condition in plant.conditions], int)


def legendre_polynomials(plant: Plant, positions: Array, degree: int) -> Array:
    """Return  P_k(2x/L - 1)  up to `degree`, with the shape (positions, degree + 1)."""
    return legendre.legvander(2 * positions / plant.length - 1, degree).astype(float)


def _series_terms(plant: Plant, positions: Array) -> Array:
    """Return what each c_k multiplies, with the shape (positions, terms)."""
    return legendre_polynomials(plant, positions, DEGREE) * _DECAY


@functools.lru_cache(maxsize=128)
def _conditions_on_terms(plant: Plant) -> tuple[Array, ...]:
    """Return each field's matrix from c to its conditions' left-hand sides."""
    derivatives = legendre.legder(np.diag(_DECAY), scl=2 / plant.length)
    end_gradients = legendre.legval(np.array([-1.0, 1.0]), derivatives).T
    end_values = _series_terms(plant, np.array([0.0, plant.length]))
    matrix = nominal_conditions(plant).left_hand_sides(end_values, end_gradients)
    owners = condition_fields(plant)
    return tuple(matrix[owners == field] for field in range(len(plant.fields)))


def shape_count(plant: Plant) -> int:
    """Return how many of a field's `smooth_shapes` an estimate of it must be free to take."""
    if plant.periodic:
        return 1 + 2 * active_waves(plant)
    return USUAL_SHAPES


def smooth_shapes(plant: Plant, field: int, positions: Array) -> Array:
    """Return changes to a field that leave its conditions met, shaped (shapes, positions).

    The largest and smoothest come first. With the result S, the covariance of a random smooth
    change of size about 1 is  Sᵀ S.
    """
    if plant.fields[field].is_lumped:
        shapes = np.zeros((max(DEGREE + 1, shape_count(plant)), len(positions)))
        if field < plant.state_count:  # a lumped state has one flat change, and a measurement none
            shapes[0] = 1.0
        return shapes
    if plant.periodic:
        return _wave_shapes(plant, positions)
    conditions = _conditions_on_terms(plant)[field]
    null_space = scipy.linalg.null_space(conditions) if len(conditions) else np.eye(DEGREE + 1)
    # These are the principal components, by the RMS over the plant. That of P_k is 1 / √(2k + 1).
    term_rms = _DECAY / np.sqrt(2 * np.arange(DEGREE + 1) + 1)
    _, component_rms, components = np.linalg.svd(
        term_rms[:, None] * null_space, full_matrices=False
    )
    return (_series_terms(plant, positions) @ null_space @ components.T).T / component_rms[0]


def _wave_shapes(plant: Plant, positions: Array) -> Array:
    """Return a constant, and each active wave's cosine and sine, all as likely as each other."""
    count = active_waves(plant)
    angles = 2 * np.pi / plant.length * np.outer(np.arange(1, count + 1), positions)
    waves = np.stack([np.cos(angles), np.sin(angles)], axis=1).reshape(2 * count, -1)
    return np.vstack([np.ones(len(positions)), waves]) / np.sqrt(count + 1)


def _liftings(plant: Plant, grid: Grid) -> Array:
    """Return the smoothest profiles that give one condition the value 1, and the others 0.

    The result has the shape (conditions, fields, nodes).
    """
    liftings = np.zeros((len(plant.conditions), len(plant.fields), grid.intervals + 1))
    owners = condition_fields(plant)
    for field, conditions in enumerate(_conditions_on_terms(plant)):
        profiles = _series_terms(plant, grid.nodes) @ np.linalg.pinv(conditions)
        liftings[owners == field, field] = profiles.T
    return liftings


def smoothest_fit(plant: Plant, grid: Grid, points: Sequence[tuple[int, float]]) -> Array:
    """Return the smoothest change of the profiles that moves each sensor's reading alone, by 1.

    Each of the `points` is a field's index and a position. The result has the shape
    (sensors, fields, nodes). With a field's `smooth_shapes` S at its sensors, the weights of those
    shapes are the ridge regression  (S Sᵀ + ε I)⁻¹ S.
    """
    changes = np.zeros((len(points), len(plant.fields), grid.intervals + 1))
    for field in range(len(plant.fields)):
        sensors = [k for k, (owner, _) in enumerate(points) if owner == field]
        positions = np.array([position for owner, position in points if owner == field])
        at_sensors = smooth_shapes(plant, field, positions)
        at_nodes = smooth_shapes(plant, field, grid.nodes)
        # The ridge keeps crowded sensors, and those on a fixed end, from asking for wild shapes.
        normal_matrix = at_sensors @ at_sensors.T + 1e-9 * np.eye(len(at_sensors))
        changes[sensors, field] = np.linalg.solve(normal_matrix, at_sensors).T @ at_nodes
    return changes


@dataclass(frozen=True, eq=False)
class BasisFrame:
    """What every basis of modes of one plant shares.

    Only a diffusing field's conditions bind its modes. Any other condition has zeros in
    `conditions` and `liftings`.

    Attributes:
        grid: a Chebyshev grid.
        differentiation: its differentiation matrix.
        conditions: the weights of each condition's left-hand side, with the shape
            (conditions, fields, nodes).
        liftings: for each condition, the smoothest profiles that give it the value 1 and the
            others 0, with the same shape.
        roots: the square roots of the quadrature's weights.
        smooth_shapes: each field's `smooth_shapes` at the nodes.
    """

    grid: Grid
    differentiation: Array
    conditions: Array
    liftings: Array
    roots: Array
    smooth_shapes: list[Array]


@functools.lru_cache(maxsize=64)
def frame(plant: Plant) -> BasisFrame:
    """Return a local plant's `BasisFrame`, on the solver's grid if that is Chebyshev's."""
    if not plant.is_local:
        raise ValueError(f"A basis of modes cannot be made for this plant: {NEEDS_LOCAL}.")
    grid = default_grid(plant)
    if not isinstance(grid, ChebyshevGrid):
        grid = ChebyshevGrid(plant.length, INTERVALS)
    node_count = grid.intervals + 1
    differentiation = grid.differentiation()

    owners = condition_fields(plant)
    end_values = np.eye(node_count)[[0, -1]]
    end_gradients = differentiation[[0, -1]]
    weights = nominal_conditions(plant).left_hand_sides(end_values, end_gradients)
    conditions = np.zeros((len(owners), len(plant.fields), node_count))
    conditions[range(len(owners)), owners] = weights
    binds = np.array([plant.terms[owner].diffuses for owner in owners])[:, None, None]
    return BasisFrame(
        grid=grid,
        differentiation=differentiation,
        conditions=binds * conditions,
        liftings=binds * _liftings(plant, grid),
        roots=np.sqrt(grid.quadrature()),
        smooth_shapes=[smooth_shapes(plant, k, grid.nodes) for k in range(len(plant.fields))],
    )
