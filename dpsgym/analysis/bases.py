"""A few modes that stand for a plant's profiles: eigenmodes, or POD of snapshots."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from dpsgym._support import checks
from dpsgym._support.arrays import Array
from dpsgym.analysis.collocation import Collocation
from dpsgym.analysis.shapes import DEGREE, frame
from dpsgym.discretise.grids import Grid, reading_matrix
from dpsgym.discretise.schemes import default_grid
from dpsgym.model import Plant


@functools.lru_cache(maxsize=16)
def _quadrature(grid: Grid) -> Array:
    return grid.quadrature()


@dataclass(frozen=True, eq=False)
class Basis:
    """Orthonormal `modes` of shape (modes, fields, nodes) on a Chebyshev `grid`.

    Each lies in one field and, if that diffuses, meets its conditions with their right sides at 0.
    After POD, `energies` has each mode's fraction of its field's snapshots.
    """

    grid: Grid
    modes: Array
    energies: Array | None = None

    def __len__(self) -> int:
        return len(self.modes)

    @functools.cached_property
    def weighted(self) -> Array:
        return self.modes * _quadrature(self.grid)

    def project(self, profiles: Array) -> Array:
        """The modes' coefficients in profiles of shape (..., fields, nodes)."""
        return np.einsum("mfn,...fn->...m", self.weighted, profiles)

    def static_observer(self, points: Sequence[tuple[int, float]]) -> Array:
        """The least-squares matrix from readings at (field, position) points to coefficients."""
        read = reading_matrix(points, self.modes.shape[1], self.grid)
        seen = np.einsum("sfn,mfn->sm", read, self.modes)
        rank = np.linalg.matrix_rank(seen, tol=1e-8) if len(points) else 0
        if rank < len(self):
            raise ValueError(
                f"Too few sensors: these {len(points)} tell only {rank} of the {len(self)} modes "
                "apart. Add sensors, move them off the modes' zeros, or ask for fewer modes."
            )
        return np.linalg.pinv(seen)


def _assemble(plant: Plant, by_field: Sequence[Array], energies: Array | None = None) -> Basis:
    common = frame(plant)
    modes = []
    for field, shapes in enumerate(by_field):
        orthonormal, triangle = np.linalg.qr((shapes * common.roots).T)
        orthonormal = orthonormal[:, np.abs(np.diag(triangle)) > 1e-9 * np.abs(triangle).max()]
        placed = np.zeros((orthonormal.shape[1], len(by_field), len(common.roots)))
        placed[:, field] = orthonormal.T / common.roots
        modes.append(placed * np.where(placed.sum(axis=(1, 2), keepdims=True) < 0, -1, 1))
    return Basis(common.grid, np.concatenate(modes), energies)


def _check_count(plant: Plant, count: object) -> int:
    return checks.whole("The modes a field", count, 1, min(DEGREE, frame(plant).grid.intervals) - 2)


def eigenmodes(plant: Plant, count: int) -> Basis:
    """For each field, the `count` slowest modes of its transport and diffusion, orthonormalised.

    Pure transport has no eigenmodes, so such a field gets Legendre's polynomials.
    """
    common = frame(plant)
    count = _check_count(plant, count)
    by_field: list[Array] = []
    model = Collocation(plant, common.grid.intervals)
    speeds, diffusivities = model.coefficients(model.typical(), plant.values())
    for field, term in enumerate(plant.terms):
        if not term.diffuses:
            by_field.append(
                legendre.legvander(2 * common.grid.nodes / plant.length - 1, count - 1).T.astype(
                    float
                )
            )
            continue
        operator = diffusivities[field, :, None] * (common.slopes @ common.slopes)
        operator -= speeds[field, :, None] * common.slopes
        rows = common.conditions[[c.field == field for c in plant.conditions], field]
        expand = np.eye(len(operator))[:, 1:-1]
        expand[[0, -1]] = -np.linalg.solve(rows[:, [0, -1]], rows[:, 1:-1])
        rates, vectors = np.linalg.eig(operator[1:-1] @ expand)
        real = np.where(rates.imag < 0, vectors.imag, vectors.real)
        by_field.append((expand @ real[:, np.argsort(-rates.real, kind="stable")[:count]]).T)
    return _assemble(plant, by_field)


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
    """Proper orthogonal decomposition, field by field.

    Args:
        snapshots: profiles of shape (snapshots, fields, nodes) on `grid`, by default the solver's.
        energy: each field gets the fewest modes that hold this fraction of its snapshots.
        count: a number of modes for each field, in place of `energy`.
        about: profiles, such as a steady state, that the snapshots are taken as changes from.
            They become each field's first mode.
        smooth_modes: smooth shapes to add to each field, for what the snapshots have not shown.
    """
    common = frame(plant)
    grid = grid or default_grid(plant)
    profiles = np.asarray(snapshots, float)
    shape = (len(plant.fields), grid.intervals + 1)
    if profiles.shape[1:] != shape or not len(profiles) or not np.isfinite(profiles).all():
        raise ValueError(f"snapshots must be finite, each of shape {shape}, not {profiles.shape}.")
    checks.number("energy", energy, 0, 1)
    if about is not None:
        profiles = np.concatenate([about[None], profiles - about])
    if grid != common.grid:
        profiles = profiles @ grid.interpolation(common.grid.nodes).T
    # What the boundaries feed in is carried by the liftings, so the modes must not hold it.
    boundary = np.einsum("cfn,sfn->sc", common.conditions, profiles)
    profiles = profiles - np.einsum("sc,cfn->sfn", boundary, common.liftings)
    (centres, profiles) = np.split(profiles, [int(about is not None)])
    by_field = []
    energies = []
    for field in range(len(plant.fields)):
        _, sizes, rows = np.linalg.svd(profiles[:, field] * common.roots, full_matrices=False)
        rank = int((sizes > max(1e-8 * sizes[0], 1e-9 * plant.fields[field].spread)).sum())
        fractions = sizes[:rank] ** 2 / (sizes**2).sum() if rank else np.empty(0)
        wanted = (
            _check_count(plant, count) if count else np.searchsorted(fractions.cumsum(), energy) + 1
        )
        shapes = rows[: min(wanted, rank)] / common.roots
        extra = smooth_modes or int(not rank)
        energies += fractions[: len(shapes)].tolist()
        if np.abs(centres[:, field]).sum() > 1e-6 * plant.fields[field].spread:
            shapes = np.vstack([centres[:, field], shapes])
        if extra:
            shapes = np.vstack([shapes, common.smooth_shapes[field][:extra]])
        by_field.append(shapes)
    only_pod = len(energies) == sum(map(len, by_field))
    return _assemble(plant, by_field, np.array(energies) if only_pod else None)
