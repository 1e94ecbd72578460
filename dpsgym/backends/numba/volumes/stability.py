"""How fast the finite volumes change, and which steps are stable at those rates.

Two rates limit a step. The crossing rate is the number of cells that the fastest wave crosses in
unit time. The stiffness is an estimated bound on the spectral radius of the rates' Jacobian.
"""

import math

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.backends.numba.native.algebra import copy
from dpsgym.backends.numba.native.jit import inlined, inner, kernel
from dpsgym.backends.numba.native.lanes import pad
from dpsgym.backends.numba.native.pointers import Pointer, at, row
from dpsgym.backends.numba.volumes.closure import load_closed_state, reset_closure
from dpsgym.backends.numba.volumes.layout import Volumes, update_coefficients
from dpsgym.backends.numba.volumes.rates import evaluate_rates
from dpsgym.discretise.volumes import LINEAR
from dpsgym.model import Plant

# The stiffness is probed with a sawtooth of this size, in half-ranges. It is large enough that a
# root's infinite derivative at 0 does not count.
RIPPLE = 1e-3
RIPPLE_CREST = 1.2  # and its trough is 2 lower, so the sawtooth also moves the mean
ADVECTIVE_PECLET = 5  # the cell Péclet number from which a wave's full speed limits the step

SSP_STAGES = 4
USE_SSP = 0  # a plan with this count of Chebyshev stages takes SSP steps
MOST_STAGES = 200  # of a Chebyshev step
LARGEST_RATE = 1e9  # times a substep's length, so that the count of steps fits an integer
# The methods' stability limits. Each leaves room for rates that are a quarter higher.
SSP_STEPS_PER_CELL = 0.48
SSP_STEPS_PER_STIFFNESS = 0.26
CHEBYSHEV_STEPS_PER_CELL = 1.25
SQUARED_STAGES_PER_STIFFNESS = 4
FEWEST_STAGES = 3


@inner
def _crossing_rate(scheme: Volumes, work: Pointer) -> float:
    """Return the number of cells that the fastest wave crosses in unit time.

    Where diffusion outruns a wave within a cell, only the mean of its rate over the plant counts,
    and that rate is at most speed² / diffusivity.
    """
    eq = scheme.equations
    fastest = 0.0
    for field in range(eq.fields):
        speeds = at(work, scheme.coefficients + field * eq.stride)
        diffusivities = at(speeds, eq.fields * eq.stride)
        mean = 0.0
        for n in range(eq.nodes):
            speed = abs(speeds[n])
            diffusivity = diffusivities[n]
            nearest_cell = min(max(n, 1), eq.nodes - 2)
            per_width = scheme.per_width[nearest_cell]
            if speed >= ADVECTIVE_PECLET * diffusivity * per_width:
                fastest = max(fastest, speed * per_width)
            elif n == nearest_cell and diffusivity > 0:
                mean += speed * min(per_width, speed / diffusivity) / eq.nodes
        fastest = max(fastest, mean)
    return fastest


@inlined
def _measure_couplings(scheme: Volumes, values: Pointer, work: Pointer) -> None:
    """Write C[i, j], the largest change of field i's rate for each unit of a ripple on field j."""
    eq = scheme.equations
    count = scheme.state_count
    size = eq.fields * eq.stride
    couplings = at(work, scheme.couplings)
    q = at(work, scheme.rows)
    saved_state = at(work, scheme.stages)
    rates = at(saved_state, size)
    rippled_rates = at(saved_state, 2 * size)
    copy(q, size, saved_state)
    evaluate_rates(scheme, values, work, LINEAR, rates)
    for j in range(count):
        ripple = RIPPLE * scheme.spreads[j]
        for n in range(eq.nodes):
            # A lumped state has one value all along its row.
            shape = 1.0 if scheme.lumped[j] else RIPPLE_CREST - 2 * (n % 2)
            q[j * eq.stride + n] += ripple * shape
        evaluate_rates(scheme, values, work, LINEAR, rippled_rates)
        for i in range(count):
            largest = 0.0
            for n in range(i * eq.stride + 1, i * eq.stride + eq.nodes - 1):
                change = abs(rippled_rates[n] - rates[n])
                if largest < change < math.inf:
                    largest = change
            couplings[i * count + j] = largest / ripple
        copy(saved_state, size, q)


@inner
def fastest_rates(scheme: Volumes, values: Pointer, work: Pointer) -> tuple[float, float]:
    """Return the crossing rate and the stiffness of the state in the workspace.

    The stiffness is the largest row sum of sqrt(C[i, j] C[j, i]), for the couplings C. Unlike C
    itself, those products do not depend on the fields' units.
    """
    update_coefficients(scheme, values, work)
    crossing = _crossing_rate(scheme, work)

    _measure_couplings(scheme, values, work)
    count = scheme.state_count
    couplings = at(work, scheme.couplings)
    stiffness = 0.0
    for i in range(count):
        row_sum = 0.0
        for j in range(count):
            row_sum += math.sqrt(couplings[i * count + j] * couplings[j * count + i])
        stiffness = max(stiffness, row_sum)
    reset_closure(scheme, work)
    return crossing, stiffness


@inner
def plan_steps(time: float, crossing: float, stiffness: float) -> tuple[int, int]:
    """Return the number of stable steps in a time, and the Chebyshev stages in each.

    The stages are `USE_SSP` unless Chebyshev steps would save over a quarter of the evaluations.
    """
    cells = min(crossing * time, LARGEST_RATE)
    decay = min(stiffness * time, LARGEST_RATE)
    ssp_steps = max(math.ceil(SSP_STEPS_PER_CELL * cells + SSP_STEPS_PER_STIFFNESS * decay), 1)

    squared_stages = SQUARED_STAGES_PER_STIFFNESS * decay  # if one step were to take it all
    fewest_steps = max(CHEBYSHEV_STEPS_PER_CELL * cells, squared_stages / MOST_STAGES**2)
    steps = max(math.ceil(fewest_steps), 1)
    stages = max(math.ceil(math.sqrt(1 + squared_stages / steps)), FEWEST_STAGES)
    if steps * stages < (SSP_STAGES - 1) * ssp_steps:
        return steps, stages
    return ssp_steps, USE_SSP


@kernel
def _plan(
    scheme: Volumes, states: Array, values: Array, margin: float, memory: Array
) -> tuple[int, int]:
    """Do the work of `steps_for`, on padded states with one in each row."""
    work = at(memory, 0)
    crossing = 0.0
    stiffness = 0.0
    for k in range(len(states)):
        load_closed_state(scheme, row(states, k), row(values, k), work, scheme.limiting)
        state_crossing, state_stiffness = fastest_rates(scheme, row(values, k), work)
        crossing = max(crossing, state_crossing)
        stiffness = max(stiffness, state_stiffness)
    return plan_steps(scheme.step, margin * crossing, margin * stiffness)


def steps_for(scheme: Volumes, profiles: Array, values: Array, margin: float) -> tuple[int, int]:
    """Return `plan_steps` for a substep, at `margin` times the fastest rates of several states.

    `profiles` has the shape (states, fields, nodes), and `values` the shape (states, values).
    """
    states = pad(profiles).reshape(len(profiles), -1)
    return _plan(scheme, states, np.ascontiguousarray(values), margin, np.zeros(scheme.work_size))


def typical_operations(plant: Plant, scheme: Volumes) -> float:
    """Return the operations in a substep, for a state at the middle of all ranges."""
    nodes = scheme.equations.nodes
    state = np.outer([field.value for field in plant.fields], np.ones(nodes))
    steps, stages = steps_for(scheme, state[None], plant.values()[None], margin=1.0)
    if stages == USE_SSP:
        stages = SSP_STAGES
    return float(steps * stages * scheme.rate_cost * nodes)
