"""How fast the finite volumes change, and the steps that are stable then."""

import math

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.backends.numba.native.algebra import copy
from dpsgym.backends.numba.native.jit import inner, kernel
from dpsgym.backends.numba.native.lanes import pad
from dpsgym.backends.numba.native.pointers import Pointer, at, row
from dpsgym.backends.numba.volumes.closure import close, forget
from dpsgym.backends.numba.volumes.layout import Volumes, run
from dpsgym.backends.numba.volumes.rates import evaluate_rates
from dpsgym.discretise.volumes import LINEAR
from dpsgym.model import Plant

RIPPLE = 1e-3  # in half-ranges; large enough that a root's infinite slope at 0 does not count
MOST_STAGES = 200
MOST_EVALUATIONS = 200_000  # of the rates in one sample


@inner
def load_state(scheme: Volumes, state: Pointer, values: Pointer, work: Pointer) -> None:
    eq = scheme.equations
    copy(state, eq.fields * eq.stride, at(work, scheme.rows))
    forget(scheme, work)
    close(scheme, values, work, scheme.limiting)
    run(scheme, scheme.speeds, values, work, at(work, scheme.coefficients))


@inner
def _crossing(scheme: Volumes, work: Pointer) -> float:
    """The cells that the fastest wave crosses in unit time.

    Where diffusion outruns it within a cell, only its mean counts, and at most speed²/diffusivity.
    """
    eq = scheme.equations
    fastest = 0.0
    for first in range(scheme.coefficients, scheme.coefficients + eq.fields * eq.stride, eq.stride):
        mean = 0.0
        for n in range(eq.nodes):
            speed = abs(work[first + n])
            diffusivity = work[first + eq.fields * eq.stride + n]
            per_width = scheme.per_width[min(max(n, 1), eq.nodes - 2)]
            if speed >= 5 * diffusivity * per_width:
                fastest = max(fastest, speed * per_width)
            elif 0 < n < eq.nodes - 1 and diffusivity > 0:
                mean += speed * min(per_width, speed / diffusivity) / eq.nodes
        fastest = max(fastest, mean)
    return fastest


@inner
def fastest_rates(scheme: Volumes, values: Pointer, work: Pointer) -> tuple[float, float]:
    """The rate of crossing cells, and a bound on the spectral radius from each field's ripple."""
    eq = scheme.equations
    count = scheme.state_count
    couplings = at(work, scheme.couplings)
    size = eq.fields * eq.stride
    q = at(work, scheme.rows)
    kept = at(work, scheme.stages)
    base = at(work, scheme.stages + size)
    moved = at(work, scheme.stages + 2 * size)
    copy(q, size, kept)
    run(scheme, scheme.speeds, values, work, at(work, scheme.coefficients))
    crossing = _crossing(scheme, work)
    evaluate_rates(scheme, values, work, LINEAR, base)
    for j in range(count):
        ripple = RIPPLE * scheme.spreads[j]
        flat = scheme.lumped[j]
        for n in range(eq.nodes):
            q[j * eq.stride + n] += ripple * (1.0 if flat else 1.2 - 2 * (n % 2))
        evaluate_rates(scheme, values, work, LINEAR, moved)
        for i in range(count):
            most = 0.0
            for n in range(i * eq.stride + 1, i * eq.stride + eq.nodes - 1):
                change = abs(moved[n] - base[n])
                most = change if most < change < math.inf else most
            couplings[i * count + j] = most / ripple
        copy(kept, size, q)
    stiffness = 0.0
    for i in range(count):
        bound = 0.0
        for j in range(count):
            bound += math.sqrt(couplings[i * count + j] * couplings[j * count + i])
        stiffness = max(stiffness, bound)
    forget(scheme, work)
    return crossing, stiffness


@inner
def plan_steps(time: float, crossing: float, stiffness: float) -> tuple[int, int]:
    """The steps in a time, and their Chebyshev stages, or 0 if the SSP method is cheaper.

    Each is stable at rates that are a quarter higher.
    """
    crossing = min(crossing * time, 1e9)
    stiffness = min(stiffness * time, 1e9)
    ssp_steps = max(math.ceil(0.48 * crossing + 0.26 * stiffness), 1)
    steps = max(math.ceil(max(1.25 * crossing, 4 * stiffness / MOST_STAGES**2)), 1)
    stages = max(math.ceil(math.sqrt(1 + 4 * stiffness / steps)), 3)
    return (steps, stages) if steps * stages < 3 * ssp_steps else (ssp_steps, 0)


@kernel
def _plan(
    scheme: Volumes, states: Array, values: Array, margin: float, work: Array
) -> tuple[int, int]:
    crossing = stiffness = 0.0
    for k in range(len(states)):
        load_state(scheme, row(states, k), row(values, k), at(work, 0))
        here = fastest_rates(scheme, row(values, k), at(work, 0))
        crossing = max(crossing, here[0])
        stiffness = max(stiffness, here[1])
    return plan_steps(scheme.step, margin * crossing, margin * stiffness)


def steps_for(scheme: Volumes, profiles: Array, values: Array, margin: float) -> tuple[int, int]:
    """`plan_steps` for a substep, at `margin` times the fastest rates in a stack of states."""
    states = pad(profiles).reshape(len(profiles), -1)
    return _plan(scheme, states, np.ascontiguousarray(values), margin, np.zeros(scheme.work_size))


def typical_cost(plant: Plant, scheme: Volumes) -> float:
    """Operations in a substep, at the middle of all ranges."""
    nodes = scheme.equations.nodes
    state = np.outer([field.value for field in plant.fields], np.ones(nodes))
    steps, stages = steps_for(scheme, state[None], plant.values()[None], 1.0)
    return float(steps * (stages or 4) * scheme.rate_cost * nodes)
