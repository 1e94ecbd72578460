"""The values at the faces of finite volumes, in half-ranges. `smooth` is in their squares."""

import itertools

import jax
import jax.numpy as jnp

from dpsgym._support.arrays import Indices
from dpsgym.discretise.volumes import LINEAR


def extrapolated(cells: jax.Array, smooth: float) -> jax.Array:
    """To the face before the first cell: of third order, or flat if a jump is near."""
    a, b, c = (cells[k] - cells[k + 1] for k in range(3))
    trust = (a * a + smooth) / (a * a + smooth + 8 * ((a - b) ** 2 + (b - c) ** 2))
    return cells[0] + (7 * a - 3 * b) / 8 * (trust if smooth < LINEAR else 1.0)


def _ghosts(end: jax.Array, cells: jax.Array, smooth: float) -> jax.Array:
    """Two cells before an end, the further one first. Van Albada's slope is 0 at a jump."""
    a = 2 * (cells[0] - end)
    b = cells[1] - cells[0]
    limited = (a * (b * b + smooth) + b * (a * a + smooth)) / (a * a + b * b + 2 * smooth)
    return end - jnp.array([1.5, 0.5]) * (limited if smooth < LINEAR else (a + b) / 2)


def _weno(q: jax.Array, smooth: float) -> tuple[jax.Array, jax.Array]:
    """WENO-Z's values at the left and the right face of each cell but two at each end."""
    steps = jnp.diff(q)
    a = steps[:-3]
    b = steps[1:-2]
    c = steps[2:-1]
    d = steps[3:]
    # How rough the parabolas through the cells to the left, about it and to the right are.
    left = 13 / 12 * (b - a) ** 2 + (3 * b - a) ** 2 / 4 + smooth
    middle = 13 / 12 * (c - b) ** 2 + (b + c) ** 2 / 4 + smooth
    right = 13 / 12 * (d - c) ** 2 + (3 * c - d) ** 2 / 4 + smooth
    u, v, w = (
        1 + ((left - right) / r) ** 2 if smooth < LINEAR else 1.0 for r in (left, middle, right)
    )
    rise = (u * (5 * b - 2 * a) + 6 * v * (b + 2 * c) + 3 * w * (4 * c - d)) / (u + 6 * v + 3 * w)
    fall = (w * (5 * c - 2 * d) + 6 * v * (c + 2 * b) + 3 * u * (4 * b - a)) / (w + 6 * v + 3 * u)
    return q[2:-2] - fall / 6, q[2:-2] + rise / 6


def faces(
    q: jax.Array, breaks: Indices, direction: int, smooth: float
) -> tuple[jax.Array, jax.Array]:
    """Each face's value as seen from behind and from ahead, from a row with its ends.

    The layers between `breaks` are reconstructed as if the plant ended there, to keep the kinks.
    """
    marks = [0, *breaks.tolist(), len(q) - 2]
    layers = [q[1:-1][first:stop] for first, stop in itertools.pairwise(marks)]
    edges = [(q[0], q[0])]
    for before, after in itertools.pairwise(layers):
        both = extrapolated(before[::-1], smooth), extrapolated(after, smooth)
        edges.append((both[direction < 0],) * 2 if direction else both)
    edges.append((q[-1], q[-1]))
    behind = [q[:1]]
    ahead = [q[:1]]
    for cells, (first, last) in zip(layers, itertools.pairwise(edges), strict=True):
        before = _ghosts((first[0] + first[1]) / 2, cells, smooth)
        after = _ghosts((last[0] + last[1]) / 2, cells[::-1], smooth)[::-1]
        at_left, at_right = _weno(jnp.concatenate([before, cells, after]), smooth)
        behind += [at_right[:-1], last[0][None]]
        ahead += [at_left[1:], last[1][None]]
    return jnp.concatenate(behind), jnp.concatenate(ahead)
