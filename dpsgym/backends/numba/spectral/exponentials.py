"""The matrices of the exponential integrator for one field, built in compiled code.

A field's boundary conditions B q = g fix its end nodes: q = P q + S g, where S inverts B on those
nodes and P = I - S B. With A the operator of its transport and diffusion,

    q_t = M q + P (A S g + sources),    M = P A P.

The functions φ0 = exp, φ1, φ2 and φ3 of h M come from a Taylor series and repeated doubling.
"""

import math

from dpsgym.backends.numba.native.algebra import combine, copy, multiply_add, product
from dpsgym.backends.numba.native.jit import inner
from dpsgym.backends.numba.native.lanes import WIDTH, store
from dpsgym.backends.numba.native.pointers import Pointer, at
from dpsgym.discretise.conditions import OF_SLOPE, OF_VALUE
from dpsgym.model.boundary import LEFT, RIGHT

# A field's operators: these matrices, then pairs of rows with one row for each condition.
HALF, HALF_SOURCE, WHOLE, FIRST, MIDDLE, LAST, MATRICES = range(7)
CONSTRAINT, LIFT, DRIVE, ROWS = 0, 2, 4, 6  # B, S and A S
SCRATCH_MATRICES = 7
_TAYLOR_TERMS = 12


@inner
def _clear(out: Pointer, size: int) -> None:
    for n in range(0, size, WIDTH):
        store(out, n, 0.0)


@inner
def constrain(
    weights: Pointer, side: int, slopes: Pointer, nodes: int, stride: int, rows: Pointer
) -> None:
    """Write the row of B for the condition at one side."""
    out = at(rows, (CONSTRAINT + side) * stride)
    last = nodes - 1
    for j in range(nodes):
        column = at(slopes, j * stride)
        out[j] = weights[OF_SLOPE + LEFT] * column[0] + weights[OF_SLOPE + RIGHT] * column[last]
    out[0] += weights[OF_VALUE + LEFT]
    out[last] += weights[OF_VALUE + RIGHT]


@inner
def lift(rows: Pointer, left: bool, right: bool, nodes: int, stride: int) -> None:
    """Write the rows of S, given those of B."""
    last = nodes - 1
    first = at(rows, CONSTRAINT * stride)
    second = at(rows, (CONSTRAINT + 1) * stride)
    a, b = (first[0], first[last] * right) if left else (1.0, 0.0)
    c, d = (second[0] * left, second[last]) if right else (0.0, 1.0)
    scale = 1 / (a * d - b * c)
    if left:
        rows[LIFT * stride], rows[LIFT * stride + last] = d * scale, -c * scale
    if right:
        rows[(LIFT + 1) * stride], rows[(LIFT + 1) * stride + last] = -b * scale, a * scale


@inner
def _double(phi: Pointer, nodes: int, stride: int, zeros: Pointer, spare: Pointer) -> None:
    """From φ0 … φ3 of Z to those of 2 Z."""
    size = nodes * stride
    for k in range(3, -1, -1):
        product(phi, at(phi, k * size), nodes, stride, zeros, spare)
        for j in range(1, k + 1):
            combine(1.0, spare, 0.5 if k - j == 2 else 1.0, at(phi, j * size), size, spare)
        combine(0.5**k, spare, 0.0, spare, size, at(phi, k * size))


@inner
def build(
    operator: Pointer,
    left: bool,
    right: bool,
    step: float,
    nodes: int,
    stride: int,
    zeros: Pointer,
    out: Pointer,
) -> int:
    """Fill a field's operators, given its rows of B there and A at the start of the scratch.

    Gives how many products of matrices that took.
    """
    size = nodes * stride
    rows = at(out, MATRICES * size)
    projector = at(operator, size)
    spare = at(operator, 2 * size)
    phi = at(operator, 3 * size)
    _clear(at(rows, LIFT * stride), 2 * stride)
    lift(rows, left, right, nodes, stride)
    for side in range(2):
        lifted = at(rows, (LIFT + side) * stride)
        drive = at(rows, (DRIVE + side) * stride)
        multiply_add(operator, lifted, nodes, stride, zeros, drive)
    for j in range(nodes):
        first = -rows[CONSTRAINT * stride + j] if left else 0.0
        second = -rows[(CONSTRAINT + 1) * stride + j] if right else 0.0
        lifts = at(rows, LIFT * stride)
        column = at(projector, j * stride)
        combine(first, lifts, second, at(lifts, stride), stride, column)
        column[j] += 1.0
    product(operator, projector, nodes, stride, zeros, spare)
    product(projector, spare, nodes, stride, zeros, operator)

    magnitude = 0.0
    for n in range(size):
        magnitude += operator[n] ** 2
    scale = step / 2
    doublings = 0
    while scale * math.sqrt(magnitude) > 0.5 and doublings < 60:
        scale = scale / 2
        doublings = doublings + 1
    # Horner's rule on k! φk = P + Z (k + 1)! φ(k+1) / (k + 1). P is the identity on M's range.
    current = at(phi, 3 * size)
    copy(projector, size, current)
    for k in range(_TAYLOR_TERMS + 2, -1, -1):
        product(operator, current, nodes, stride, zeros, spare)
        current = at(phi, min(k, 3) * size)
        combine(1.0, projector, scale / (k + 1), spare, size, current)
    one = at(phi, size)
    two = at(phi, 2 * size)
    three = at(phi, 3 * size)
    combine(1 / 2, two, 0.0, two, size, two)
    combine(1 / 6, three, 0.0, three, size, three)
    for doubling in range(doublings + 1):
        if doubling == doublings:
            copy(phi, size, at(out, HALF * size))
            combine(step / 2, one, 0.0, one, size, at(out, HALF_SOURCE * size))
        _double(phi, nodes, stride, zeros, spare)
    copy(phi, size, at(out, WHOLE * size))
    combine(-3 * step, two, 4 * step, three, size, spare)
    combine(step, one, 1.0, spare, size, at(out, FIRST * size))
    combine(2 * step, two, -4 * step, three, size, at(out, MIDDLE * size))
    combine(-step, two, 4 * step, three, size, at(out, LAST * size))
    return 2 + (_TAYLOR_TERMS + 3) + 4 * (doublings + 1)
