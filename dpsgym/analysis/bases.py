"""A few modes that stand for a plant's profiles: eigenmodes, or POD of snapshots.

Modes are orthonormal in the inner product  ∫ p q dx.  A profile times `BasisFrame.roots` is a
vector whose plain dot product is that integral, so the decompositions work on such vectors.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dpsgym._support import checks
from dpsgym._support.arrays import Array
from dpsgym.analysis.collocation import Collocation
from dpsgym.analysis.shapes import DEGREE, condition_fields, frame, legendre_polynomials
from dpsgym.discretise.grids import Grid, reading_matrix
from dpsgym.discretise.schemes import default_grid
from dpsgym.model import Plant


@functools.lru_cache(maxsize=16)
def _quadrature(grid: Grid) -> Array:
    return grid.quadrature()


@dataclass(frozen=True, eq=False)
class Basis:
    """Orthonormal modes that stand for a plant's profiles.

    Each mode lies in one field. If that field diffuses, the mode meets the field's boundary
    conditions with their right-hand sides at 0.

    Attributes:
        grid: the Chebyshev grid that the modes are given on.
        modes: the modes, with the shape (modes, fields, nodes).
        energies: each mode's fraction of its field's snapshots, if all modes come from POD.
    """

    grid: Grid
    modes: Array
    energies: Array | None = None

    def __len__(self) -> int:
        return len(self.modes)

    @functools.cached_property
    def weighted(self) -> Array:
        """The modes times the weights of the grid's quadrature."""
        return self.modes * _quadrature(self.grid)

    def project(self, profiles: Array) -> Array:
        """Return the coefficients  ∫ mode · q dx  of profiles q, shaped (..., fields, nodes)."""
        return np.einsum("mfn,...fn->...m", self.weighted, profiles)

    def static_observer(self, points: Sequence[tuple[int, float]]) -> Array:
        """Return the least-squares matrix from sensors' readings to the modes' coefficients.

        Each of the `points` is the index of a sensor's field, and its position.
        """
        sensor_weights = reading_matrix(points, self.modes.shape[1], self.grid)
        modes_at_sensors = np.einsum("sfn,mfn->sm", sensor_weights, self.modes)
        rank = np.linalg.matrix_rank(modes_at_sensors, tol=1e-8) if len(points) else 0
        if rank < len(self):
            raise ValueError(
                f"Too few sensors: these {len(points)} tell only {rank} of the {len(self)} modes "
                "apart. Add sensors, move them off the modes' zeros, or ask for fewer modes."
            )
        return np.linalg.pinv(modes_at_sensors)


def _orthonormal_basis(
    plant: Plant, shapes_by_field: Sequence[Array], energies: Array | None = None
) -> Basis:
    """Orthonormalise each field's shapes in turn, and drop any that repeat the earlier ones."""
    basis_frame = frame(plant)
    roots = basis_frame.roots
    modes = []
    for field, shapes in enumerate(shapes_by_field):
        q, r = np.linalg.qr((shapes * roots).T)
        is_independent = np.abs(np.diag(r)) > 1e-9 * np.abs(r).max()
        orthonormal = q[:, is_independent].T / roots
        field_modes = np.zeros((len(orthonormal), len(shapes_by_field), len(roots)))
        field_modes[:, field] = orthonormal
        # A mode's sign is arbitrary, so it is chosen to make the mode's sum positive.
        signs = np.where(field_modes.sum(axis=(1, 2), keepdims=True) < 0, -1, 1)
        modes.append(field_modes * signs)
    return Basis(basis_frame.grid, np.concatenate(modes), energies)


def _checked_count(plant: Plant, count: object) -> int:
    most = min(DEGREE, frame(plant).grid.intervals) - 2
    return checks.whole("The modes a field", count, 1, most)


def _slowest_modes(
    plant: Plant, field: int, speeds: Array, diffusivities: Array, count: int
) -> Array:
    """Return eigenfunctions of  diffusivity q_xx - speed q_x,  with the shape (count, nodes)."""
    basis_frame = frame(plant)
    differentiation = basis_frame.differentiation
    operator = diffusivities[:, None] * (differentiation @ differentiation)
    operator -= speeds[:, None] * differentiation

    # The two end nodes follow from the interior ones, by the boundary conditions.
    conditions = basis_frame.conditions[condition_fields(plant) == field, field]
    from_interior = np.eye(len(operator))[:, 1:-1]
    from_interior[[0, -1]] = -np.linalg.solve(conditions[:, [0, -1]], conditions[:, 1:-1])

    eigenvalues, eigenvectors = np.linalg.eig(operator[1:-1] @ from_interior)
    # A conjugate pair gives its real and its imaginary part, which span the same plane.
    real_vectors = np.where(eigenvalues.imag < 0, eigenvectors.imag, eigenvectors.real)
    slowest = np.argsort(-eigenvalues.real, kind="stable")[:count]
    return (from_interior @ real_vectors[:, slowest]).T


def eigenmodes(plant: Plant, count: int) -> Basis:
    """Return each field's `count` slowest modes of transport and diffusion, orthonormalised.

    They are eigenfunctions of  diffusivity q_xx - speed q_x,  at the nominal values. Pure transport
    has no eigenmodes, so such a field gets Legendre's polynomials.
    """
    grid = frame(plant).grid
    count = _checked_count(plant, count)
    model = Collocation(plant, grid.intervals)
    speeds, diffusivities = model.coefficients(model.typical(), plant.values())
    shapes_by_field = []
    for field, term in enumerate(plant.terms):
        if term.diffuses:
            shapes = _slowest_modes(plant, field, speeds[field], diffusivities[field], count)
        else:
            shapes = legendre_polynomials(plant, grid.nodes, count - 1).T
        shapes_by_field.append(shapes)
    return _orthonormal_basis(plant, shapes_by_field)


def _homogeneous(plant: Plant, profiles: Array, grid: Grid) -> Array:
    """Move a stack of profiles to the modes' grid, and subtract what the boundaries feed in.

    The liftings carry that part, so the modes must not hold it.
    """
    basis_frame = frame(plant)
    if grid != basis_frame.grid:
        profiles = profiles @ grid.interpolation(basis_frame.grid.nodes).T
    boundary_data = np.einsum("cfn,sfn->sc", basis_frame.conditions, profiles)
    return profiles - np.einsum("sc,cfn->sfn", boundary_data, basis_frame.liftings)


def _principal_shapes(snapshots: Array, roots: Array, spread: float) -> tuple[Array, Array]:
    """Return the POD modes of one field's snapshots, and each one's fraction of their energy.

    The fractions are  σ² / Σ σ²  of the singular values σ. Modes of rounding noise are left out.
    """
    _, singular_values, vectors = np.linalg.svd(snapshots * roots, full_matrices=False)
    noise = max(1e-8 * singular_values[0], 1e-9 * spread)
    rank = int((singular_values > noise).sum())
    fractions = singular_values[:rank] ** 2 / (singular_values**2).sum()
    return vectors[:rank] / roots, fractions


def pod(
    plant: Plant,
    snapshots: ArrayLike,
    grid: Grid | None = None,
    *,
    energy: float = 0.999,
    count: int | None = None,
    about: Array | None = None,
    smooth_modes: int = 0,
) -> Basis:
    """Return the proper orthogonal decomposition of some snapshots, field by field.

    A field's modes are the leading singular vectors of its snapshots.

    Args:
        snapshots: profiles of shape (snapshots, fields, nodes) on `grid`, by default the solver's.
        energy: each field gets the fewest modes that hold this fraction of its snapshots.
        count: a number of modes for each field, in place of `energy`.
        about: profiles, such as a steady state, that the snapshots are taken as changes from.
            They become each field's first mode.
        smooth_modes: smooth shapes to add to each field, for what the snapshots have not shown.
    """
    basis_frame = frame(plant)
    grid = grid or default_grid(plant)
    profiles = np.asarray(snapshots, float)
    shape = (len(plant.fields), grid.intervals + 1)
    if profiles.shape[1:] != shape or not len(profiles) or not np.isfinite(profiles).all():
        raise ValueError(f"snapshots must be finite, each of shape {shape}, not {profiles.shape}.")
    checks.number("energy", energy, 0, 1)
    if about is None:
        centre = None
        changes = _homogeneous(plant, profiles, grid)
    else:
        stack = _homogeneous(plant, np.concatenate([about[None], profiles - about]), grid)
        centre = stack[0]
        changes = stack[1:]

    shapes_by_field = []
    energies = []
    for k, field in enumerate(plant.fields):
        shapes, fractions = _principal_shapes(changes[:, k], basis_frame.roots, field.spread)
        if count:
            kept = _checked_count(plant, count)
        else:
            kept = int(np.searchsorted(fractions.cumsum(), energy)) + 1
        shapes = shapes[:kept]
        energies += fractions[:kept].tolist()
        smooth_count = smooth_modes
        if not smooth_count and not len(shapes):  # a field that never moved still needs a mode
            smooth_count = 1
        if centre is not None and np.abs(centre[k]).sum() > 1e-6 * field.spread:
            shapes = np.vstack([centre[k], shapes])
        if smooth_count:
            shapes = np.vstack([shapes, basis_frame.smooth_shapes[k][:smooth_count]])
        shapes_by_field.append(shapes)
    is_only_pod = len(energies) == sum(len(shapes) for shapes in shapes_by_field)
    return _orthonormal_basis(plant, shapes_by_field, np.array(energies) if is_only_pod else None)
