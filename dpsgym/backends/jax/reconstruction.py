"""The values at the faces of finite volumes, by fifth-order WENO-Z reconstruction.

The method is that of Borges, Carmona, Costa and Don. All values here are in half-ranges of their
field. `smooth` is the square of the size under which a difference between cells counts as smooth.
If it reaches `LINEAR`, the limiters are left out altogether.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from dpsgym._support.arrays import Indices
from dpsgym.discretise.volumes import LINEAR


class FaceValues(NamedTuple):
    """The values at one face or at a row of faces, as seen from each side."""

    behind: jax.Array  # from the side of x = 0
    ahead: jax.Array


def extrapolate(cells: jax.Array, smooth: float) -> jax.Array:
    """Return the value at the face before the first cell, from the first four cells.

    The extrapolation is of third order where those cells are smooth, and flat if they hold a jump.
    """
    a = cells[0] - cells[1]
    b = cells[1] - cells[2]
    c = cells[2] - cells[3]
    change = (7 * a - 3 * b) / 8
    if smooth < LINEAR:
        steadiness = a * a + smooth
        roughness = 8 * ((a - b) ** 2 + (b - c) ** 2)
        change *= steadiness / (steadiness + roughness)
    return cells[0] + change


def _ghosts(end: jax.Array, cells: jax.Array, smooth: float) -> jax.Array:
    """Return two ghost cells before an end, the further one first.

    They follow van Albada's limited slope, which is 0 at a jump.
    """
    a = 2 * (cells[0] - end)  # the end lies only half a cell from the first centre
    b = cells[1] - cells[0]
    if smooth < LINEAR:
        slope = (a * (b * b + smooth) + b * (a * a + smooth)) / (a * a + b * b + 2 * smooth)
    else:
        slope = (a + b) / 2
    return end - jnp.array([1.5, 0.5]) * slope


def _weno(q: jax.Array, smooth: float) -> tuple[jax.Array, jax.Array]:
    """Return the values at the left and the right face of each cell, except two at each end.

    Each value is a weighted mean of three parabolas, through the cells to the left, around the
    cell and to the right. A smooth profile has the weights 1 : 6 : 3, and a rough parabola gets
    less.
    """
    # The four differences between five cells, from left to right.
    differences = jnp.diff(q)
    a = differences[:-3]
    b = differences[1:-2]
    c = differences[2:-1]
    d = differences[3:]

    w_left: jax.Array | float = 1.0
    w_middle: jax.Array | float = 1.0
    w_right: jax.Array | float = 1.0
    if smooth < LINEAR:
        # The smoothness indicators β, which are large for a rough parabola.
        beta_left = 13 / 12 * (b - a) ** 2 + (3 * b - a) ** 2 / 4 + smooth
        beta_middle = 13 / 12 * (c - b) ** 2 + (b + c) ** 2 / 4 + smooth
        beta_right = 13 / 12 * (d - c) ** 2 + (3 * c - d) ** 2 / 4 + smooth
        tau = beta_left - beta_right
        w_left = 1 + (tau / beta_left) ** 2
        w_middle = 1 + (tau / beta_middle) ** 2
        w_right = 1 + (tau / beta_right) ** 2

    # Six times the rise to the right face, and six times the fall to the left face.
    rise = w_left * (5 * b - 2 * a) + 6 * w_middle * (b + 2 * c) + 3 * w_right * (4 * c - d)
    rise /= w_left + 6 * w_middle + 3 * w_right
    fall = w_right * (5 * c - 2 * d) + 6 * w_middle * (c + 2 * b) + 3 * w_left * (4 * b - a)
    fall /= w_right + 6 * w_middle + 3 * w_left
    return q[2:-2] - fall / 6, q[2:-2] + rise / 6


def _at_break(left: jax.Array, right: jax.Array, direction: int, smooth: float) -> FaceValues:
    """Return the values at the break between two layers. A moving field takes the upwind one."""
    from_left = extrapolate(left[::-1], smooth)
    from_right = extrapolate(right, smooth)
    if direction > 0:
        return FaceValues(from_left, from_left)
    if direction < 0:
        return FaceValues(from_right, from_right)
    return FaceValues(from_left, from_right)


def reconstruct(q: jax.Array, breaks: Indices, direction: int, smooth: float) -> FaceValues:
    """Return the values at all faces, each with the shape (nodes - 1,).

    Each layer between two breaks is reconstructed as if the plant ended at them, which keeps the
    kinks there.

    Args:
        q: one field's row, which is its value at x = 0, its cells, and its value at x = L.
        breaks: the indices of the faces at which the equations switch.
        direction: the sign of the field's speed, or 0.
    """
    all_cells = q[1:-1]
    bounds = [0, *breaks.tolist(), len(all_cells)]
    layers = [all_cells[first:stop] for first, stop in itertools.pairwise(bounds)]
    edges = [FaceValues(q[0], q[0])]
    for left, right in itertools.pairwise(layers):
        edges.append(_at_break(left, right, direction, smooth))
    edges.append(FaceValues(q[-1], q[-1]))

    behind = [q[:1]]
    ahead = [q[:1]]
    for cells, (left_edge, right_edge) in zip(layers, itertools.pairwise(edges), strict=True):
        left_value = (left_edge.behind + left_edge.ahead) / 2
        right_value = (right_edge.behind + right_edge.ahead) / 2
        left_ghosts = _ghosts(left_value, cells, smooth)
        right_ghosts = _ghosts(right_value, cells[::-1], smooth)[::-1]
        left_faces, right_faces = _weno(jnp.concatenate([left_ghosts, cells, right_ghosts]), smooth)
        behind += [right_faces[:-1], right_edge.behind[None]]
        ahead += [left_faces[1:], right_edge.ahead[None]]
    return FaceValues(jnp.concatenate(behind), jnp.concatenate(ahead))
