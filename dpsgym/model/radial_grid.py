"""Orthogonal collocation across a symmetric body, after Villadsen and Stewart.

A symmetric profile is a polynomial in u = (r / R)², and so has no gradient at the centre. In a body
of dimension a,

    Laplacian = (4 u q_uu + 2 a q_u) / R²,    q_r = 2 √u q_u / R.

The nodes are the centre, the roots of a Jacobi polynomial, and the surface. Their quadrature gives
the exact mean of a Laplacian, so whatever crosses the surface is conserved.
"""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from dpsgym._support.arrays import Array


@dataclass(frozen=True, eq=False)
class RadialGrid:
    """The nodes across a body of size 1, from the centre to the surface.

    Attributes:
        radii: r at each node.
        weights: the nodes' shares of a mean. They add up to 1.
        gradient, laplacian: the matrices of those derivatives, with the shape (nodes, nodes).
    """

    radii: Array
    weights: Array
    gradient: Array
    laplacian: Array


def radial_interpolation(radii: Array, new_radii: Array) -> Array:
    """Return the matrix from a symmetric profile's values at `radii` to those at `new_radii`."""
    degree = len(radii) - 1
    at_nodes = legendre.legvander(2 * radii**2 - 1, degree)
    return legendre.legvander(2 * new_radii**2 - 1, degree) @ np.linalg.inv(at_nodes)


@functools.cache
def radial_grid(dimension: int, points: int, weighs_surface: bool) -> RadialGrid:
    """Return the grid on which a field is kept at so many points.

    Args:
        weighs_surface: whether the surface is one of those points, with a share of the volume
            (Lobatto's rule). Otherwise it is one more node, which has no weight (Radau's rule).
    """
    from scipy.special import roots_jacobi  # late, since most plants start without SciPy

    power = dimension / 2 - 1  # The volume between u and u + du is proportional to u**power.
    inner_count = points - 2 if weighs_surface else points - 1
    inner = roots_jacobi(inner_count, int(weighs_surface), power + 1)[0] if inner_count else []
    nodes = np.array([-1.0, *inner, 1.0])  # 2u - 1, on which Legendre's polynomials are defined
    u = (nodes + 1) / 2
    radii = np.sqrt(u)

    degree = len(nodes) - 1
    to_series = np.linalg.inv(legendre.legvander(nodes, degree))
    by_u = legendre.legvander(nodes, degree - 1) @ legendre.legder(to_series, scl=2)

    gauss_nodes, gauss_weights = roots_jacobi(points, 0, power)
    at_gauss_nodes = radial_interpolation(radii[:points], np.sqrt((gauss_nodes + 1) / 2))
    weights = gauss_weights / gauss_weights.sum() @ at_gauss_nodes
    return RadialGrid(
        radii=radii,
        weights=np.pad(weights, (0, len(nodes) - points)),
        gradient=2 * radii[:, None] * by_u,
        laplacian=4 * u[:, None] * (by_u @ by_u) + 2 * dimension * by_u,
    )
