"""The kernel of `discretise.fourier`. A factor on each wave is a convolution round the ring."""

import functools

import numpy as np

from dpsgym._support.arrays import Array, Complexes, Indices, Matrix, Vector
from dpsgym.backends.numba.equations import Equations, bind, evaluate, routine_of
from dpsgym.backends.numba.native.algebra import combine, copy
from dpsgym.backends.numba.native.blocks import Block
from dpsgym.backends.numba.native.jit import Routine, inner
from dpsgym.backends.numba.native.lanes import WIDTH, broadcast, load, pad, store
from dpsgym.backends.numba.native.pointers import Pointer, at, call, row
from dpsgym.backends.numba.stepper import Stepper, make_stepper, scheme_routine
from dpsgym.backends.numba.writer import Writer
from dpsgym.discretise.fourier import ORDERS, Factors
from dpsgym.discretise.lowering import Lowered
from dpsgym.discretise.scheme import Discretisation

# The rows of `kernels`, for each field. Then come the derivatives'.
HALF, HALF_SOURCE, WHOLE, FIRST, MIDDLE, LAST, DERIVATIVES = range(7)
STAGES = 7  # states in the workspace, before the rows that the rates read


class Fourier(Block):
    equations: Equations
    substeps: int
    rates: Routine
    tables: Matrix
    kernels: Matrix
    orders: Indices
    zeros: Vector


def _kernel(factors: Complexes, nodes: int) -> Array:
    """The response to a 1 at the first node, twice round, so that any shift of it is one slice."""
    return np.resize(np.fft.irfft(factors, nodes), 2 * nodes + WIDTH)


@functools.lru_cache(maxsize=128)
def _generate(lowered: Lowered) -> tuple[Routine, int]:
    writer = Writer(lowered, "rates", quick=True)
    cost = writer.rows(lowered.groups["rates"])
    return routine_of(writer), cost


def stepper(discretisation: Discretisation[Factors]) -> Stepper:
    factors = discretisation.constants
    equations = bind(discretisation.plant, discretisation.grid)
    fields = equations.fields
    nodes = equations.nodes
    size = equations.fields * equations.stride
    derivatives = (np.tile(waves, (fields, 1)) for waves in factors.derivatives.values())
    rates, cost = _generate(discretisation.equations)
    scheme = Fourier(
        equations=equations,
        substeps=discretisation.substeps,
        rates=rates,
        tables=pad(discretisation.tables),
        kernels=np.array(
            [_kernel(k, nodes) for k in np.vstack([*factors.propagators, *derivatives])]
        ),
        orders=np.array([*factors.derivatives]),
        zeros=np.zeros(size),
    )
    operations = nodes * (4 * cost + 2 * fields * nodes * (9 + 4 * len(scheme.orders)))
    work = (STAGES + len(ORDERS)) * size
    return make_stepper(_advance, scheme, discretisation.sample_time, work, operations)


@inner
def _convolve(scheme: Fourier, kind: int, vector: Pointer, start: Pointer, out: Pointer) -> None:
    """out = start + the kernels of that kind on `vector`, field by field."""
    eq = scheme.equations
    for field in range(eq.fields):
        first = field * eq.stride
        q = at(vector, first)
        kernel = at(row(scheme.kernels, kind * eq.fields + field), eq.nodes)
        for n in range(0, eq.stride, WIDTH):
            # Two sums, so that each need not wait for the last.
            even = load(start, first + n) + load(kernel, n) * q[0]
            odd = broadcast(0.0)
            for j in range(1, eq.nodes, 2):
                odd += load(kernel, n - j) * q[j]
                even += load(kernel, n - j - 1) * q[j + 1]
            store(out, first + n, even + odd)


@inner
def _rates(scheme: Fourier, state: Pointer, values: Pointer, rows: Pointer, out: Pointer) -> None:
    eq = scheme.equations
    size = eq.fields * eq.stride
    copy(state, size, rows)
    for k in range(len(scheme.orders)):
        derivative = at(rows, scheme.orders[k] * size)
        _convolve(scheme, DERIVATIVES + k, state, at(scheme.zeros, 0), derivative)
    call(scheme.rates, (rows, values, at(scheme.tables, 0), out, eq.stride, eq.nodes))


@scheme_routine(Fourier)
def _advance(
    scheme: Fourier, state: Pointer, values: Pointer, work: Pointer, trace: Pointer
) -> None:
    eq = scheme.equations
    zeros = at(scheme.zeros, 0)
    size = eq.fields * eq.stride
    half = work
    a = at(work, size)
    b = at(work, 2 * size)
    n_q = at(b, size)
    n_a = at(b, 2 * size)
    n_b = at(b, 3 * size)
    n_c = at(b, 4 * size)
    rows = at(work, STAGES * size)
    evaluate(eq.measure, eq, state, values, trace)
    for substep in range(scheme.substeps):
        _rates(scheme, state, values, rows, n_q)
        _convolve(scheme, HALF, state, zeros, half)
        _convolve(scheme, HALF_SOURCE, n_q, half, a)
        _rates(scheme, a, values, rows, n_a)
        _convolve(scheme, HALF_SOURCE, n_a, half, b)
        _rates(scheme, b, values, rows, n_b)
        combine(2.0, n_b, -1.0, n_q, size, n_c)
        _convolve(scheme, HALF, a, zeros, half)
        _convolve(scheme, HALF_SOURCE, n_c, half, b)
        _rates(scheme, b, values, rows, n_c)
        combine(1.0, n_a, 1.0, n_b, size, n_a)
        _convolve(scheme, WHOLE, state, zeros, a)
        _convolve(scheme, FIRST, n_q, a, a)
        _convolve(scheme, MIDDLE, n_a, a, a)
        _convolve(scheme, LAST, n_c, a, state)
        evaluate(eq.measure, eq, state, values, at(trace, (substep + 1) * eq.readings))
