"""The spectral scheme's constants, and the layout of its workspace."""

from dataclasses import replace

import numpy as np

from dpsgym._support.arrays import Vector
from dpsgym.backends.numba.equations import Equations, bind
from dpsgym.backends.numba.etdrk4 import PROPAGATOR_COUNT, STAGE_VECTORS
from dpsgym.backends.numba.native.blocks import Block
from dpsgym.backends.numba.native.jit import inlined
from dpsgym.backends.numba.native.lanes import WIDTH, pad, padded
from dpsgym.backends.numba.native.pointers import Pointer, at
from dpsgym.backends.numba.stepper import starts_of
from dpsgym.discretise.conditions import CONDITION_SIZE
from dpsgym.discretise.scheme import Discretisation
from dpsgym.discretise.spectral import Operators

# A field's boundary rows come in pairs. The row for one side is at the pair's index plus the side.
CONSTRAINT = 0  # the rows of B
LIFT = 2  # the columns of S
DRIVE = 4  # the columns of A S
BOUNDARY_ROWS = 6

SCRATCH_MATRICES = 7  # for building the propagators: A, P, a spare matrix, and φ0 to φ3


class Spectral(Block, Operators):
    """The constants of the spectral scheme. Its matrices are stored column by column."""

    equations: Equations
    substeps: int
    step: float
    zeros: Vector  # of one row's size
    field_size: int  # of one field's part of `operators`
    work_size: int
    # Where each part of the workspace starts.
    coefficients: int  # the speeds and then the diffusivities, at the frozen values
    conditions: int  # at the frozen values; they must follow the coefficients directly
    built_for: int  # the coefficients and conditions that `operators` holds, and then a flag
    lifted_data: int  # S g
    boundary_forcing: int  # A S g
    stages: int
    derivatives: int  # the profiles, and their first and second derivatives
    operators: int  # for each field, its propagators and then its boundary rows
    scratch: int
    frozen_values: int
    differences: int  # the true coefficients minus the frozen ones
    true_conditions: int
    true_rows: int  # each field's boundary rows for the true conditions
    derivative: int  # of one profile
    tally: int  # the operations spent on building propagators


def lay_out(discretisation: Discretisation[Operators]) -> Spectral:
    """Return the block that the spectral kernels read."""
    plant = discretisation.plant
    operators = discretisation.constants
    equations = bind(plant, discretisation.grid)
    fields = equations.fields
    nodes = equations.nodes
    stride = equations.stride
    size = fields * stride
    conditions_size = padded(CONDITION_SIZE * len(plant.conditions))
    field_size = (PROPAGATOR_COUNT * nodes + BOUNDARY_ROWS) * stride
    lengths = {
        "coefficients": 2 * size,
        "conditions": conditions_size,
        "built_for": 2 * size + conditions_size + WIDTH,
        "lifted_data": size,
        "boundary_forcing": size,
        "stages": STAGE_VECTORS * size,
        "derivatives": 3 * size,
        "operators": fields * field_size,
        "scratch": SCRATCH_MATRICES * nodes * stride,
        "frozen_values": padded(len(plant.value_symbols)),
        "differences": 2 * size,
        "true_conditions": conditions_size,
        "true_rows": fields * BOUNDARY_ROWS * stride,
        "derivative": stride,
        "tally": WIDTH,
    }
    by_column = replace(
        operators,
        differentiation=pad(operators.differentiation.T),
        curvatures=pad(operators.curvatures.T),
    )
    return Spectral(
        **vars(by_column),
        equations=equations,
        substeps=discretisation.substeps,
        step=discretisation.step,
        zeros=np.zeros(stride),
        field_size=field_size,
        work_size=sum(lengths.values()),
        **starts_of(lengths),
    )


@inlined
def propagator_of(scheme: Spectral, work: Pointer, field: int, propagator: int) -> Pointer:
    """Return a pointer to one of a field's propagators, such as `etdrk4.HALF`."""
    eq = scheme.equations
    first = scheme.operators + field * scheme.field_size
    return at(work, first + propagator * eq.nodes * eq.stride)


@inlined
def boundary_rows(scheme: Spectral, work: Pointer, field: int) -> Pointer:
    """Return a pointer to the boundary rows that a field's propagators were built with."""
    return propagator_of(scheme, work, field, PROPAGATOR_COUNT)
