"""The spectral scheme's workspace, and the rows in it that hold the boundary conditions."""

from dpsgym._support.arrays import Vector
from dpsgym.backends.numba.equations import Equations
from dpsgym.backends.numba.native.algebra import dot
from dpsgym.backends.numba.native.blocks import Block
from dpsgym.backends.numba.native.jit import inlined, inner
from dpsgym.backends.numba.native.lanes import WIDTH, load, store
from dpsgym.backends.numba.native.pointers import Pointer, at
from dpsgym.backends.numba.spectral.exponentials import (
    CONSTRAINT,
    LIFT,
    MATRICES,
    constrain,
)
from dpsgym.discretise.conditions import CONDITION_SIZE, RIGHT_HAND_SIDE
from dpsgym.discretise.spectral import Operators
from dpsgym.model.boundary import LEFT, RIGHT


class Spectral(Block, Operators):
    """Its matrices are stored column by column."""

    equations: Equations
    substeps: int
    step: float
    zeros: Vector
    field_size: int  # of one field's operators
    # Where each part of the workspace starts.
    coefficients: int
    conditions: int
    built_for: int  # the coefficients and conditions that the operators hold, then a flag
    lifts: int
    drives: int
    stages: int
    halves: int
    sources: int
    gradients: int
    operators: int
    scratch: int
    frozen: int
    differences: int  # of the true coefficients from the frozen ones
    true_conditions: int
    true_rows: int
    derivative: int
    tally: int  # of the operations spent on exponentials


@inner
def condition_rows(scheme: Spectral, work: Pointer, field: int) -> Pointer:
    eq = scheme.equations
    return at(work, scheme.operators + field * scheme.field_size + MATRICES * eq.nodes * eq.stride)


@inner
def write_conditions(scheme: Spectral, field: int, conditions: Pointer, rows: Pointer) -> None:
    eq = scheme.equations
    for side in range(2):
        if scheme.ends[field, side] >= 0:
            weights = at(conditions, CONDITION_SIZE * scheme.ends[field, side])
            constrain(weights, side, at(scheme.slopes, 0), eq.nodes, eq.stride, rows)


@inlined
def boundary_data(scheme: Spectral, field: int, conditions: Pointer) -> tuple[float, float]:
    """g at each side."""
    left = scheme.ends[field, LEFT]
    right = scheme.ends[field, RIGHT]
    data = at(conditions, RIGHT_HAND_SIDE)
    a = data[CONDITION_SIZE * left] if left >= 0 else 0.0
    return a, data[CONDITION_SIZE * right] if right >= 0 else 0.0


@inlined
def unmet(
    rows: Pointer, data: tuple[float, float], profile: Pointer, stride: int
) -> tuple[float, float]:
    """g - B q at each side."""
    left = at(rows, CONSTRAINT * stride)
    right = at(rows, (CONSTRAINT + 1) * stride)
    return data[0] - dot(left, profile, stride), data[1] - dot(right, profile, stride)


@inner
def meet(rows: Pointer, data: tuple[float, float], profile: Pointer, stride: int) -> None:
    """Move the end nodes onto the conditions."""
    (a, b) = unmet(rows, data, profile, stride)
    lifts = at(rows, LIFT * stride)
    for n in range(0, stride, WIDTH):
        store(profile, n, load(profile, n) + a * load(lifts, n) + b * load(lifts, stride + n))
