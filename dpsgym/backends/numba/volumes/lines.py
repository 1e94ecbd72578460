"""The finite volumes' ordinary differential equations, for callers in Python."""

import numpy as np

from dpsgym._support.arrays import Array, shaped
from dpsgym.backends.numba.equations import evaluate
from dpsgym.backends.numba.native.algebra import copy
from dpsgym.backends.numba.native.jit import kernel
from dpsgym.backends.numba.native.lanes import pad, padded
from dpsgym.backends.numba.native.pointers import at, row
from dpsgym.backends.numba.volumes.closure import close, forget
from dpsgym.backends.numba.volumes.layout import Volumes, lay_out, run
from dpsgym.backends.numba.volumes.rates import evaluate_rates
from dpsgym.discretise.grids import CellGrid
from dpsgym.discretise.scheme import Discretisation
from dpsgym.discretise.volumes import LINEAR, VOLUMES
from dpsgym.model import Plant


@kernel
def _evaluate(scheme: Volumes, states: Array, values: Array, memory: Array, rates: Array) -> None:
    eq = scheme.equations
    work = at(memory, 0)
    q = at(work, scheme.rows)
    size = eq.fields * eq.stride
    for k in range(len(states)):
        copy(row(states, k), size, q)
        forget(scheme, work)
        close(scheme, row(values, k), work, LINEAR)
        run(scheme, scheme.speeds, row(values, k), work, at(work, scheme.coefficients))
        evaluate_rates(scheme, row(values, k), work, LINEAR, row(rates, k))
        evaluate(eq.measure, eq, q, row(values, k), at(work, scheme.work_size))
        copy(q, size, row(states, k))


def completed(plant: Plant, grid: CellGrid, profiles: Array, values: Array) -> tuple[Array, Array]:
    """A stack of profiles with their ends and measurements set, and their time derivatives.

    Nothing is limited here, so that the equations are smooth.
    """
    scheme = lay_out(Discretisation(VOLUMES, plant, grid, 1.0, 2))
    stack = np.shape(profiles)[:-2]
    nodes = grid.intervals + 1
    states = pad(shaped("The profiles", profiles, (*stack, len(plant.fields), nodes)))
    values = shaped("The values", values, (*stack, len(plant.value_symbols)))
    rates = np.empty(states.shape)
    rows = (-1, scheme.equations.fields * scheme.equations.stride)
    memory = np.zeros(scheme.work_size + padded(scheme.equations.readings))
    _evaluate(
        scheme,
        states.reshape(rows),
        values.reshape(-1, values.shape[-1]),
        memory,
        rates.reshape(rows),
    )
    return states[..., :nodes], rates[..., :nodes]
