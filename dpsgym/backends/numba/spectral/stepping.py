"""The kernel of `discretise.spectral`. It keeps its exponentials until a coefficient changes."""

from dataclasses import replace

import numpy as np

from dpsgym.backends.numba.equations import bind, evaluate
from dpsgym.backends.numba.native.algebra import combine, copy, multiply_add
from dpsgym.backends.numba.native.jit import inner
from dpsgym.backends.numba.native.lanes import WIDTH, pad, padded
from dpsgym.backends.numba.native.pointers import Pointer, at
from dpsgym.backends.numba.spectral.exponentials import (
    DRIVE,
    FIRST,
    HALF,
    HALF_SOURCE,
    LAST,
    LIFT,
    MATRICES,
    MIDDLE,
    ROWS,
    SCRATCH_MATRICES,
    WHOLE,
    build,
)
from dpsgym.backends.numba.spectral.frozen import (
    add_differences,
    freeze,
    meet_true_conditions,
    note_differences,
)
from dpsgym.backends.numba.spectral.layout import (
    Spectral,
    boundary_data,
    condition_rows,
    meet,
    write_conditions,
)
from dpsgym.backends.numba.stepper import Stepper, make_stepper, scheme_routine, starts_of
from dpsgym.discretise.conditions import CONDITION_SIZE, RIGHT_HAND_SIDE
from dpsgym.discretise.scheme import Discretisation
from dpsgym.discretise.spectral import Operators
from dpsgym.model.boundary import LEFT, RIGHT


def stepper(discretisation: Discretisation[Operators]) -> Stepper:
    plant = discretisation.plant
    operators = discretisation.constants
    equations = bind(plant, discretisation.grid)
    fields = equations.fields
    nodes = equations.nodes
    stride = equations.stride
    size = fields * stride
    conditions = padded(CONDITION_SIZE * len(plant.conditions))
    field_size = (MATRICES * nodes + ROWS) * stride
    lengths = {
        "coefficients": 2 * size,
        "conditions": conditions,
        "built_for": 2 * size + conditions + WIDTH,
        "lifts": size,
        "drives": size,
        "stages": 2 * size,
        "halves": size,
        "sources": 4 * size,
        "gradients": 3 * size,
        "operators": fields * field_size,
        "scratch": SCRATCH_MATRICES * nodes * stride,
        "frozen": padded(len(plant.value_symbols)),
        "differences": 2 * size,
        "true_conditions": conditions,
        "true_rows": fields * ROWS * stride,
        "derivative": stride,
        "tally": WIDTH,
    }
    columns = replace(
        operators, slopes=pad(operators.slopes.T), curvatures=pad(operators.curvatures.T)
    )
    scheme = Spectral(
        **vars(columns),
        equations=equations,
        substeps=discretisation.substeps,
        step=discretisation.step,
        zeros=np.zeros(stride),
        field_size=field_size,
        **starts_of(lengths),
    )
    products = 9 + 4 * (equations.orders + scheme.is_frozen + scheme.has_frozen_diffusivity)
    cost = nodes * (4 * equations.source_cost + fields * (2 * nodes * products + 8))
    work = sum(lengths.values())
    return make_stepper(
        _advance, scheme, discretisation.sample_time, work, cost, tally=scheme.tally
    )


@inner
def _is_stale(scheme: Spectral, work: Pointer) -> bool:
    """Whether the operators were built for other coefficients. Notes the present ones."""
    eq = scheme.equations
    size = scheme.built_for - scheme.coefficients
    present = at(work, scheme.coefficients)
    built = at(work, scheme.built_for)
    stale = built[size] == 0
    for first in range(0, 2 * eq.fields * eq.stride, eq.stride):
        for n in range(first, first + eq.nodes):
            stale |= present[n] != built[n]
    for k in range(len(eq.condition_fields)):
        first = scheme.conditions - scheme.coefficients + CONDITION_SIZE * k
        for n in range(first, first + RIGHT_HAND_SIDE):
            stale |= present[n] != built[n]
    if stale:
        copy(present, size, built)
        built[size] = 1.0
    return stale


@inner
def _rebuild(scheme: Spectral, work: Pointer) -> None:
    eq = scheme.equations
    nodes = eq.nodes
    stride = eq.stride
    operator = at(work, scheme.scratch)
    for field in range(eq.fields):
        speeds = at(work, scheme.coefficients + field * stride)
        diffusivities = at(speeds, eq.fields * stride)
        for j in range(nodes):
            for i in range(stride):
                entry = diffusivities[i] * scheme.curvatures[j, i] - speeds[i] * scheme.slopes[j, i]
                operator[j * stride + i] = entry if i < nodes else 0.0
        write_conditions(
            scheme, field, at(work, scheme.conditions), condition_rows(scheme, work, field)
        )
        left = scheme.ends[field, LEFT] >= 0
        right = scheme.ends[field, RIGHT] >= 0
        out = at(work, scheme.operators + field * scheme.field_size)
        zeros = at(scheme.zeros, 0)
        products = build(operator, left, right, scheme.step, nodes, stride, zeros, out)
        work[scheme.tally] += 2.0 * nodes**3 * products


@inner
def _apply_conditions(scheme: Spectral, state: Pointer, work: Pointer) -> None:
    """Work out S g and A S g, and meet the conditions."""
    stride = scheme.equations.stride
    for field in range(scheme.equations.fields):
        rows = condition_rows(scheme, work, field)
        (a, b) = boundary_data(scheme, field, at(work, scheme.conditions))
        lifts = at(rows, LIFT * stride)
        drives = at(rows, DRIVE * stride)
        combine(a, lifts, b, at(lifts, stride), stride, at(work, scheme.lifts + field * stride))
        combine(a, drives, b, at(drives, stride), stride, at(work, scheme.drives + field * stride))
        meet(rows, (a, b), at(state, field * stride), stride)


@inner
def _sources(
    scheme: Spectral, state: Pointer, values: Pointer, work: Pointer, out: Pointer
) -> None:
    eq = scheme.equations
    size = eq.fields * eq.stride
    if scheme.is_frozen:
        meet_true_conditions(scheme, state, work)
    if eq.orders:
        rows = at(work, scheme.gradients)
        copy(state, size, rows)
        for first in range(0, eq.orders * size, eq.stride):
            profile = at(rows, first)
            slope = at(rows, first + size)
            multiply_add(
                at(scheme.slopes, 0), profile, eq.nodes, eq.stride, at(scheme.zeros, 0), slope
            )
        state = rows
    evaluate(eq.sources, eq, state, values, out)
    combine(1.0, out, 1.0, at(work, scheme.drives), size, out)
    if scheme.is_frozen:
        add_differences(scheme, state, work, out)


@inner
def _propagate(
    scheme: Spectral, work: Pointer, matrix: int, vector: Pointer, start: Pointer, out: Pointer
) -> None:
    """out = start + matrix vector, field by field."""
    eq = scheme.equations
    for field in range(eq.fields):
        first = field * eq.stride
        columns = at(
            work, scheme.operators + field * scheme.field_size + matrix * eq.nodes * eq.stride
        )
        multiply_add(
            columns, at(vector, first), eq.nodes, eq.stride, at(start, first), at(out, first)
        )


@scheme_routine(Spectral)
def _advance(
    scheme: Spectral, state: Pointer, values: Pointer, work: Pointer, trace: Pointer
) -> None:
    eq = scheme.equations
    size = eq.fields * eq.stride
    evaluate(eq.measure, eq, state, values, trace)
    frozen = freeze(scheme, values, work) if scheme.is_frozen else values
    evaluate(eq.coefficients, eq, state, frozen, at(work, scheme.coefficients))
    evaluate(eq.boundary, eq, state, frozen, at(work, scheme.conditions))
    if scheme.is_frozen:
        note_differences(scheme, state, values, work)
    if _is_stale(scheme, work):
        _rebuild(scheme, work)
    _apply_conditions(scheme, state, work)
    lifts = at(work, scheme.lifts)
    half = at(work, scheme.halves)
    a = at(work, scheme.stages)
    b = at(work, scheme.stages + size)
    f0 = at(work, scheme.sources)
    fa = at(work, scheme.sources + size)
    fb = at(fa, size)
    fc = at(fa, 2 * size)
    for substep in range(scheme.substeps):
        _sources(scheme, state, values, work, f0)
        _propagate(scheme, work, HALF, state, lifts, half)
        _propagate(scheme, work, HALF_SOURCE, f0, half, a)
        _sources(scheme, a, values, work, fa)
        _propagate(scheme, work, HALF_SOURCE, fa, half, b)
        _sources(scheme, b, values, work, fb)
        combine(2.0, fb, -1.0, f0, size, fc)
        _propagate(scheme, work, HALF, a, lifts, half)
        _propagate(scheme, work, HALF_SOURCE, fc, half, b)
        _sources(scheme, b, values, work, fc)
        combine(1.0, fa, 1.0, fb, size, fa)
        _propagate(scheme, work, WHOLE, state, lifts, a)
        _propagate(scheme, work, FIRST, f0, a, a)
        _propagate(scheme, work, MIDDLE, fa, a, a)
        _propagate(scheme, work, LAST, fc, a, state)
        if scheme.is_frozen:
            meet_true_conditions(scheme, state, work)
        evaluate(eq.measure, eq, state, values, at(trace, (substep + 1) * eq.readings))
