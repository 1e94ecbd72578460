"""Nodes along the plant, with interpolation, quadrature and differentiation on them.

Every grid has `intervals + 1` nodes. A profile is a row of values at the nodes.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from dpsgym._support.arrays import Array

CUBIC_WIDTH = 4  # nodes that a cubic passes through
LEAST_CELLS = 4  # in a layer of finite volumes, which is what their reconstruction needs


def midpoints(length: float, count: int) -> Array:
    """Return the middles of `count` equal parts of [0, length]."""
    return length * (np.arange(count) + 0.5) / count


def _differences(nodes: Array) -> Array:
    """Return the matrix of  x_j - x_m,  with 1 on the diagonal so that it can be divided by."""
    differences = nodes[:, None] - nodes
    np.fill_diagonal(differences, 1.0)
    return differences


def lagrange(nodes: Array, positions: Array) -> Array:
    """Return the Lagrange polynomials of `nodes` at `positions`, shaped (positions, nodes).

    They are  l_j(x) = Π (x - x_m) / (x_j - x_m),  over all m but j.
    """
    factors = (positions[:, None, None] - nodes) / _differences(nodes)
    diagonal = range(len(nodes))
    factors[:, diagonal, diagonal] = 1.0
    return factors.prod(axis=2)


def lagrange_derivatives(nodes: Array, positions: Array) -> Array:
    """Return the derivatives of the Lagrange polynomials, with the shape (positions, nodes).

    At another node,  l_j'(x_i) = w_i / (w_j (x_i - x_j)),  where  w_j = Π (x_j - x_m).  The
    derivatives at each node sum to 0, and they are interpolated between the nodes.
    """
    differences = _differences(nodes)
    products = differences.prod(axis=1)
    at_nodes = products[:, None] / products / differences
    at_nodes -= np.diag(at_nodes.sum(axis=1))
    return lagrange(nodes, positions) @ at_nodes


def _nearest_nodes(
    nodes: Array, position: float, first: int, stop: int, width: int = CUBIC_WIDTH
) -> slice:
    """Return up to `width` neighbouring nodes about a position, out of `nodes[first:stop]`."""
    centred_start = int(np.searchsorted(nodes, position)) - width // 2
    start = max(min(centred_start, stop - width), first)
    return slice(start, min(start + width, stop))


@dataclass(frozen=True)
class Grid:
    """Evenly spaced nodes, both ends included. A profile is a cubic through the nearest nodes."""

    length: float
    intervals: int

    @property
    def nodes(self) -> Array:
        """The positions of the nodes, in rising order."""
        return self.length * np.linspace(0, 1, self.intervals + 1)

    @property
    def edges(self) -> Array:
        """The ends of the part of the plant that each node stands for, shaped (nodes + 1,)."""
        return np.concatenate([[0], (self.nodes[1:] + self.nodes[:-1]) / 2, [self.length]])

    def interpolation(self, positions: ArrayLike) -> Array:
        """Return the matrix from a profile to its values, with the shape (positions, nodes)."""
        points = np.atleast_1d(np.asarray(positions, float))
        nodes = self.nodes
        width = min(CUBIC_WIDTH, len(nodes))
        # Count in spacings, and let a point within rounding of a node read that node alone.
        offsets = points / nodes[1]
        offsets = np.where(np.abs(offsets - offsets.round()) < 1e-9, offsets.round(), offsets)
        first_nodes = np.clip(offsets.astype(int) - 1, 0, len(nodes) - width)
        weights = lagrange(np.arange(float(width)), offsets - first_nodes)
        matrix = np.zeros((len(points), len(nodes)))
        np.put_along_axis(matrix, first_nodes[:, None] + np.arange(width), weights, axis=1)
        return matrix

    def gradient_weights(self, positions: ArrayLike) -> Array:
        """Return the matrix from a profile to its gradients, with the shape (positions, nodes)."""
        return self._stencil_matrix(positions, lagrange_derivatives)

    def quadrature(self) -> Array:
        """Return each node's weight in the integral over the plant.

        This is Gregory's rule,  Δx (3/8, 7/6, 23/24, 1, ..., 1, 23/24, 7/6, 3/8),  or the
        trapezoidal rule if there are too few nodes for that.
        """
        end_weights = [3 / 8, 7 / 6, 23 / 24] if self.intervals >= 5 else [1 / 2]
        weights = np.ones(self.intervals + 1)
        weights[: len(end_weights)] = end_weights
        weights[-len(end_weights) :] = end_weights[::-1]
        return weights * self.length / self.intervals

    def differentiation(self) -> Array:
        """Return the matrix from a profile to its gradient at the nodes, shaped (nodes, nodes).

        It has the central differences  (q[n+1] - q[n-1]) / 2Δx,  and one-sided ones at the ends.
        """
        order = 2 if self.intervals > 1 else 1
        identity = np.eye(self.intervals + 1)
        return np.gradient(identity, self.nodes[1], axis=0, edge_order=order)  # type: ignore[call-overload]

    def _stencil(self, position: float) -> slice:
        """Return the nodes of the polynomial that stands for a profile near a position."""
        return _nearest_nodes(self.nodes, position, 0, self.intervals + 1)

    def _stencil_matrix(
        self, positions: ArrayLike, weights_of: Callable[[Array, Array], Array]
    ) -> Array:
        """Return a row for each position, with `weights_of(nodes, positions)` on its stencil."""
        points = np.atleast_1d(np.asarray(positions, float))
        nodes = self.nodes
        matrix = np.zeros((len(points), len(nodes)))
        for row, position in zip(matrix, points, strict=True):
            stencil = self._stencil(position)
            row[stencil] = weights_of(nodes[stencil], np.array([position]))[0]
        return matrix


@dataclass(frozen=True)
class ChebyshevGrid(Grid):
    """Chebyshev's nodes, on which a profile is one polynomial,  Σ c_k T_k(2x/L - 1)."""

    @property
    def nodes(self) -> Array:
        """The positions  L (1 - cos(π n / intervals)) / 2."""
        return self.length * ((1 - np.cos(np.pi * np.linspace(0, 1, self.intervals + 1))) / 2)

    def interpolation(self, positions: ArrayLike) -> Array:
        """Return the matrix that evaluates a profile's polynomial at `positions`."""
        return self._polynomials(positions) @ self._to_coefficients()

    def gradient_weights(self, positions: ArrayLike) -> Array:
        """Return the matrix that evaluates the polynomial's derivative at `positions`."""
        return self.interpolation(positions) @ self.differentiation()

    def quadrature(self) -> Array:
        """Return Clenshaw and Curtis's weights.

        Over [-1, 1], the integral of T_k is  2 / (1 - k²)  for even k, and 0 for odd k.
        """
        integrals = np.zeros(self.intervals + 1)
        integrals[::2] = 2 / (1 - np.arange(0, self.intervals + 1, 2) ** 2.0)
        return integrals @ self._to_coefficients() * self.length / 2

    def differentiation(self) -> Array:
        """Return the matrix that evaluates the polynomial's derivative at the nodes."""
        to_derivative = chebyshev.chebder(self._to_coefficients(), scl=2 / self.length)
        return self._polynomials(self.nodes)[:, :-1] @ to_derivative

    def series(self, profiles: Array) -> Array:
        """Return the Chebyshev coefficients c_k of each profile."""
        return profiles @ self._to_coefficients().T

    def _polynomials(self, positions: ArrayLike) -> Array:
        """Return each T_k at `positions`, with the shape (positions, degrees)."""
        scaled = 2 * np.asarray(positions) / self.length - 1
        return chebyshev.chebvander(scaled, self.intervals).astype(float)

    def _to_coefficients(self) -> Array:
        """Return the matrix from a profile to its Chebyshev coefficients."""
        return np.linalg.inv(self._polynomials(self.nodes)).astype(float)


@dataclass(frozen=True)
class PeriodicGrid(Grid):
    """Evenly spaced nodes on a periodic domain, on which a profile is one Fourier series.

    The last node is one spacing short of the far end. The number of nodes is odd, so that each
    wave has both its cosine and its sine.
    """

    @classmethod
    def of(cls, length: float, intervals: int) -> "PeriodicGrid":
        """Return the grid with `intervals` rounded down to an even number."""
        return cls(length, intervals // 2 * 2)

    @property
    def nodes(self) -> Array:
        """The positions of the nodes, from 0 to one spacing short of the length."""
        return np.linspace(0, self.length, self.intervals + 1, endpoint=False)

    @property
    def edges(self) -> Array:
        """The points half a spacing to each side of the nodes. The first is negative."""
        return (np.arange(self.intervals + 2) - 0.5) * self.nodes[1]

    @property
    def wavenumbers(self) -> Array:
        """The wavenumbers  2π n / L  of the terms of `np.fft.rfft`."""
        return np.arange(self.intervals // 2 + 1, dtype=float) * (2 * np.pi / self.length)

    def interpolation(self, positions: ArrayLike) -> Array:
        """Return the matrix that sums a profile's Fourier series at `positions`."""
        return self._series_matrix(positions, 0)

    def gradient_weights(self, positions: ArrayLike) -> Array:
        """Return the matrix that sums the series' derivative at `positions`."""
        return self._series_matrix(positions, 1)

    def quadrature(self) -> Array:
        """Return equal weights, which are exact for every wave that the grid holds."""
        return np.full(self.intervals + 1, self.nodes[1])

    def differentiation(self) -> Array:
        """Return the matrix that sums the series' derivative at the nodes."""
        return self.gradient_weights(self.nodes)

    def long_waves(self, values: Array) -> Array:
        """Return the profile made of those waves of a function that the nodes can hold.

        `values` gives the function at the middles of many equal parts of the domain.
        """
        node_count = self.intervals + 1
        wavenumbers = self.wavenumbers
        half_part_shift = np.exp(-0.5j * wavenumbers * self.length / len(values))
        spectrum = np.fft.rfft(values)[: len(wavenumbers)] * half_part_shift
        return np.fft.irfft(spectrum, node_count) * node_count / len(values)

    def _series_matrix(self, positions: ArrayLike, order: int) -> Array:
        """Return the matrix from a profile to its derivative of this order at `positions`."""
        phases = np.exp(-1j * np.outer(np.asarray(positions, float), self.wavenumbers))
        return np.fft.irfft(phases * (-1j * self.wavenumbers) ** order, self.intervals + 1)


@dataclass(frozen=True)
class CellGrid(Grid):
    """Nodes at both ends, and at the centres of `intervals - 1` cells between them.

    Attributes:
        breaks: positions that each lie on a face, and so divide the plant into layers.
        stretch: the factor by which the cells grow over the whole length. Within a layer they grow
            at a steady rate.
    """

    breaks: tuple[float, ...] = ()
    stretch: float = 1.0

    @functools.cached_property
    def faces(self) -> Array:
        """The positions of the cells' faces, both ends included.

        Within a layer they are evenly spaced in the coordinate s, which runs from 0 to 1:

            x = L (exp(g s) - 1) / (exp(g) - 1),  with  g = log(stretch).
        """
        layer_ends = np.array([0, *self.breaks, self.length])
        layer_count = len(layer_ends) - 1
        cell_count = self.intervals - 1
        growth = np.log(self.stretch) or 1e-30  # a tiny g gives the limit x = L s
        layer_ends_in_s = np.log1p(np.expm1(growth) * layer_ends / self.length) / growth

        # Each layer has a few cells, however thin it is, and a share of the spare ones.
        least = min(LEAST_CELLS, cell_count // layer_count)
        spare_count = cell_count - least * layer_count
        shares = np.maximum(np.diff(layer_ends_in_s) * cell_count - least, 1e-9).cumsum()
        spare_so_far = np.round(shares / shares[-1] * spare_count).astype(int)
        end_faces = np.append(0, spare_so_far) + least * np.arange(layer_count + 1)

        faces_in_s = np.interp(np.arange(cell_count + 1), end_faces, layer_ends_in_s)
        faces = np.expm1(growth * faces_in_s)
        faces *= self.length / np.expm1(growth)
        faces[end_faces] = layer_ends  # free of rounding errors
        return faces

    @functools.cached_property
    def _nodes(self) -> Array:
        return np.concatenate([[0], (self.faces[1:] + self.faces[:-1]) / 2, [self.length]])

    @property
    def nodes(self) -> Array:
        """The positions of the two ends, with the cells' centres between them."""
        return self._nodes.copy()

    @property
    def edges(self) -> Array:
        """The faces, with each end repeated since its node stands for no volume."""
        return np.concatenate([[0], self.faces, [self.length]])

    def interpolation(self, positions: ArrayLike) -> Array:
        """Return the matrix that interpolates through the nearest nodes of the same layer."""
        return self._stencil_matrix(positions, lagrange)

    def quadrature(self) -> Array:
        """Return the cells' widths.

        The ends get a trace of weight, so that a limit that is broken only there is seen.
        """
        return np.maximum(np.diff(self.edges), 1e-14 * self.length)

    def differentiation(self) -> Array:
        """Return the matrix that differentiates through the nearest nodes of the same layer."""
        return self.gradient_weights(self._nodes)

    def _stencil(self, position: float) -> slice:
        """Return the nearest nodes within one layer, since a profile has a kink at a break."""
        layer_starts = [0, *np.searchsorted(self._nodes, self.breaks).tolist(), self.intervals + 1]
        layer = int(np.searchsorted(self.breaks, position))
        # At an end it is the parabola that the finite volumes' boundary conditions use.
        width = 3 if position in (0.0, self.length) else CUBIC_WIDTH
        first = layer_starts[layer]
        stop = layer_starts[layer + 1]
        return _nearest_nodes(self._nodes, position, first, stop, width)


def reading_matrix(points: Sequence[tuple[int, float]], fields: int, grid: Grid) -> Array:
    """Return the weights that read sensors off a grid, with the shape (sensors, fields, nodes).

    Each of the `points` is the index of a sensor's field, and its position.
    """
    matrix = np.zeros((len(points), fields, grid.intervals + 1))
    if points:
        sensor_fields, positions = zip(*points, strict=True)
        matrix[range(len(points)), sensor_fields] = grid.interpolation(positions)
    return matrix


def grid_change(source: Grid, target: Grid) -> Array:
    """Return the matrix M for which `profiles @ M` moves profiles from `source` to `target`."""
    return source.interpolation(target.nodes).T.copy()
