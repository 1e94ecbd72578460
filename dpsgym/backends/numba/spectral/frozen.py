"""Freezing the parameters that change at every sample, and correcting for what that leaves out.

The propagators are built for frozen values, which change rarely. The true operator's difference
from the frozen one joins the nonlinear term, and the end nodes meet the true conditions.
"""

import math

from dpsgym.backends.numba.equations import evaluate
from dpsgym.backends.numba.native.algebra import combine, multiply_add
from dpsgym.backends.numba.native.jit import inner
from dpsgym.backends.numba.native.lanes import WIDTH, load, store
from dpsgym.backends.numba.native.pointers import Pointer, at
from dpsgym.backends.numba.spectral.conditions import (
    boundary_data,
    boundary_residuals,
    meet_conditions,
    write_constraints,
    write_lifting,
)
from dpsgym.backends.numba.spectral.layout import BOUNDARY_ROWS, DRIVE, Spectral, boundary_rows
from dpsgym.model.boundary import LEFT, RIGHT


@inner
def freeze(scheme: Spectral, values: Pointer, work: Pointer) -> Pointer:
    """Return a pointer to the values that the propagators are to be built for.

    A frozen value is the nearest nominal × exp(n spacing), for a whole number n. A value without a
    spacing, or without the sign of its nominal value, stays as it is.
    """
    frozen_values = at(work, scheme.frozen_values)
    for k in range(len(scheme.spacings)):
        spacing = scheme.spacings[k]
        frozen_values[k] = values[k]
        if spacing != 0 and values[k] / scheme.nominal[k] > 0:
            power = math.floor(math.log(values[k] / scheme.nominal[k]) / spacing + 0.5)
            frozen_values[k] = scheme.nominal[k] * math.exp(power * spacing)
    return frozen_values


@inner
def prepare_corrections(scheme: Spectral, state: Pointer, values: Pointer, work: Pointer) -> None:
    """Write the true coefficients minus the frozen ones, and the true conditions' B, S and g."""
    eq = scheme.equations
    differences = at(work, scheme.differences)
    frozen_coefficients = at(work, scheme.coefficients)
    evaluate(eq.coefficients, eq, state, values, differences)
    combine(1.0, differences, -1.0, frozen_coefficients, 2 * eq.fields * eq.stride, differences)

    conditions = at(work, scheme.true_conditions)
    evaluate(eq.boundary, eq, state, values, conditions)
    for field in range(eq.fields):
        rows = at(work, scheme.true_rows + field * BOUNDARY_ROWS * eq.stride)
        write_constraints(scheme, field, conditions, rows)
        write_lifting(scheme, field, rows)


@inner
def meet_true_conditions(scheme: Spectral, state: Pointer, work: Pointer) -> None:
    """Move each field's end nodes onto the conditions at the true values."""
    stride = scheme.equations.stride
    for field in range(scheme.equations.fields):
        rows = at(work, scheme.true_rows + field * BOUNDARY_ROWS * stride)
        data = boundary_data(scheme, field, at(work, scheme.true_conditions))
        meet_conditions(rows, data, at(state, field * stride), stride)


@inner
def add_corrections(scheme: Spectral, state: Pointer, work: Pointer, out: Pointer) -> None:
    """Add to the rates in `out` what the frozen operator leaves out.

    With the frozen A, B, S and g, and Δ for true minus frozen, that is

        -A S (g - B q) - Δspeed q_x + Δdiffusivity q_xx.
    """
    eq = scheme.equations
    stride = eq.stride
    zeros = at(scheme.zeros, 0)
    derivative = at(work, scheme.derivative)
    for field in range(eq.fields):
        profile = at(state, field * stride)
        rates = at(out, field * stride)
        rows = boundary_rows(scheme, work, field)
        data = boundary_data(scheme, field, at(work, scheme.conditions))
        left, right = boundary_residuals(rows, data, profile, stride)
        left_drive = at(rows, (DRIVE + LEFT) * stride)
        right_drive = at(rows, (DRIVE + RIGHT) * stride)
        extra_speeds = at(work, scheme.differences + field * stride)
        multiply_add(at(scheme.differentiation, 0), profile, eq.nodes, stride, zeros, derivative)
        for n in range(0, stride, WIDTH):
            through_ends = left * load(left_drive, n) + right * load(right_drive, n)
            rate = load(rates, n) - through_ends
            store(rates, n, rate - load(extra_speeds, n) * load(derivative, n))
        if scheme.has_frozen_diffusivity:
            extra_diffusivities = at(extra_speeds, eq.fields * stride)
            multiply_add(at(scheme.curvatures, 0), profile, eq.nodes, stride, zeros, derivative)
            for n in range(0, stride, WIDTH):
                store(rates, n, load(rates, n) + load(extra_diffusivities, n) * load(derivative, n))
