"""The spectral scheme's corrections for what its frozen coefficients leave out."""

import math

from dpsgym.backends.numba.equations import evaluate
from dpsgym.backends.numba.native.algebra import combine, multiply_add
from dpsgym.backends.numba.native.jit import inner
from dpsgym.backends.numba.native.lanes import WIDTH, load, store
from dpsgym.backends.numba.native.pointers import Pointer, at
from dpsgym.backends.numba.spectral.exponentials import (
    DRIVE,
    ROWS,
    lift,
)
from dpsgym.backends.numba.spectral.layout import (
    Spectral,
    boundary_data,
    condition_rows,
    meet,
    unmet,
    write_conditions,
)
from dpsgym.model.boundary import LEFT, RIGHT


@inner
def freeze(scheme: Spectral, values: Pointer, work: Pointer) -> Pointer:
    """The values that the exponentials are built for."""
    frozen = at(work, scheme.frozen)
    for k in range(len(scheme.spacings)):
        frozen[k], spacing = values[k], scheme.spacings[k]
        if spacing and values[k] / scheme.nominal[k] > 0:
            power = math.floor(math.log(values[k] / scheme.nominal[k]) / spacing + 0.5)
            frozen[k] = scheme.nominal[k] * math.exp(power * spacing)
    return frozen


@inner
def note_differences(scheme: Spectral, state: Pointer, values: Pointer, work: Pointer) -> None:
    eq = scheme.equations
    differences = at(work, scheme.differences)
    conditions = at(work, scheme.true_conditions)
    evaluate(eq.coefficients, eq, state, values, differences)
    built_with = at(work, scheme.coefficients)
    combine(1.0, differences, -1.0, built_with, 2 * eq.fields * eq.stride, differences)
    evaluate(eq.boundary, eq, state, values, conditions)
    for field in range(eq.fields):
        rows = at(work, scheme.true_rows + field * ROWS * eq.stride)
        write_conditions(scheme, field, conditions, rows)
        lift(
            rows, scheme.ends[field, LEFT] >= 0, scheme.ends[field, RIGHT] >= 0, eq.nodes, eq.stride
        )


@inner
def meet_true_conditions(scheme: Spectral, state: Pointer, work: Pointer) -> None:
    stride = scheme.equations.stride
    for field in range(scheme.equations.fields):
        rows = at(work, scheme.true_rows + field * ROWS * stride)
        data = boundary_data(scheme, field, at(work, scheme.true_conditions))
        meet(rows, data, at(state, field * stride), stride)


@inner
def add_differences(scheme: Spectral, state: Pointer, work: Pointer, out: Pointer) -> None:
    """What the frozen operator leaves out of the rates, inside the plant and through its ends."""
    eq = scheme.equations
    zeros = at(scheme.zeros, 0)
    derivative = at(work, scheme.derivative)
    stride = eq.stride
    for field in range(eq.fields):
        profile = at(state, field * stride)
        rates = at(out, field * stride)
        rows = condition_rows(scheme, work, field)
        a, b = unmet(
            rows, boundary_data(scheme, field, at(work, scheme.conditions)), profile, stride
        )
        drives = at(rows, DRIVE * stride)
        speeds = at(work, scheme.differences + field * stride)
        multiply_add(at(scheme.slopes, 0), profile, eq.nodes, stride, zeros, derivative)
        for n in range(0, stride, WIDTH):
            through_ends = a * load(drives, n) + b * load(drives, stride + n)
            store(rates, n, load(rates, n) - through_ends - load(speeds, n) * load(derivative, n))
        if scheme.has_frozen_diffusivity:
            diffusivities = at(speeds, eq.fields * stride)
            multiply_add(at(scheme.curvatures, 0), profile, eq.nodes, stride, zeros, derivative)
            for n in range(0, stride, WIDTH):
                store(rates, n, load(rates, n) + load(diffusivities, n) * load(derivative, n))
