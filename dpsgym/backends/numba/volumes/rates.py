"""The time derivative on finite volumes.

Slopes and fluxes use the mean of the two values that `reconstruction` gives a face. The difference
of those values, times the fastest wave's speed, is the damping that makes the scheme upwind.
Together they are the local Lax-Friedrichs flux.
"""

from dpsgym.backends.numba.native.jit import inner
from dpsgym.backends.numba.native.lanes import WIDTH, fabs, larger, load, store
from dpsgym.backends.numba.native.pointers import Pointer, at
from dpsgym.backends.numba.volumes.closure import close_ends
from dpsgym.backends.numba.volumes.layout import (
    Volumes,
    evaluate_group,
    row_of,
    update_coefficients,
)
from dpsgym.backends.numba.volumes.reconstruction import reconstruct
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
from dpsgym.model.boundary import LEFT, RIGHT


@inner
def _write_transport_rows(scheme: Volumes, work: Pointer, field: int, limiting: float) -> None:
    """Write a field's values at the faces, and then its `SLOPE` and `DAMPING` in each cell."""
    eq = scheme.equations
    reconstruct(scheme, work, field, limiting)
    behind = row_of(scheme, work, BEHIND, field)
    ahead = row_of(scheme, work, AHEAD, field)
    slopes = row_of(scheme, work, SLOPE, field)
    damping = row_of(scheme, work, DAMPING, field)
    speeds = at(work, scheme.coefficients + field * eq.stride)
    per_width = at(scheme.per_width, 0)
    for n in range(0, eq.nodes, WIDTH):
        half_per_width = 0.5 * load(per_width, n)
        speed = fabs(load(speeds, n))
        left_behind = load(behind, n - 1)
        left_ahead = load(ahead, n - 1)
        right_behind = load(behind, n)
        right_ahead = load(ahead, n)
        store(slopes, n, half_per_width * (right_behind + right_ahead - left_behind - left_ahead))

        left_speed = larger(speed, fabs(load(speeds, n - 1)))
        right_speed = larger(speed, fabs(load(speeds, n + 1)))
        right_damping = right_speed * (right_ahead - right_behind)
        left_damping = left_speed * (left_ahead - left_behind)
        store(damping, n, half_per_width * (right_damping - left_damping))


@inner
def _difference(row: Pointer, per_length: Pointer, nodes: int, out: Pointer) -> None:
    """Set out[n] = (row[n] - row[n - 1]) per_length[n]."""
    for n in range(0, nodes, WIDTH):
        store(out, n, (load(row, n) - load(row, n - 1)) * load(per_length, n))


@inner
def _write_diffusion_rows(scheme: Volumes, work: Pointer, field: int) -> None:
    """Write a field's `GRADIENT` at each face, and from that its `CURVATURE` in each cell."""
    nodes = scheme.equations.nodes
    last = nodes - 1
    q = row_of(scheme, work, VALUE, field)
    gradients = row_of(scheme, work, GRADIENT, field)
    curvatures = row_of(scheme, work, CURVATURE, field)
    _difference(at(q, 1), at(scheme.per_gap, 0), nodes, gradients)
    # The outer faces take one-sided differences of three nodes.
    weights = scheme.end_gradients
    gradients[0] = weights[LEFT, 0] * q[0] + weights[LEFT, 1] * q[1] + weights[LEFT, 2] * q[2]
    gradients[last - 1] = (
        weights[RIGHT, 0] * q[last]
        + weights[RIGHT, 1] * q[last - 1]
        + weights[RIGHT, 2] * q[last - 2]
    )
    _difference(gradients, at(scheme.per_width, 0), nodes, curvatures)


@inner
def evaluate_rates(
    scheme: Volumes, values: Pointer, work: Pointer, limiting: float, out: Pointer
) -> None:
    """Close the ends of the state in the workspace, and write its time derivative to `out`.

    The rates at the two end nodes mean nothing. Differences under `limiting` half-ranges count as
    smooth. Unless shocks can form, this uses the speeds that the workspace already holds.
    """
    eq = scheme.equations
    close_ends(scheme, values, work, limiting)
    if scheme.shocks:
        update_coefficients(scheme, values, work)
    for field in range(eq.fields):
        if scheme.carried[field]:
            _write_transport_rows(scheme, work, field, limiting)
        if scheme.needs_gradients[field]:
            _write_diffusion_rows(scheme, work, field)
    if scheme.flux_count > 0:
        evaluate_group(scheme, scheme.fluxes, values, work, at(work, scheme.face_fluxes))
    for k in range(scheme.flux_count):
        fluxes = at(work, scheme.face_fluxes + k * eq.stride)
        divergence = row_of(scheme, work, ROWS, k)  # the divergences follow all the fields' rows
        _difference(fluxes, at(scheme.per_width, 0), eq.nodes, divergence)
    evaluate_group(scheme, scheme.rates, values, work, out)
