"""The values at the faces of finite volumes, from the values in the cells.

The method is fifth-order WENO-Z (Borges, Carmona, Costa and Don). Each face gets two values: one
from the cell behind it, and one from the cell ahead of it.

Throughout, `smooth` is the square of the size under which a difference between cells counts as
smooth, and `inward` is the direction from an end into the cells, as +1 or -1.
"""

from dpsgym.backends.numba.native.algebra import copy
from dpsgym.backends.numba.native.jit import inlined, inner
from dpsgym.backends.numba.native.lanes import WIDTH, load, store
from dpsgym.backends.numba.native.pointers import Pointer, at
from dpsgym.backends.numba.volumes.layout import Volumes, row_of
from dpsgym.discretise.volumes import AHEAD, BEHIND, VALUE


@inlined
def extrapolate(cell: Pointer, inward: int, smooth: float) -> float:
    """Return the value at the outer face of a cell, from that cell and the next three.

    The extrapolation is of third order where those cells are smooth, and flat if they hold a jump.
    """
    a = cell[0] - cell[inward]
    b = cell[inward] - cell[2 * inward]
    c = cell[2 * inward] - cell[3 * inward]
    steadiness = a * a + smooth
    roughness = 8 * ((a - b) ** 2 + (b - c) ** 2)
    return cell[0] + (7 * a - 3 * b) / 8 * steadiness / (steadiness + roughness)


@inlined
def _add_ghosts(end: Pointer, inward: int, smooth: float) -> None:
    """Write two ghost cells past an end: one in place of the end's value, and one beyond it.

    They follow van Albada's limited slope, which is 0 at a jump.
    """
    a = 2 * (end[inward] - end[0])  # the end lies only half a cell from the first centre
    b = end[2 * inward] - end[inward]
    slope = (a * (b * b + smooth) + b * (a * a + smooth)) / (a * a + b * b + 2 * smooth)
    end[-inward] = end[0] - 1.5 * slope
    end[0] -= 0.5 * slope


@inner
def _weno(q: Pointer, cells: int, smooth: float, behind: Pointer, ahead: Pointer) -> None:
    """Write each cell's value at its right face to behind[n], and at its left to ahead[n - 1].

    Each value is a weighted mean of three parabolas, through the cells to the left, around the
    cell and to the right. A smooth profile has the weights 1 : 6 : 3, and a rough parabola gets
    less. The fractions are brought to common denominators, since division is slow.
    """
    for n in range(0, cells, WIDTH):
        here = load(q, n)
        left = load(q, n - 1)
        right = load(q, n + 1)
        # The four differences between five cells, from left to right.
        a = left - load(q, n - 2)
        b = here - left
        c = right - here
        d = load(q, n + 2) - right

        # The smoothness indicators β, which are large for a rough parabola.
        beta_left = 13 / 12 * (b - a) * (b - a) + 0.25 * (3 * b - a) * (3 * b - a) + smooth
        beta_middle = 13 / 12 * (c - b) * (c - b) + 0.25 * (b + c) * (b + c) + smooth
        beta_right = 13 / 12 * (d - c) * (d - c) + 0.25 * (3 * c - d) * (3 * c - d) + smooth

        # Each weight is scaled by 1 + (τ / β)², where τ = β_left - β_right.
        scale = (beta_left - beta_right) / (beta_left * beta_middle * beta_right)
        ratio_left = scale * beta_middle * beta_right
        ratio_middle = scale * beta_left * beta_right
        ratio_right = scale * beta_left * beta_middle
        w_left = 1.0 + ratio_left * ratio_left
        w_middle = 6.0 + 6.0 * ratio_middle * ratio_middle
        w_right = 1.0 + ratio_right * ratio_right

        # The rise to the right face and the fall to the left face, before they are normalised.
        rise = w_left * (5 * b - 2 * a) + w_middle * (b + 2 * c) + 3 * w_right * (4 * c - d)
        fall = w_right * (5 * c - 2 * d) + w_middle * (c + 2 * b) + 3 * w_left * (4 * b - a)
        rise_weight = w_left + w_middle + 3 * w_right
        fall_weight = w_right + w_middle + 3 * w_left
        normaliser = (1 / 6) / (rise_weight * fall_weight)
        store(behind, n, here + rise * fall_weight * normaliser)
        store(ahead, n - 1, here - fall * rise_weight * normaliser)


@inner
def _reconstruct_break(
    scheme: Volumes, work: Pointer, field: int, face: int, smooth: float
) -> None:
    """Reconstruct each side of a break as if the plant ended there, which keeps the kink."""
    # These pointers count from the break, which lies between q[0] and q[1].
    q = at(row_of(scheme, work, VALUE, field), face)
    behind = at(row_of(scheme, work, BEHIND, field), face)
    ahead = at(row_of(scheme, work, AHEAD, field), face)

    # The value at the break is the upwind side's, or the mean for a field without a direction.
    direction = scheme.directions[field]
    from_left = extrapolate(q, -1, smooth)
    from_right = extrapolate(at(q, 1), 1, smooth)
    at_break = 0.5 * ((1 + direction) * from_left + (1 - direction) * from_right)
    if direction == 0:
        behind[0] = from_left
        ahead[0] = from_right
    else:
        behind[0] = ahead[0] = at_break

    # The patch holds four cells (0 to 3), their two ghosts, two more ghosts, and four cells (8 on).
    patch = at(work, scheme.patch)
    for k in range(4):
        patch[k] = q[k - 3]
        patch[8 + k] = q[k + 1]
    patch[4] = patch[7] = at_break
    _add_ghosts(at(patch, 4), -1, smooth)
    _add_ghosts(at(patch, 7), 1, smooth)

    # Reconstruct its cells 2 to 9, and keep the faces of the two cells on each side of the break.
    patch_behind = at(patch, 2 * WIDTH)
    patch_ahead = at(patch, 3 * WIDTH + 1)
    _weno(at(patch, 2), WIDTH, smooth, patch_behind, patch_ahead)
    ahead[-2] = patch_ahead[-1]
    behind[-1] = patch_behind[0]
    ahead[-1] = patch_ahead[0]
    behind[1] = patch_behind[6]
    ahead[1] = patch_ahead[6]
    behind[2] = patch_behind[7]


@inlined
def reconstruct(scheme: Volumes, work: Pointer, field: int, limiting: float) -> None:
    """Write a field's rows `BEHIND` and `AHEAD`. Both get the end values at the outer faces.

    Differences under `limiting` half-ranges count as smooth.
    """
    nodes = scheme.equations.nodes
    last = nodes - 1
    q = row_of(scheme, work, VALUE, field)
    behind = row_of(scheme, work, BEHIND, field)
    ahead = row_of(scheme, work, AHEAD, field)
    smooth = (limiting * scheme.spreads[field]) ** 2

    ghosted = at(work, scheme.ghosted + WIDTH)
    copy(q, nodes, ghosted)
    _add_ghosts(ghosted, 1, smooth)
    _add_ghosts(at(ghosted, last), -1, smooth)
    _weno(ghosted, nodes, smooth, behind, ahead)
    for face in scheme.break_faces:
        _reconstruct_break(scheme, work, field, face, smooth)
    behind[0] = ahead[0] = q[0]
    behind[last - 1] = ahead[last - 1] = q[last]
