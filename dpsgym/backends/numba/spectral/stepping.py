"""Advancing the spectral scheme by one sample.

The propagators stay in the workspace from sample to sample, until a coefficient changes.
"""

from dpsgym.backends.numba import etdrk4
from dpsgym.backends.numba.equations import evaluate
from dpsgym.backends.numba.native.algebra import combine, copy, multiply_add
from dpsgym.backends.numba.native.jit import inner
from dpsgym.backends.numba.native.pointers import Pointer, at
from dpsgym.backends.numba.spectral.conditions import boundary_data, meet_conditions
from dpsgym.backends.numba.spectral.exponentials import build_propagators
from dpsgym.backends.numba.spectral.frozen import (
    add_corrections,
    freeze,
    meet_true_conditions,
    prepare_corrections,
)
from dpsgym.backends.numba.spectral.layout import (
    DRIVE,
    LIFT,
    Spectral,
    boundary_rows,
    lay_out,
    propagator_of,
)
from dpsgym.backends.numba.stepper import Stepper, make_stepper, scheme_routine
from dpsgym.discretise.conditions import CONDITION_SIZE, RIGHT_HAND_SIDE
from dpsgym.discretise.scheme import Discretisation
from dpsgym.discretise.spectral import Operators


def stepper(discretisation: Discretisation[Operators]) -> Stepper:
    """Return the stepper of a plant with diffusion."""
    scheme = lay_out(discretisation)
    sample_time = discretisation.sample_time
    operations = _substep_operations(scheme)
    return make_stepper(
        _advance, scheme, sample_time, scheme.work_size, operations, tally=scheme.tally
    )


def _substep_operations(scheme: Spectral) -> int:
    """Return the operations in a substep, apart from those that build propagators."""
    eq = scheme.equations
    product_operations = 2 * eq.fields * eq.nodes**2  # a matrix times each field's profile
    derivatives = eq.orders
    if scheme.is_frozen:
        derivatives += 1
    if scheme.has_frozen_diffusivity:
        derivatives += 1
    pointwise_operations = eq.nodes * (eq.source_cost + 2 * eq.fields)
    nonlinear_operations = pointwise_operations + derivatives * product_operations
    return etdrk4.step_operations(nonlinear_operations, product_operations)


@inner
def _update_propagators(scheme: Spectral, work: Pointer) -> None:
    """Build the propagators, unless they were built for the present coefficients and conditions.

    The comparison leaves out the rows' padding, and the right-hand sides g, which M does not hold.
    """
    eq = scheme.equations
    size = scheme.built_for - scheme.coefficients
    present = at(work, scheme.coefficients)
    built_for = at(work, scheme.built_for)
    is_stale = built_for[size] == 0  # this flag is 0 in a fresh workspace
    for first in range(0, 2 * eq.fields * eq.stride, eq.stride):
        for n in range(first, first + eq.nodes):
            is_stale |= present[n] != built_for[n]
    for k in range(len(eq.condition_fields)):
        first = scheme.conditions - scheme.coefficients + CONDITION_SIZE * k
        for n in range(first, first + RIGHT_HAND_SIDE):
            is_stale |= present[n] != built_for[n]
    if is_stale:
        copy(present, size, built_for)
        built_for[size] = 1.0
        for field in range(eq.fields):
            build_propagators(scheme, work, field)


@inner
def _apply_conditions(scheme: Spectral, state: Pointer, work: Pointer) -> None:
    """Write S g and A S g for this sample, and move the state's ends onto the conditions."""
    stride = scheme.equations.stride
    for field in range(scheme.equations.fields):
        first = field * stride
        rows = boundary_rows(scheme, work, field)
        lifts = at(rows, LIFT * stride)
        drives = at(rows, DRIVE * stride)
        lifted_data = at(work, scheme.lifted_data + first)
        boundary_forcing = at(work, scheme.boundary_forcing + first)
        left, right = boundary_data(scheme, field, at(work, scheme.conditions))
        combine(left, lifts, right, at(lifts, stride), stride, lifted_data)
        combine(left, drives, right, at(drives, stride), stride, boundary_forcing)
        meet_conditions(rows, (left, right), at(state, first), stride)


@inner
def _nonlinear_term(
    scheme: Spectral, state: Pointer, values: Pointer, work: Pointer, out: Pointer
) -> None:
    """Set out = sources + A S g, with the corrections for any frozen values.

    With frozen values, this first moves the state's ends onto the true conditions.
    """
    eq = scheme.equations
    size = eq.fields * eq.stride
    if scheme.is_frozen:
        meet_true_conditions(scheme, state, work)
    rows = state
    if eq.orders > 0:  # the sources read derivatives, in the rows that follow the profiles
        rows = at(work, scheme.derivatives)
        copy(state, size, rows)
        differentiation = at(scheme.differentiation, 0)
        zeros = at(scheme.zeros, 0)
        for first in range(0, eq.orders * size, eq.stride):
            derivative = at(rows, first + size)
            multiply_add(differentiation, at(rows, first), eq.nodes, eq.stride, zeros, derivative)
    evaluate(eq.sources, eq, rows, values, out)
    combine(1.0, out, 1.0, at(work, scheme.boundary_forcing), size, out)
    if scheme.is_frozen:
        add_corrections(scheme, rows, work, out)


@inner
def _propagate(
    scheme: Spectral, work: Pointer, propagator: int, vector: Pointer, start: Pointer, out: Pointer
) -> None:
    """Set out = start + propagator vector, field by field."""
    eq = scheme.equations
    for field in range(eq.fields):
        first = field * eq.stride
        matrix = propagator_of(scheme, work, field, propagator)
        multiply_add(
            matrix, at(vector, first), eq.nodes, eq.stride, at(start, first), at(out, first)
        )


_step = etdrk4.make_step(_propagate, _nonlinear_term)


@scheme_routine(Spectral)
def _advance(
    scheme: Spectral, state: Pointer, values: Pointer, work: Pointer, trace: Pointer
) -> None:
    """Advance the state by one sample."""
    eq = scheme.equations
    evaluate(eq.measure, eq, state, values, trace)

    frozen_values = freeze(scheme, values, work) if scheme.is_frozen else values
    evaluate(eq.coefficients, eq, state, frozen_values, at(work, scheme.coefficients))
    evaluate(eq.boundary, eq, state, frozen_values, at(work, scheme.conditions))
    if scheme.is_frozen:
        prepare_corrections(scheme, state, values, work)
    _update_propagators(scheme, work)
    _apply_conditions(scheme, state, work)

    for substep in range(scheme.substeps):
        # The propagators give only P q, so each stage gets S g added back.
        _step(scheme, state, values, work, at(work, scheme.lifted_data))
        if scheme.is_frozen:
            meet_true_conditions(scheme, state, work)
        evaluate(eq.measure, eq, state, values, at(trace, (substep + 1) * eq.readings))
