"""The values at both ends, from the interior and the boundary conditions.

Each is extrapolated from the cells. Then Newton's method adds as much of each free end (see
`model.ends`) as meets the conditions, so what flows out is left as the interior has it.
"""

import math

from dpsgym.backends.numba.native.jit import inlined, inner
from dpsgym.backends.numba.native.pointers import Pointer, at
from dpsgym.backends.numba.volumes.layout import Volumes, row_of, run
from dpsgym.discretise.volumes import VALUE

TOLERANCE, PERTURBATION = 1e-12, 1e-7  # in half-ranges
MOST_ITERATIONS = 80


@inlined
def extrapolated(cell: Pointer, inward: int, smooth: float) -> float:
    """Of third order where the last four cells are smooth, and flat where a jump is among them."""
    a = cell[0] - cell[inward]
    b = cell[inward] - cell[2 * inward]
    c = cell[2 * inward] - cell[3 * inward]
    steady = a * a + smooth
    return cell[0] + (7 * a - 3 * b) / 8 * steady / (steady + 8 * ((a - b) ** 2 + (b - c) ** 2))


@inlined
def _set_ends(scheme: Volumes, work: Pointer, changes: Pointer, share: float) -> None:
    eq = scheme.equations
    for field in range(eq.fields):
        q = row_of(scheme, work, VALUE, field)
        for side in range(2):
            q[side * (eq.nodes - 1)] = work[scheme.extrapolated + 2 * field + side]
        for k in range(len(scheme.free_sides)):
            change = share * work[scheme.amounts + k] * changes[k * eq.fields + field]
            q[scheme.free_sides[k] * (eq.nodes - 1)] += change


@inner
def _missed(scheme: Volumes, values: Pointer, work: Pointer, out: Pointer) -> None:
    """Set the ends for the present amounts, and see by how much the conditions are missed."""
    if scheme.waves_turn:  # then the midpoint rule follows each wave's curve
        _set_ends(scheme, work, at(work, scheme.tangents), 0.5)
        run(scheme, scheme.waves, values, work, at(work, scheme.chords))
        _set_ends(scheme, work, at(work, scheme.chords), 1.0)
    else:
        _set_ends(scheme, work, at(scheme.free_changes, 0), 1.0)
    run(scheme, scheme.residuals, values, work, out)


@inner
def _invert(scheme: Volumes, values: Pointer, work: Pointer) -> None:
    """The Jacobian beside the identity, and then Gauss-Jordan elimination with pivoting."""
    count = len(scheme.free_sides)
    matrix = at(work, scheme.inverse)
    amounts = at(work, scheme.amounts)
    missed = at(work, scheme.missed)
    width = 2 * count
    for j in range(count):
        amounts[j] += PERTURBATION
        _missed(scheme, values, work, at(missed, count))
        amounts[j] -= PERTURBATION
        for i in range(count):
            matrix[i * width + j] = (missed[count + i] - missed[i]) / PERTURBATION
            matrix[i * width + count + j] = i == j
    for i in range(count):  # the conditions' units may differ by many powers of ten
        largest = 0.0
        for j in range(count):
            largest = max(largest, abs(matrix[i * width + j]))
        for j in range(width):
            matrix[i * width + j] /= largest
    for k in range(count):
        pivot = at(matrix, k * width)
        best = k
        for i in range(k + 1, count):
            best = i if abs(matrix[i * width + k]) > abs(matrix[best * width + k]) else best
        scale = 1 / matrix[best * width + k]
        for j in range(width):
            entry = matrix[best * width + j]
            matrix[best * width + j] = pivot[j]
            pivot[j] = scale * entry
        for i in range(count):
            factor = matrix[i * width + k] * (i != k)
            for j in range(width):
                matrix[i * width + j] -= factor * pivot[j]


@inner
def forget(scheme: Volumes, work: Pointer) -> None:
    """Have the next `close` start afresh, so that a sample depends on nothing before it."""
    for k in range(len(scheme.free_sides)):
        work[scheme.amounts + k] = 0.0
    work[scheme.inverse] = math.nan


@inner
def close(scheme: Volumes, values: Pointer, work: Pointer, limiting: float) -> None:
    """Ends that cannot meet their conditions become NaN."""
    eq = scheme.equations
    count = len(scheme.free_sides)
    amounts = at(work, scheme.amounts)
    missed = at(work, scheme.missed)
    for field in range(eq.fields):
        q = row_of(scheme, work, VALUE, field)
        out = at(work, scheme.extrapolated + 2 * field)
        if scheme.lumped[field]:
            out[0] = out[1] = q[0]
        else:
            smooth = (limiting * scheme.spreads[field]) ** 2
            out[0] = extrapolated(at(q, 1), 1, smooth)
            out[1] = extrapolated(at(q, eq.nodes - 2), -1, smooth)
            q[0], q[eq.nodes - 1] = out[0], out[1]
    if scheme.waves_turn:
        run(scheme, scheme.waves, values, work, at(work, scheme.tangents))
    previous = math.inf
    reach = 1.0
    is_stale = math.isnan(work[scheme.inverse])
    for _ in range(MOST_ITERATIONS):
        _missed(scheme, values, work, missed)
        if is_stale:
            _invert(scheme, values, work)
        length = 0.0
        size = 1.0
        for i in range(count):
            step = 0.0
            for j in range(count):
                step -= work[scheme.inverse + (2 * i + 1) * count + j] * missed[j]
            missed[count + i], length, size = step, length + abs(step), size + abs(amounts[i])
        # Rounding can keep the last digits of a field far from 0 from settling.
        if length <= TOLERANCE * size or previous <= length <= 1e4 * TOLERANCE * size:
            if is_stale:
                _missed(scheme, values, work, missed)
            return
        if not length < math.inf:
            break
        if not is_stale and length > 0.5 * previous:  # the old slopes could lead to another root
            is_stale = True
            continue
        # Steps grow from one half-range, and shrink where they stop getting shorter.
        reach = 0.5 * min(reach, previous) if is_stale and length >= previous else 2 * reach
        for i in range(count):
            amounts[i] += missed[count + i] * min(1.0, reach / length)
        is_stale = length > 0.02 * previous
        previous = length
    for i in range(count):
        amounts[i] = math.nan
    _missed(scheme, values, work, missed)
