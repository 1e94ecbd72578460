"""Nodes along the plant, with interpolation, quadrature and differentiation on them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from dpsgym.arrays import Array


def lagrange(nodes: Array, positions: Array) -> Array:
    """The Lagrange polynomials of `nodes` (columns) at `positions` (rows)."""
    gaps = nodes[:, None] - nodes
    np.fill_diagonal(gaps, 1.0)
    factors = (positions[:, None, None] - nodes) / gaps
    factors[:, range(len(nodes)), range(len(nodes))] = 1.0
    return factors.prod(axis=2)


@dataclass(frozen=True)
class Grid:
    """Evenly spaced nodes, or Chebyshev's if `spectral`."""

    length: float
    intervals: int
    spectral: bool = False

    @property
    def nodes(self) -> Array:
        fraction = np.linspace(0, 1, self.intervals + 1)
        return self.length * ((1 - np.cos(np.pi * fraction)) / 2 if self.spectral else fraction)

    def interpolation(self, positions: ArrayLike) -> Array:
        """The matrix from values at the nodes to values at `positions`."""
        points, nodes = np.atleast_1d(np.asarray(positions, float)), self.nodes
        if self.spectral:
            return chebyshev.chebvander(2 * points / self.length - 1, self.intervals) @ self._fit()
        width = min(4, len(nodes))  # cubics through the nearest nodes
        cells = points / nodes[1]
        cells = np.where(np.abs(cells - cells.round()) < 1e-9, cells.round(), cells)
        first = np.clip(cells.astype(int) - 1, 0, len(nodes) - width)
        matrix = np.zeros((len(points), len(nodes)))
        weights = lagrange(np.arange(float(width)), cells - first)
        np.put_along_axis(matrix, first[:, None] + np.arange(width), weights, axis=1)
        return matrix

    def quadrature(self) -> Array:
        """Weights for the integral over the plant: Clenshaw and Curtis's, or Gregory's."""
        if self.spectral:
            moments = np.zeros(self.intervals + 1)
            moments[::2] = 2 / (1 - np.arange(0, self.intervals + 1, 2) ** 2.0)
            return moments @ self._fit() * self.length / 2
        ends = [3 / 8, 7 / 6, 23 / 24] if self.intervals >= 5 else [1 / 2]
        weights = np.ones(self.intervals + 1)
        weights[: len(ends)], weights[-len(ends) :] = ends, ends[::-1]
        return weights * self.length / self.intervals

    def differentiation(self) -> Array:
        """The matrix from values to slopes at the nodes."""
        if not self.spectral:
            identity = np.eye(self.intervals + 1)
            order = 2 if self.intervals > 1 else 1
            return np.gradient(identity, self.nodes[1], axis=0, edge_order=order)  # type: ignore[call-overload]
        basis = chebyshev.chebvander(2 * self.nodes / self.length - 1, self.intervals - 1)
        return basis @ chebyshev.chebder(self._fit(), scl=2 / self.length)

    def _fit(self) -> Array:
        terms = chebyshev.chebvander(2 * self.nodes / self.length - 1, self.intervals)
        return np.linalg.inv(terms).astype(float)


def reading_matrix(points: Sequence[tuple[int, float]], fields: int, grid: Grid) -> Array:
    """Weights of shape (sensors, fields, nodes) that read point sensors off a grid."""
    matrix = np.zeros((len(points), fields, grid.intervals + 1))
    if points:
        which, positions = zip(*points, strict=True)
        matrix[range(len(matrix)), which] = grid.interpolation(positions)
    return matrix


def grid_change(source: Grid, target: Grid) -> Array:
    """The matrix that takes rows of values on one grid to rows on another."""
    return source.interpolation(target.nodes).T.copy()
