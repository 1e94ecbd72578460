"""The finite volumes' ordinary differential equations, for callers in Python."""

import numpy as np

from dpsgym._support.arrays import Array, shaped
from dpsgym.backends.numba.equations import evaluate
from dpsgym.backends.numba.native.algebra import copy
from dpsgym.backends.numba.native.jit import kernel
from dpsgym.backends.numba.native.lanes import pad, padded
from dpsgym.backends.numba.native.pointers import at, row
from dpsgym.backends.numba.volumes.closure import load_closed_state
from dpsgym.backends.numba.volumes.layout import Volumes, lay_out
from dpsgym.backends.numba.volumes.rates import evaluate_rates
from dpsgym.discretise.grids import CellGrid
from dpsgym.discretise.scheme import Discretisation
from dpsgym.discretise.volumes import LINEAR, VOLUMES
from dpsgym.model import Plant


@kernel
def _evaluate(scheme: Volumes, states: Array, values: Array, memory: Array, rates: Array) -> None:
    """Set each state's ends and measurements in place, and write its rates.

    `memory` holds the workspace, and then room for readings that nothing uses.
    """
    eq = scheme.equations
    work = at(memory, 0)
    q = at(work, scheme.rows)
    readings = at(work, scheme.work_size)
    for k in range(len(states)):
        load_closed_state(scheme, row(states, k), row(values, k), work, LINEAR)
        evaluate_rates(scheme, row(values, k), work, LINEAR, row(rates, k))
        evaluate(eq.measure, eq, q, row(values, k), readings)
        copy(q, eq.fields * eq.stride, row(states, k))


def completed(plant: Plant, grid: CellGrid, profiles: Array, values: Array) -> tuple[Array, Array]:
    """Return the profiles with their ends and measurements set, and their time derivatives.

    No limiter acts here, so the equations are smooth.

    Args:
        profiles: with the shape (..., fields, nodes), which both results have too.
        values: a vector of `Plant.values` for each state, with the shape (..., values).
    """
    # No step is taken, so any sample time will do.
    scheme = lay_out(Discretisation(VOLUMES, plant, grid, sample_time=1.0, substeps=2))
    eq = scheme.equations
    stack = np.shape(profiles)[:-2]
    nodes = grid.intervals + 1
    states = pad(shaped("The profiles", profiles, (*stack, len(plant.fields), nodes)))
    values = shaped("The values", values, (*stack, len(plant.value_symbols)))
    rates = np.empty(states.shape)
    state_size = eq.fields * eq.stride
    memory = np.zeros(scheme.work_size + padded(eq.readings))
    _evaluate(
        scheme,
        states.reshape(-1, state_size),
        values.reshape(-1, values.shape[-1]),
        memory,
        rates.reshape(-1, state_size),
    )
    return states[..., :nodes], rates[..., :nodes]
