"""The method of lines by finite differences, compiled, with the longest stable Euler step.

A slope is taken upwind unless the field's diffusion makes a centred one safe.
"""

import math

import numpy as np

from dpsgym.backends.numba.equations import Equations, bind, evaluate
from dpsgym.backends.numba.native.algebra import copy
from dpsgym.backends.numba.native.blocks import Block
from dpsgym.backends.numba.native.jit import inner
from dpsgym.backends.numba.native.lanes import WIDTH, fabs, load, padded, store, where
from dpsgym.backends.numba.native.pointers import Pointer, at
from dpsgym.backends.numba.simulator import DiscreteModel
from dpsgym.backends.numba.stepper import make_stepper, scheme_routine
from dpsgym.discretise.conditions import CONDITION_SIZE, OF_SLOPE, OF_VALUE, RIGHT_HAND_SIDE
from dpsgym.discretise.grids import Grid
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.discretise.schemes import fastest_rate
from dpsgym.model import Plant
from dpsgym.model.boundary import LEFT, RIGHT


class Differences(Block):
    equations: Equations
    substeps: int
    step: float
    spacing: float


def differences(plant: Plant, grid: Grid, sample_time: float) -> DiscreteModel:
    equations = bind(plant, grid)
    spacing = grid.length / grid.intervals
    pointwise = Pointwise(plant, grid)
    fastest = 0.0
    spreads = plant.field_spreads
    for side, inputs in zip((-1, 1), plant.bounds, strict=True):
        state = pointwise.typical() + side * spreads
        speeds, diffusivities = pointwise.coefficients(state, plant.values(inputs))
        fastest = max(fastest, np.nanmax(np.abs(speeds) / spacing + 2 * diffusivities / spacing**2))
    rate = fastest_rate(plant)
    substeps = max(math.ceil(sample_time * max(fastest + rate, 4 * rate)), 1)
    scheme = Differences(equations, substeps, sample_time / substeps, spacing)
    work = 2 * WIDTH + 6 * equations.fields * equations.stride
    work += padded(CONDITION_SIZE * len(plant.conditions))
    stencils = sum(5 + 5 * term.diffuses for term in plant.terms)
    cost = equations.nodes * (equations.source_cost + stencils)
    stepper = make_stepper(_advance, scheme, sample_time, work, cost)
    return DiscreteModel(plant, grid, sample_time, stepper)


@inner
def _close_ends(scheme: Differences, state: Pointer, values: Pointer, conditions: Pointer) -> None:
    """Solve each condition for its end node, with one-sided slopes of second order."""
    eq = scheme.equations
    scale = 0.5 / scheme.spacing
    last = eq.nodes - 1
    evaluate(eq.boundary, eq, state, values, conditions)
    for k in range(len(eq.condition_fields)):
        weights = at(conditions, CONDITION_SIZE * k)
        q = at(state, eq.condition_fields[k] * eq.stride)
        left = 4 * q[1] - 3 * q[0] - q[2]
        right = 3 * q[last] - 4 * q[last - 1] + q[last - 2]
        of_value = at(weights, OF_VALUE)
        of_slope = at(weights, OF_SLOPE)
        missed = of_value[LEFT] * q[0] + of_value[RIGHT] * q[last] - weights[RIGHT_HAND_SIDE]
        missed += scale * (of_slope[LEFT] * left + of_slope[RIGHT] * right)
        if eq.condition_sides[k] == RIGHT:
            q[last] -= missed / (of_value[RIGHT] + 3 * scale * of_slope[RIGHT])
        else:
            q[0] -= missed / (of_value[LEFT] - 3 * scale * of_slope[LEFT])


@inner
def _steps(scheme: Differences, speeds: Pointer) -> int:
    """More than usual if an estimate of a parameter has made the usual ones unstable."""
    eq = scheme.equations
    h = scheme.spacing
    fastest = 0.0
    size = eq.fields * eq.stride
    for first in range(0, size, eq.stride):
        for n in range(first, first + eq.nodes):
            fastest = max(fastest, abs(speeds[n]) / h + 2 * speeds[size + n] / h**2)
    excess = fastest * scheme.step
    return math.ceil(scheme.substeps * min(excess, 8.0)) if excess > 1 + 1e-9 else scheme.substeps


@scheme_routine(Differences)
def _advance(
    scheme: Differences, state: Pointer, values: Pointer, work: Pointer, trace: Pointer
) -> None:
    eq = scheme.equations
    h = scheme.spacing
    size = eq.fields * eq.stride
    inverse = 1 / scheme.spacing
    old = at(work, WIDTH)  # then its slopes and curvatures
    sources = at(old, 3 * size)
    speeds = at(old, 4 * size)
    conditions = at(old, 6 * size + WIDTH)
    _close_ends(scheme, state, values, conditions)
    evaluate(eq.coefficients, eq, state, values, speeds)
    steps = _steps(scheme, speeds)
    step = scheme.step * (scheme.substeps / steps)
    for _ in range(steps):
        copy(state, size, old)
        for first in range(0, size if eq.orders else 0, eq.stride):
            for n in range(first, first + eq.nodes):
                m = min(max(n, first + 1), first + eq.nodes - 2)
                old[size + n] = (old[m + 1] - old[m - 1]) * 0.5 * inverse
                old[2 * size + n] = (old[m + 1] - 2 * old[m] + old[m - 1]) * inverse**2
        evaluate(eq.sources, eq, old, values, sources)
        evaluate(eq.coefficients, eq, old, values, speeds)
        for n in range(0, size, WIDTH):
            q = load(old, n)
            speed = load(speeds, n)
            diffusivity = load(speeds, size + n)
            behind = q - load(old, n - 1)
            ahead = load(old, n + 1) - q
            upwind = where(speed > 0.0, behind, where(speed, ahead, 0.0))
            slope = where(fabs(speed) * h < 2.0 * diffusivity, 0.5 * (behind + ahead), upwind)
            curvature = where(diffusivity, diffusivity * (ahead - behind), 0.0)
            rate = load(sources, n) + (curvature * inverse - speed * slope) * inverse
            store(state, n, q + step * rate)
        # An end that a condition sets has just been moved by a neighbour outside the plant.
        for k in range(len(eq.condition_fields)):
            end = eq.condition_fields[k] * eq.stride + eq.condition_sides[k] * (eq.nodes - 1)
            state[end] = old[end]
        _close_ends(scheme, state, values, conditions)
    evaluate(eq.measure, eq, state, values, at(trace, scheme.substeps * eq.readings))
