"""The values at both ends of the plant, from the cells and the boundary conditions.

Each end value is first extrapolated from the cells. Newton's method then finds the amount of each
free end (see `model.ends`) that must be added to meet the conditions. Whatever flows out of the
plant is therefore left as the cells have it. Amounts are in half-ranges.
"""

import math

from dpsgym.backends.numba.native.algebra import copy
from dpsgym.backends.numba.native.jit import inlined, inner
from dpsgym.backends.numba.native.pointers import Pointer, at
from dpsgym.backends.numba.volumes.layout import (
    Volumes,
    evaluate_group,
    row_of,
    update_coefficients,
)
from dpsgym.backends.numba.volumes.reconstruction import extrapolate
from dpsgym.discretise.volumes import VALUE
from dpsgym.model.boundary import LEFT, RIGHT

TOLERANCE = 1e-12  # on a Newton step, relative to 1 + the sum of the amounts' sizes
# Rounding can keep the last digits of a field far from 0 from settling. So a step that has stopped
# shrinking need only meet this.
STALLED_TOLERANCE = 1e4 * TOLERANCE
PERTURBATION = 1e-7  # of an amount, for the Jacobian by finite differences
MOST_ITERATIONS = 80
# An old Jacobian is judged by the ratio of a step's length to that of the step before it.
RENEWING_RATIO = 0.02  # above this, the next step gets a new Jacobian
REJECTING_RATIO = 0.5  # above this, the step is not taken, since it could lead to another root


@inlined
def _extrapolate_ends(scheme: Volumes, work: Pointer, limiting: float) -> None:
    """Extrapolate each field to both ends, in its row and in the part `extrapolated`."""
    last = scheme.equations.nodes - 1
    for field in range(scheme.equations.fields):
        q = row_of(scheme, work, VALUE, field)
        ends = at(work, scheme.extrapolated + 2 * field)
        if scheme.lumped[field]:
            ends[LEFT] = ends[RIGHT] = q[0]
        else:
            smooth = (limiting * scheme.spreads[field]) ** 2
            ends[LEFT] = extrapolate(at(q, 1), 1, smooth)
            ends[RIGHT] = extrapolate(at(q, last - 1), -1, smooth)
            q[0] = ends[LEFT]
            q[last] = ends[RIGHT]


@inlined
def _set_ends(scheme: Volumes, work: Pointer, directions: Pointer, fraction: float) -> None:
    """Set the ends to their extrapolated values, plus a fraction of each free end's amount.

    `directions` says how each free end changes each field, with the shape (free ends, fields).
    """
    eq = scheme.equations
    last = eq.nodes - 1
    for field in range(eq.fields):
        q = row_of(scheme, work, VALUE, field)
        ends = at(work, scheme.extrapolated + 2 * field)
        q[0] = ends[LEFT]
        q[last] = ends[RIGHT]
        for k in range(len(scheme.free_sides)):
            node = 0 if scheme.free_sides[k] == LEFT else last
            q[node] += fraction * work[scheme.amounts + k] * directions[k * eq.fields + field]


@inner
def _apply_amounts(scheme: Volumes, values: Pointer, work: Pointer, residuals: Pointer) -> None:
    """Set the ends for the present amounts, and write by how much they miss each condition."""
    if scheme.waves_turn:  # then the midpoint rule follows each wave's curve
        _set_ends(scheme, work, at(work, scheme.tangents), 0.5)
        evaluate_group(scheme, scheme.waves, values, work, at(work, scheme.chords))
        _set_ends(scheme, work, at(work, scheme.chords), 1.0)
    else:
        _set_ends(scheme, work, at(scheme.free_changes, 0), 1.0)
    evaluate_group(scheme, scheme.residuals, values, work, residuals)


@inlined
def _gauss_jordan(matrix: Pointer, count: int) -> None:
    """Turn [J | I] into [I | J⁻¹], by elimination with partial pivoting. J has `count` rows."""
    width = 2 * count
    # Scale the rows first, since the conditions' units may differ by many powers of ten.
    for i in range(count):
        largest = 0.0
        for j in range(count):
            largest = max(largest, abs(matrix[i * width + j]))
        for j in range(width):
            matrix[i * width + j] /= largest

    for k in range(count):
        best = k
        for i in range(k + 1, count):
            if abs(matrix[i * width + k]) > abs(matrix[best * width + k]):
                best = i
        # Swap the best row into place, and scale its pivot to 1.
        pivot_row = at(matrix, k * width)
        best_row = at(matrix, best * width)
        scale = 1 / best_row[k]
        for j in range(width):
            entry = best_row[j]
            best_row[j] = pivot_row[j]
            pivot_row[j] = scale * entry
        for i in range(count):
            if i != k:
                factor = matrix[i * width + k]
                for j in range(width):
                    matrix[i * width + j] -= factor * pivot_row[j]


@inner
def _invert_jacobian(scheme: Volumes, values: Pointer, work: Pointer) -> None:
    """Invert the residuals' Jacobian by the amounts. This leaves the ends slightly perturbed."""
    count = len(scheme.free_sides)
    width = 2 * count
    matrix = at(work, scheme.inverse)
    amounts = at(work, scheme.amounts)
    residuals = at(work, scheme.misses)
    perturbed_residuals = at(residuals, count)
    for j in range(count):
        amounts[j] += PERTURBATION
        _apply_amounts(scheme, values, work, perturbed_residuals)
        amounts[j] -= PERTURBATION
        for i in range(count):
            matrix[i * width + j] = (perturbed_residuals[i] - residuals[i]) / PERTURBATION
            matrix[i * width + count + j] = 1.0 if i == j else 0.0
    _gauss_jordan(matrix, count)


@inlined
def _newton_step(scheme: Volumes, work: Pointer, step: Pointer) -> tuple[float, float]:
    """Write the step -J⁻¹ residuals. Return its 1-norm, and 1 + the 1-norm of the amounts."""
    count = len(scheme.free_sides)
    residuals = at(work, scheme.misses)
    length = 0.0
    scale = 1.0
    for i in range(count):
        inverse_row = at(work, scheme.inverse + (2 * i + 1) * count)
        change = 0.0
        for j in range(count):
            change -= inverse_row[j] * residuals[j]
        step[i] = change
        length += abs(change)
        scale += abs(work[scheme.amounts + i])
    return length, scale


@inner
def close_ends(scheme: Volumes, values: Pointer, work: Pointer, limiting: float) -> None:
    """Set the ends of the state in the workspace. Ends that cannot meet the conditions become NaN.

    Newton's method starts from the amounts and the Jacobian of the last call, and keeps that
    Jacobian for as long as it converges quickly.
    """
    count = len(scheme.free_sides)
    amounts = at(work, scheme.amounts)
    residuals = at(work, scheme.misses)
    step = at(residuals, count)
    _extrapolate_ends(scheme, work, limiting)
    if scheme.waves_turn:
        evaluate_group(scheme, scheme.waves, values, work, at(work, scheme.tangents))

    previous_length = math.inf
    trust_radius = 1.0  # which starts at one half-range
    renews_jacobian = math.isnan(work[scheme.inverse])
    for _ in range(MOST_ITERATIONS):
        _apply_amounts(scheme, values, work, residuals)
        if renews_jacobian:
            _invert_jacobian(scheme, values, work)
        length, scale = _newton_step(scheme, work, step)
        has_stalled = length >= previous_length
        if length <= TOLERANCE * scale or (has_stalled and length <= STALLED_TOLERANCE * scale):
            if renews_jacobian:  # undo the perturbation of the ends
                _apply_amounts(scheme, values, work, residuals)
            return
        if not math.isfinite(length):
            break
        if not renews_jacobian and length > REJECTING_RATIO * previous_length:
            renews_jacobian = True
            continue
        if renews_jacobian and has_stalled:
            trust_radius = 0.5 * min(trust_radius, previous_length)
        else:
            trust_radius = 2 * trust_radius
        for i in range(count):
            amounts[i] += step[i] * min(1.0, trust_radius / length)
        renews_jacobian = length > RENEWING_RATIO * previous_length
        previous_length = length

    for i in range(count):
        amounts[i] = math.nan
    _apply_amounts(scheme, values, work, residuals)


@inner
def reset_closure(scheme: Volumes, work: Pointer) -> None:
    """Have the next `close_ends` start afresh, so that a sample depends on nothing before it."""
    for k in range(len(scheme.free_sides)):
        work[scheme.amounts + k] = 0.0
    work[scheme.inverse] = math.nan


@inner
def load_closed_state(
    scheme: Volumes, state: Pointer, values: Pointer, work: Pointer, limiting: float
) -> None:
    """Copy a state into the workspace, close its ends afresh, and evaluate its coefficients."""
    eq = scheme.equations
    copy(state, eq.fields * eq.stride, at(work, scheme.rows))
    reset_closure(scheme, work)
    close_ends(scheme, values, work, limiting)
    update_coefficients(scheme, values, work)
