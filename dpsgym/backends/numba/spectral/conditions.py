"""A field's boundary conditions B q = g, and the lifting S that meets them at its end nodes.

`rows` points to a field's boundary rows, as `layout` orders them. `conditions` points to the
numbers that the plant's `boundary` routine wrote.
"""

from dpsgym.backends.numba.native.algebra import dot
from dpsgym.backends.numba.native.jit import inlined, inner
from dpsgym.backends.numba.native.lanes import WIDTH, load, store
from dpsgym.backends.numba.native.pointers import Pointer, at, row
from dpsgym.backends.numba.spectral.layout import CONSTRAINT, LIFT, Spectral
from dpsgym.discretise.conditions import CONDITION_SIZE, OF_GRADIENT, OF_VALUE, RIGHT_HAND_SIDE
from dpsgym.model.boundary import LEFT, RIGHT


@inner
def write_constraints(scheme: Spectral, field: int, conditions: Pointer, rows: Pointer) -> None:
    """Write the row of B for each side at which a field has a condition."""
    eq = scheme.equations
    last = eq.nodes - 1
    for side in range(2):
        if scheme.ends[field, side] < 0:
            continue
        weights = at(conditions, CONDITION_SIZE * scheme.ends[field, side])
        of_value = at(weights, OF_VALUE)
        of_gradient = at(weights, OF_GRADIENT)
        constraint = at(rows, (CONSTRAINT + side) * eq.stride)
        for j in range(eq.nodes):
            column = row(scheme.differentiation, j)
            constraint[j] = of_gradient[LEFT] * column[0] + of_gradient[RIGHT] * column[last]
        constraint[0] += of_value[LEFT]
        constraint[last] += of_value[RIGHT]


@inner
def write_lifting(scheme: Spectral, field: int, rows: Pointer) -> None:
    """Write S at the two end nodes, given B. S is zero at all other nodes.

    B on the end nodes is a matrix [[a, b], [c, d]], and S is its inverse. An end without a
    condition takes its row and column from the identity.
    """
    stride = scheme.equations.stride
    last = scheme.equations.nodes - 1
    has_left = scheme.ends[field, LEFT] >= 0
    has_right = scheme.ends[field, RIGHT] >= 0
    left_constraint = at(rows, (CONSTRAINT + LEFT) * stride)
    right_constraint = at(rows, (CONSTRAINT + RIGHT) * stride)
    a = left_constraint[0] if has_left else 1.0
    b = left_constraint[last] if has_left and has_right else 0.0
    c = right_constraint[0] if has_left and has_right else 0.0
    d = right_constraint[last] if has_right else 1.0
    scale = 1 / (a * d - b * c)
    if has_left:
        left_lift = at(rows, (LIFT + LEFT) * stride)
        left_lift[0] = d * scale
        left_lift[last] = -c * scale
    if has_right:
        right_lift = at(rows, (LIFT + RIGHT) * stride)
        right_lift[0] = -b * scale
        right_lift[last] = a * scale


@inlined
def boundary_data(scheme: Spectral, field: int, conditions: Pointer) -> tuple[float, float]:
    """Return a field's g at the left and at the right. It is 0 where there is no condition."""
    left = scheme.ends[field, LEFT]
    right = scheme.ends[field, RIGHT]
    right_hand_sides = at(conditions, RIGHT_HAND_SIDE)
    left_data = right_hand_sides[CONDITION_SIZE * left] if left >= 0 else 0.0
    right_data = right_hand_sides[CONDITION_SIZE * right] if right >= 0 else 0.0
    return left_data, right_data


@inlined
def boundary_residuals(
    rows: Pointer, data: tuple[float, float], profile: Pointer, stride: int
) -> tuple[float, float]:
    """Return g - B q at the left and at the right, where `data` is g."""
    left = data[0] - dot(at(rows, (CONSTRAINT + LEFT) * stride), profile, stride)
    right = data[1] - dot(at(rows, (CONSTRAINT + RIGHT) * stride), profile, stride)
    return left, right


@inner
def meet_conditions(
    rows: Pointer, data: tuple[float, float], profile: Pointer, stride: int
) -> None:
    """Add S (g - B q) to a profile, which moves its end nodes onto the conditions."""
    left, right = boundary_residuals(rows, data, profile, stride)
    left_lift = at(rows, (LIFT + LEFT) * stride)
    right_lift = at(rows, (LIFT + RIGHT) * stride)
    for n in range(0, stride, WIDTH):
        moved = load(profile, n) + left * load(left_lift, n) + right * load(right_lift, n)
        store(profile, n, moved)
