"""Building one field's ETDRK4 propagators as matrices, in compiled code.

The functions φ0 = exp, φ1, φ2 and φ3 of h M come from scaling and squaring: a Taylor series for a
small multiple Z of M, and then repeated doubling of Z. `phi` points to the four matrices in turn.
"""

import math

from dpsgym.backends.numba.etdrk4 import FIRST, HALF, HALF_SOURCE, LAST, MIDDLE, WHOLE
from dpsgym.backends.numba.native.algebra import combine, copy, multiply_add, product
from dpsgym.backends.numba.native.jit import inlined, inner
from dpsgym.backends.numba.native.pointers import Pointer, at
from dpsgym.backends.numba.spectral.conditions import write_constraints, write_lifting
from dpsgym.backends.numba.spectral.layout import (
    CONSTRAINT,
    DRIVE,
    LIFT,
    Spectral,
    boundary_rows,
    propagator_of,
)
from dpsgym.model.boundary import LEFT, RIGHT

LARGEST_NORM = 0.5  # the Frobenius norm of Z, up to which the Taylor series is used
TAYLOR_DEGREE = 15  # of the series of φ0, which leaves degree 12 for φ3
MOST_DOUBLINGS = 60  # so that an operator that is not finite still ends the loop


@inlined
def _write_operator(scheme: Spectral, work: Pointer, field: int, operator: Pointer) -> None:
    """Write A = diffusivity d²/dx² - speed d/dx, with zeros in its padding."""
    eq = scheme.equations
    speeds = at(work, scheme.coefficients + field * eq.stride)
    diffusivities = at(speeds, eq.fields * eq.stride)
    for j in range(eq.nodes):
        for i in range(eq.stride):
            entry = (
                diffusivities[i] * scheme.curvatures[j, i]
                - speeds[i] * scheme.differentiation[j, i]
            )
            operator[j * eq.stride + i] = entry if i < eq.nodes else 0.0


@inlined
def _write_projector(scheme: Spectral, field: int, rows: Pointer, projector: Pointer) -> None:
    """Write P = I - S B, from a field's boundary rows."""
    stride = scheme.equations.stride
    left_constraint = at(rows, (CONSTRAINT + LEFT) * stride)
    right_constraint = at(rows, (CONSTRAINT + RIGHT) * stride)
    left_lift = at(rows, (LIFT + LEFT) * stride)
    right_lift = at(rows, (LIFT + RIGHT) * stride)
    for j in range(scheme.equations.nodes):
        left = -left_constraint[j] if scheme.ends[field, LEFT] >= 0 else 0.0
        right = -right_constraint[j] if scheme.ends[field, RIGHT] >= 0 else 0.0
        column = at(projector, j * stride)
        combine(left, left_lift, right, right_lift, stride, column)
        column[j] += 1.0


@inlined
def _scaling(operator: Pointer, size: int, time: float) -> tuple[float, int]:
    """Halve a time until time × operator is small. Return that time and the count of halvings."""
    sum_of_squares = 0.0
    for n in range(size):
        sum_of_squares += operator[n] ** 2
    norm = math.sqrt(sum_of_squares)
    halvings = 0
    while time * norm > LARGEST_NORM and halvings < MOST_DOUBLINGS:
        time /= 2
        halvings += 1
    return time, halvings


@inlined
def _taylor_series(
    scheme: Spectral,
    operator: Pointer,
    projector: Pointer,
    time: float,
    spare: Pointer,
    phi: Pointer,
) -> None:
    """Write φ0 to φ3 of Z = time × operator.

    This is Horner's rule on k! φk = P + Z (k + 1)! φ(k+1) / (k + 1). The projector P stands for
    the identity, which it is on the range of M.
    """
    eq = scheme.equations
    size = eq.nodes * eq.stride
    phi2 = at(phi, 2 * size)
    phi3 = at(phi, 3 * size)
    current = phi3  # which also holds the higher functions, until its own turn comes
    copy(projector, size, current)
    for k in range(TAYLOR_DEGREE - 1, -1, -1):
        product(operator, current, eq.nodes, eq.stride, at(scheme.zeros, 0), spare)
        current = at(phi, min(k, 3) * size)
        combine(1.0, projector, time / (k + 1), spare, size, current)
    combine(1 / 2, phi2, 0.0, phi2, size, phi2)
    combine(1 / 6, phi3, 0.0, phi3, size, phi3)


@inner
def _double(scheme: Spectral, spare: Pointer, phi: Pointer) -> None:
    """Replace φ0 to φ3 of Z by those of 2 Z.

        2^k φk(2 Z) = φ0(Z) φk(Z) + Σ φj(Z) / (k - j)!,  summed over j = 1 … k

    Each needs only the lower functions of Z, so the highest is replaced first.
    """
    eq = scheme.equations
    size = eq.nodes * eq.stride
    for k in range(3, -1, -1):
        product(phi, at(phi, k * size), eq.nodes, eq.stride, at(scheme.zeros, 0), spare)
        for j in range(1, k + 1):
            inverse_factorial = 0.5 if k - j == 2 else 1.0
            combine(1.0, spare, inverse_factorial, at(phi, j * size), size, spare)
        combine(0.5**k, spare, 0.0, spare, size, at(phi, k * size))


@inner
def build_propagators(scheme: Spectral, work: Pointer, field: int) -> None:
    """Build a field's boundary rows and propagators, and add the operations to the tally.

    They are built for the coefficients and the conditions that the workspace holds.
    """
    nodes = scheme.equations.nodes
    stride = scheme.equations.stride
    size = nodes * stride
    h = scheme.step
    zeros = at(scheme.zeros, 0)
    rows = boundary_rows(scheme, work, field)
    operator = at(work, scheme.scratch)
    projector = at(operator, size)
    spare = at(operator, 2 * size)
    phi = at(operator, 3 * size)
    phi1 = at(phi, size)
    phi2 = at(phi, 2 * size)
    phi3 = at(phi, 3 * size)

    # A, B, S and A S
    _write_operator(scheme, work, field, operator)
    write_constraints(scheme, field, at(work, scheme.conditions), rows)
    for side in range(2):
        copy(zeros, stride, at(rows, (LIFT + side) * stride))
    write_lifting(scheme, field, rows)
    for side in range(2):
        lift = at(rows, (LIFT + side) * stride)
        multiply_add(operator, lift, nodes, stride, zeros, at(rows, (DRIVE + side) * stride))

    # M = P A P, which takes the place of A
    _write_projector(scheme, field, rows, projector)
    product(operator, projector, nodes, stride, zeros, spare)
    product(projector, spare, nodes, stride, zeros, operator)

    # The functions of h M / 2
    short_time, doublings = _scaling(operator, size, h / 2)
    _taylor_series(scheme, operator, projector, short_time, spare, phi)
    for _ in range(doublings):
        _double(scheme, spare, phi)
    copy(phi, size, propagator_of(scheme, work, field, HALF))
    combine(h / 2, phi1, 0.0, phi1, size, propagator_of(scheme, work, field, HALF_SOURCE))

    # The functions of h M
    _double(scheme, spare, phi)
    copy(phi, size, propagator_of(scheme, work, field, WHOLE))
    combine(-3 * h, phi2, 4 * h, phi3, size, spare)
    combine(h, phi1, 1.0, spare, size, propagator_of(scheme, work, field, FIRST))
    combine(2 * h, phi2, -4 * h, phi3, size, propagator_of(scheme, work, field, MIDDLE))
    combine(-h, phi2, 4 * h, phi3, size, propagator_of(scheme, work, field, LAST))

    # M takes two products of matrices, the series one for each degree, and a doubling four.
    products = 2 + TAYLOR_DEGREE + 4 * (doublings + 1)
    work[scheme.tally] += 2.0 * nodes**3 * products
