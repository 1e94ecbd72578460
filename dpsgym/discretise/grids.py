"""Nodes along the plant, with interpolation, quadrature and differentiation on them."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from dpsgym._support.arrays import Array

LEAST_CELLS = 4


def lagrange(nodes: Array, positions: Array) -> Array:
    """The Lagrange polynomials of `nodes` (columns) at `positions` (rows)."""
    gaps = nodes[:, None] - nodes
    np.fill_diagonal(gaps, 1.0)
    factors = (positions[:, None, None] - nodes) / gaps
    factors[:, range(len(nodes)), range(len(nodes))] = 1.0
    return factors.prod(axis=2)


def lagrange_slopes(nodes: Array, positions: Array) -> Array:
    """The same for their derivatives."""
    gaps = nodes[:, None] - nodes
    np.fill_diagonal(gaps, 1.0)
    weights = gaps.prod(axis=1)
    at_nodes = weights[:, None] / weights / gaps
    at_nodes -= np.diag(at_nodes.sum(axis=1))
    return lagrange(nodes, positions) @ at_nodes


@dataclass(frozen=True)
class Grid:
    """Evenly spaced nodes, both ends included."""

    length: float
    intervals: int

    @property
    def nodes(self) -> Array:
        return self.length * np.linspace(0, 1, self.intervals + 1)

    @property
    def edges(self) -> Array:
        """Of the stretch of the plant that each node stands for."""
        return np.concatenate([[0], (self.nodes[1:] + self.nodes[:-1]) / 2, [self.length]])

    def interpolation(self, positions: ArrayLike) -> Array:
        """The matrix from values at the nodes to values at `positions`."""
        points = np.atleast_1d(np.asarray(positions, float))
        nodes = self.nodes
        width = min(4, len(nodes))  # cubics through the nearest nodes
        cells = points / nodes[1]
        cells = np.where(np.abs(cells - cells.round()) < 1e-9, cells.round(), cells)
        first = np.clip(cells.astype(int) - 1, 0, len(nodes) - width)
        matrix = np.zeros((len(points), len(nodes)))
        weights = lagrange(np.arange(float(width)), cells - first)
        np.put_along_axis(matrix, first[:, None] + np.arange(width), weights, axis=1)
        return matrix

    def slopes(self, positions: ArrayLike) -> Array:
        """The matrix from values at the nodes to slopes at `positions`."""
        return self._local(positions, lagrange_slopes)

    def quadrature(self) -> Array:
        """Gregory's weights for the integral over the plant."""
        ends = [3 / 8, 7 / 6, 23 / 24] if self.intervals >= 5 else [1 / 2]
        weights = np.ones(self.intervals + 1)
        weights[: len(ends)], weights[-len(ends) :] = ends, ends[::-1]
        return weights * self.length / self.intervals

    def differentiation(self) -> Array:
        """The matrix from values to slopes at the nodes."""
        order = 2 if self.intervals > 1 else 1
        return np.gradient(np.eye(self.intervals + 1), self.nodes[1], axis=0, edge_order=order)  # type: ignore[call-overload]

    def _stencil(self, position: float) -> slice:
        """The nodes of the polynomial that stands for a profile near a position."""
        return _nearest(self.nodes, position, 0, self.intervals + 1)

    def _local(self, positions: ArrayLike, weights: Callable[[Array, Array], Array]) -> Array:
        points = np.atleast_1d(np.asarray(positions, float))
        nodes = self.nodes
        matrix = np.zeros((len(points), len(nodes)))
        for row, position in zip(matrix, points, strict=True):
            stencil = self._stencil(position)
            row[stencil] = weights(nodes[stencil], np.array([position]))[0]
        return matrix


@dataclass(frozen=True)
class ChebyshevGrid(Grid):
    """Chebyshev's nodes, on which a profile is one polynomial."""

    @property
    def nodes(self) -> Array:
        return self.length * ((1 - np.cos(np.pi * np.linspace(0, 1, self.intervals + 1))) / 2)

    def interpolation(self, positions: ArrayLike) -> Array:
        return self._terms(positions) @ self._fit()

    def slopes(self, positions: ArrayLike) -> Array:
        return self.interpolation(positions) @ self.differentiation()

    def quadrature(self) -> Array:
        """Clenshaw and Curtis's."""
        moments = np.zeros(self.intervals + 1)
        moments[::2] = 2 / (1 - np.arange(0, self.intervals + 1, 2) ** 2.0)
        return moments @ self._fit() * self.length / 2

    def differentiation(self) -> Array:
        return self._terms(self.nodes)[:, :-1] @ chebyshev.chebder(self._fit(), scl=2 / self.length)

    def series(self, profiles: Array) -> Array:
        """The Chebyshev coefficients of each row."""
        return profiles @ self._fit().T

    def _terms(self, positions: ArrayLike) -> Array:
        return chebyshev.chebvander(
            2 * np.asarray(positions) / self.length - 1, self.intervals
        ).astype(float)

    def _fit(self) -> Array:
        return np.linalg.inv(self._terms(self.nodes)).astype(float)


@dataclass(frozen=True)
class RingGrid(Grid):
    """Evenly spaced nodes round a ring, on which a profile is one Fourier series.

    The last is one spacing short of the far end. Their number is odd, so that each wave has both
    its cosine and its sine.
    """

    @classmethod
    def of(cls, length: float, intervals: int) -> "RingGrid":
        return cls(length, intervals // 2 * 2)

    @property
    def nodes(self) -> Array:
        return np.linspace(0, self.length, self.intervals + 1, endpoint=False)

    @property
    def edges(self) -> Array:
        return (np.arange(self.intervals + 2) - 0.5) * self.nodes[1]

    @property
    def wavenumbers(self) -> Array:
        """Of the terms of `np.fft.rfft`."""
        return np.arange(self.intervals // 2 + 1, dtype=float) * (2 * np.pi / self.length)

    def _sums(self, positions: ArrayLike, order: int) -> Array:
        phases = np.exp(-1j * np.outer(np.asarray(positions, float), self.wavenumbers))
        return np.fft.irfft(phases * (-1j * self.wavenumbers) ** order, self.intervals + 1)

    def interpolation(self, positions: ArrayLike) -> Array:
        return self._sums(positions, 0)

    def slopes(self, positions: ArrayLike) -> Array:
        return self._sums(positions, 1)

    def quadrature(self) -> Array:
        return np.full(self.intervals + 1, self.nodes[1])

    def differentiation(self) -> Array:
        return self.slopes(self.nodes)

    def long_waves(self, values: Array) -> Array:
        """What the nodes can hold of a function, given at the middles of many equal parts."""
        count = self.intervals + 1
        waves = self.wavenumbers
        shift = np.exp(-0.5j * waves * self.length / len(values))
        return np.fft.irfft(np.fft.rfft(values)[: len(waves)] * shift, count) * count / len(values)


@dataclass(frozen=True)
class CellGrid(Grid):
    """Nodes at both ends, and at the centres of `intervals - 1` cells between them.

    A face lies on each of the `breaks`, and the cells between two of those grow at a steady rate,
    by `stretch` over the whole length.
    """

    breaks: tuple[float, ...] = ()
    stretch: float = 1.0

    @functools.cached_property
    def faces(self) -> Array:
        places = np.array([0, *self.breaks, self.length])
        cells = self.intervals - 1
        growth = np.log(self.stretch) or 1e-30
        # In a coordinate from 0 to 1 that makes the cells equal.
        marks = np.log1p(np.expm1(growth) * places / self.length) / growth
        # Each layer has a few cells, however thin, and a share of the rest.
        least = min(LEAST_CELLS, cells // (len(marks) - 1))
        shares = np.maximum(np.diff(marks) * cells - least, 1e-9).cumsum()
        spare = np.round(shares / shares[-1] * (cells - least * len(shares))).astype(int)
        firsts = np.append(0, spare) + least * np.arange(len(marks))
        faces = np.expm1(growth * np.interp(np.arange(cells + 1), firsts, marks))
        faces *= self.length / np.expm1(growth)
        faces[firsts] = places
        return faces

    @functools.cached_property
    def _nodes(self) -> Array:
        return np.concatenate([[0], (self.faces[1:] + self.faces[:-1]) / 2, [self.length]])

    @property
    def nodes(self) -> Array:
        return self._nodes.copy()

    @property
    def edges(self) -> Array:
        return np.concatenate([[0], self.faces, [self.length]])

    def _stencil(self, position: float) -> slice:
        """It keeps to one side of a break, where the profile has a kink."""
        firsts = [0, *np.searchsorted(self._nodes, self.breaks).tolist(), self.intervals + 1]
        layer = int(np.searchsorted(self.breaks, position))
        width = 3 if position in (0.0, self.length) else 4
        return _nearest(self._nodes, position, firsts[layer], firsts[layer + 1], width)

    def interpolation(self, positions: ArrayLike) -> Array:
        return self._local(positions, lagrange)

    def quadrature(self) -> Array:
        """The cells' widths. The ends get a trace, so that a limit broken only there is seen."""
        return np.maximum(np.diff(self.edges), 1e-14 * self.length)

    def differentiation(self) -> Array:
        return self.slopes(self._nodes)


def _nearest(nodes: Array, position: float, first: int, stop: int, width: int = 4) -> slice:
    start = max(min(int(np.searchsorted(nodes, position)) - width // 2, stop - width), first)
    return slice(start, min(start + width, stop))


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
