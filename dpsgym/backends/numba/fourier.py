"""The compiled form of `discretise.fourier`: ETDRK4 on a periodic domain.

Multiplying each Fourier mode by a factor is the same as a circular convolution of the profile.
This kernel convolves, and so takes no Fourier transform while it steps.
"""

import functools

import numpy as np

from dpsgym._support.arrays import Array, Complexes, Indices, Matrix, Vector
from dpsgym.backends.numba import etdrk4
from dpsgym.backends.numba.equations import Equations, bind, evaluate, routine_of
from dpsgym.backends.numba.etdrk4 import PROPAGATOR_COUNT, STAGE_VECTORS
from dpsgym.backends.numba.native.algebra import copy
from dpsgym.backends.numba.native.blocks import Block
from dpsgym.backends.numba.native.jit import Routine, inner
from dpsgym.backends.numba.native.lanes import WIDTH, broadcast, load, pad, store
from dpsgym.backends.numba.native.pointers import Pointer, at, call, row
from dpsgym.backends.numba.stepper import Stepper, make_stepper, scheme_routine, starts_of
from dpsgym.backends.numba.writer import Writer
from dpsgym.discretise.fourier import ORDERS, Factors
from dpsgym.discretise.lowering import Lowered
from dpsgym.discretise.scheme import Discretisation


class Fourier(Block):
    """The constants of the Fourier scheme, and the layout of its workspace."""

    equations: Equations
    substeps: int
    rates: Routine  # writes N, a row for each field
    tables: Matrix  # the functions of x that `rates` reads
    # An impulse response for each operator and field. The operators are the propagators, and then
    # the derivatives of the `orders`.
    responses: Matrix
    orders: Indices  # of the derivatives that N holds
    zeros: Vector  # of a state's size
    # Where each part of the workspace starts.
    stages: int
    derivatives: int  # the rows that `rates` reads, with the shape (all orders, fields, stride)


def _impulse_response(factors: Complexes, nodes: int) -> Array:
    """Return the response to a 1 at the first node, of the operator with these Fourier factors.

    The response is repeated, so that any circular shift of it is one contiguous slice.
    """
    return np.resize(np.fft.irfft(factors, nodes), 2 * nodes + WIDTH)


@functools.lru_cache(maxsize=128)
def _generate_rates(lowered: Lowered) -> tuple[Routine, int]:
    """Return the routine that evaluates N, and its operations at one node."""
    writer = Writer(lowered, "rates")
    operations = writer.rows(lowered.groups["rates"])
    return routine_of(writer), operations


def stepper(discretisation: Discretisation[Factors]) -> Stepper:
    """Return the stepper of a periodic plant."""
    factors = discretisation.constants
    equations = bind(discretisation.plant, discretisation.grid)
    fields = equations.fields
    nodes = equations.nodes
    size = fields * equations.stride
    rates, rate_operations = _generate_rates(discretisation.equations)
    derivative_factors = [np.tile(modes, (fields, 1)) for modes in factors.derivatives.values()]
    all_factors = np.vstack([*factors.propagators, *derivative_factors])
    lengths = {"stages": STAGE_VECTORS * size, "derivatives": len(ORDERS) * size}
    scheme = Fourier(
        equations=equations,
        substeps=discretisation.substeps,
        rates=rates,
        tables=pad(discretisation.tables),
        responses=np.array([_impulse_response(modes, nodes) for modes in all_factors]),
        orders=np.array(list(factors.derivatives)),
        zeros=np.zeros(size),
        **starts_of(lengths),
    )
    convolution_operations = 2 * fields * nodes**2
    nonlinear_operations = nodes * rate_operations + len(scheme.orders) * convolution_operations
    operations = etdrk4.step_operations(nonlinear_operations, convolution_operations)
    work_size = sum(lengths.values())
    return make_stepper(_advance, scheme, discretisation.sample_time, work_size, operations)


@inner
def _convolve(
    scheme: Fourier, work: Pointer, operator: int, vector: Pointer, start: Pointer, out: Pointer
) -> None:
    """Set out = start + operator vector, field by field. The number of nodes is odd."""
    eq = scheme.equations
    for field in range(eq.fields):
        first = field * eq.stride
        q = at(vector, first)
        # Pointing at the second copy lets the index n - j be negative.
        response = at(row(scheme.responses, operator * eq.fields + field), eq.nodes)
        for n in range(0, eq.stride, WIDTH):
            # There are two sums, so that an addition need not wait for the one before it.
            even = load(start, first + n) + load(response, n) * q[0]
            odd = broadcast(0.0)
            for j in range(1, eq.nodes, 2):
                odd += load(response, n - j) * q[j]
                even += load(response, n - j - 1) * q[j + 1]
            store(out, first + n, even + odd)


@inner
def _nonlinear_term(
    scheme: Fourier, state: Pointer, values: Pointer, work: Pointer, out: Pointer
) -> None:
    """Set out = N(state), after taking the derivatives that N holds."""
    eq = scheme.equations
    size = eq.fields * eq.stride
    rows = at(work, scheme.derivatives)
    copy(state, size, rows)
    for k in range(len(scheme.orders)):
        derivative = at(rows, scheme.orders[k] * size)
        _convolve(scheme, work, PROPAGATOR_COUNT + k, state, at(scheme.zeros, 0), derivative)
    call(scheme.rates, (rows, values, at(scheme.tables, 0), out, eq.stride, eq.nodes))


_step = etdrk4.make_step(_convolve, _nonlinear_term)


@scheme_routine(Fourier)
def _advance(
    scheme: Fourier, state: Pointer, values: Pointer, work: Pointer, trace: Pointer
) -> None:
    """Advance the state by one sample. A periodic domain has no boundary values to put back."""
    eq = scheme.equations
    evaluate(eq.measure, eq, state, values, trace)
    for substep in range(scheme.substeps):
        _step(scheme, state, values, work, at(scheme.zeros, 0))
        evaluate(eq.measure, eq, state, values, at(trace, (substep + 1) * eq.readings))
