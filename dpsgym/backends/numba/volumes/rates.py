"""The time derivative on finite volumes.

Values at the faces come from fifth-order WENO-Z reconstruction (Borges, Carmona, Costa and Don).
Slopes and fluxes use the mean of a face's two values. Their difference, times the fastest wave's
speed, is the damping that makes the scheme upwind (the local Lax-Friedrichs flux).
"""

from dpsgym.backends.numba.native.algebra import copy
from dpsgym.backends.numba.native.jit import inlined, inner
from dpsgym.backends.numba.native.lanes import WIDTH, fabs, larger, load, store
from dpsgym.backends.numba.native.pointers import Pointer, at
from dpsgym.backends.numba.volumes.closure import close, extrapolated
from dpsgym.backends.numba.volumes.layout import Volumes, row_of, run
from dpsgym.discretise.volumes import (
    AHEAD,
    BEHIND,
    CURVATURE,
    DAMPING,
    GRADIENT,
    ROWS,
    SLOPE,
    VALUE,
)


@inlined
def _add_ghosts(end: Pointer, inward: int, smooth: float) -> None:
    """Two cells past an end, in its node's place and beyond. Van Albada's slope is 0 at a jump."""
    a = 2 * (end[inward] - end[0])
    b = end[2 * inward] - end[inward]
    slope = (a * (b * b + smooth) + b * (a * a + smooth)) / (a * a + b * b + 2 * smooth)
    end[-inward] = end[0] - 1.5 * slope
    end[0] -= 0.5 * slope


@inner
def _reconstruct(q: Pointer, nodes: int, smooth: float, behind: Pointer, ahead: Pointer) -> None:
    for n in range(0, nodes, WIDTH):
        here = load(q, n)
        left = load(q, n - 1)
        right = load(q, n + 1)
        a = left - load(q, n - 2)
        b = here - left
        c = right - here
        d = load(q, n + 2) - right
        # How rough the parabolas through the cells to the left, about it and to the right are.
        first = 13 / 12 * (b - a) * (b - a) + 0.25 * (3 * b - a) * (3 * b - a) + smooth
        second = 13 / 12 * (c - b) * (c - b) + 0.25 * (b + c) * (b + c) + smooth
        third = 13 / 12 * (d - c) * (d - c) + 0.25 * (3 * c - d) * (3 * c - d) + smooth
        scale = (first - third) / (first * second * third)
        u = scale * second * third
        v = scale * first * third
        w = scale * first * second
        u = 1.0 + u * u
        v = 6.0 + 6.0 * v * v
        w = 1.0 + w * w
        rise = u * (5 * b - 2 * a) + v * (b + 2 * c) + 3 * w * (4 * c - d)
        fall = w * (5 * c - 2 * d) + v * (c + 2 * b) + 3 * u * (4 * b - a)
        rising = u + v + 3 * w
        falling = w + v + 3 * u
        share = (1 / 6) / (rising * falling)
        store(behind, n, here + rise * falling * share)
        store(ahead, n - 1, here - fall * rising * share)


@inner
def _mend_break(scheme: Volumes, work: Pointer, field: int, face: int, smooth: float) -> None:
    """Reconstruct each side of a break as if the plant ended there, to keep its kink."""
    q = at(row_of(scheme, work, VALUE, field), face)
    direction = scheme.directions[field]
    behind = at(row_of(scheme, work, BEHIND, field), face)
    ahead = at(row_of(scheme, work, AHEAD, field), face)
    left = extrapolated(q, -1, smooth)
    right = extrapolated(at(q, 1), 1, smooth)
    # Four cells, two ghosts for each side, and four cells.
    cells = at(work, scheme.patch)
    new_behind = at(cells, 2 * WIDTH)
    new_ahead = at(cells, 3 * WIDTH + 1)
    for k in range(4):
        cells[k], cells[8 + k] = q[k - 3], q[k + 1]
    cells[4] = cells[7] = 0.5 * ((1 + direction) * left + (1 - direction) * right)
    behind[0], ahead[0] = (cells[4], cells[4]) if direction else (left, right)
    _add_ghosts(at(cells, 4), -1, smooth)
    _add_ghosts(at(cells, 7), 1, smooth)
    _reconstruct(at(cells, 2), WIDTH, smooth, new_behind, new_ahead)
    behind[-1], behind[1], behind[2] = new_behind[0], new_behind[6], new_behind[7]
    ahead[-2], ahead[-1], ahead[1] = new_ahead[-1], new_ahead[0], new_ahead[6]


@inner
def _carry(scheme: Volumes, work: Pointer, field: int, limiting: float) -> None:
    eq = scheme.equations
    q = row_of(scheme, work, VALUE, field)
    behind = row_of(scheme, work, BEHIND, field)
    ahead = row_of(scheme, work, AHEAD, field)
    ghosted = at(work, scheme.ghosted + WIDTH)
    last = eq.nodes - 1
    smooth = (limiting * scheme.spreads[field]) ** 2
    copy(q, eq.nodes, ghosted)
    _add_ghosts(ghosted, 1, smooth)
    _add_ghosts(at(ghosted, last), -1, smooth)
    _reconstruct(ghosted, eq.nodes, smooth, behind, ahead)
    for face in scheme.break_faces:
        _mend_break(scheme, work, field, face, smooth)
    behind[0] = ahead[0] = q[0]
    behind[last - 1] = ahead[last - 1] = q[last]
    speeds = at(work, scheme.coefficients + field * eq.stride)
    per_width = at(scheme.per_width, 0)
    slopes = row_of(scheme, work, SLOPE, field)
    damping = row_of(scheme, work, DAMPING, field)
    for n in range(0, eq.nodes, WIDTH):
        half = 0.5 * load(per_width, n)
        here = fabs(load(speeds, n))
        a = load(behind, n - 1)
        b = load(ahead, n - 1)
        c = load(behind, n)
        d = load(ahead, n)
        store(slopes, n, half * (c + d - a - b))
        left = larger(here, fabs(load(speeds, n - 1)))
        right = larger(here, fabs(load(speeds, n + 1)))
        store(damping, n, half * (right * (d - c) - left * (b - a)))


@inner
def _difference(faces: Pointer, per_width: Pointer, nodes: int, out: Pointer) -> None:
    for n in range(0, nodes, WIDTH):
        store(out, n, (load(faces, n) - load(faces, n - 1)) * load(per_width, n))


@inner
def _curve(scheme: Volumes, work: Pointer, field: int) -> None:
    eq = scheme.equations
    q = row_of(scheme, work, VALUE, field)
    gradients = row_of(scheme, work, GRADIENT, field)
    last = eq.nodes - 1
    _difference(at(q, 1), at(scheme.per_gap, 0), eq.nodes, gradients)
    ends = scheme.end_slopes
    gradients[0] = ends[0, 0] * q[0] + ends[0, 1] * q[1] + ends[0, 2] * q[2]
    gradients[last - 1] = ends[1, 0] * q[last] + ends[1, 1] * q[last - 1] + ends[1, 2] * q[last - 2]
    _difference(
        gradients, at(scheme.per_width, 0), eq.nodes, row_of(scheme, work, CURVATURE, field)
    )


@inner
def evaluate_rates(
    scheme: Volumes, values: Pointer, work: Pointer, limiting: float, out: Pointer
) -> None:
    """Of the state in the workspace's rows, whose ends it sets. The rates at those mean nothing."""
    eq = scheme.equations
    close(scheme, values, work, limiting)
    if scheme.shocks:
        run(scheme, scheme.speeds, values, work, at(work, scheme.coefficients))
    for field in range(eq.fields):
        if scheme.carried[field]:
            _carry(scheme, work, field, limiting)
        if scheme.sloped[field]:
            _curve(scheme, work, field)
    if scheme.flux_count:
        run(scheme, scheme.fluxes, values, work, at(work, scheme.face_fluxes))
    for k in range(scheme.flux_count):
        fluxes = at(work, scheme.face_fluxes + k * eq.stride)
        _difference(fluxes, at(scheme.per_width, 0), eq.nodes, row_of(scheme, work, ROWS, k))
    run(scheme, scheme.rates, values, work, out)
