"""The method of lines by finite differences, with the longest stable explicit Euler step.

Each field follows  q_t = source - speed q_x + diffusivity q_xx.  Its slope q_x is a centred
difference where the cell Péclet number is under 2, and an upwind difference elsewhere.
"""

import math

import numpy as np

from dpsgym.backends.numba.equations import Equations, bind, evaluate
from dpsgym.backends.numba.native.algebra import copy
from dpsgym.backends.numba.native.blocks import Block
from dpsgym.backends.numba.native.jit import inlined, inner
from dpsgym.backends.numba.native.lanes import WIDTH, fabs, load, padded, store, where
from dpsgym.backends.numba.native.pointers import Pointer, at
from dpsgym.backends.numba.simulator import DiscreteModel
from dpsgym.backends.numba.stepper import make_stepper, scheme_routine, starts_of
from dpsgym.discretise.conditions import CONDITION_SIZE, OF_GRADIENT, OF_VALUE, RIGHT_HAND_SIDE
from dpsgym.discretise.grids import Grid
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.discretise.schemes import fastest_rate
from dpsgym.model import Plant
from dpsgym.model.boundary import LEFT, RIGHT

STEPS_PER_TIME_CONSTANT = 4  # of the fastest source, at the least
MOST_REFINEMENT = 8.0  # the largest factor by which a sample may exceed its usual count of steps
ROUNDING = 1e-9  # by which a step may exceed the stability limit
STENCIL_OPERATIONS = 5  # for one derivative of one field at one node


class Differences(Block):
    """The constants of the finite-difference model, and the layout of its workspace."""

    equations: Equations
    substeps: int
    step: float
    spacing: float
    # Where each part of the workspace starts.
    old_rows: int  # the profiles before a step, and then their slopes and their curvatures
    sources: int
    coefficients: int  # the speeds, and then the diffusivities
    conditions: int


def _stable_substeps(plant: Plant, grid: Grid, spacing: float, sample_time: float) -> int:
    """Return a count of Euler steps in a sample that is stable at both ends of the ranges."""
    pointwise = Pointwise(plant, grid)
    transport_rate = 0.0
    for sign, inputs in zip((-1, 1), plant.bounds, strict=True):
        state = pointwise.typical() + sign * plant.field_spreads
        speeds, diffusivities = pointwise.coefficients(state, plant.values(inputs))
        rates = np.abs(speeds) / spacing + 2 * diffusivities / spacing**2
        transport_rate = max(transport_rate, np.nanmax(rates))
    source_rate = fastest_rate(plant)
    steps_per_time = max(transport_rate + source_rate, STEPS_PER_TIME_CONSTANT * source_rate)
    return max(math.ceil(sample_time * steps_per_time), 1)


def differences(plant: Plant, grid: Grid, sample_time: float) -> DiscreteModel:
    """Return the finite-difference model of a plant on a uniform grid.

    The model takes readings only at the end of each sample.
    """
    equations = bind(plant, grid)
    spacing = grid.length / grid.intervals
    substeps = _stable_substeps(plant, grid, spacing, sample_time)
    size = equations.fields * equations.stride
    lengths = {
        "margin": WIDTH,  # loads reach one entry before a row
        "old_rows": 3 * size,
        "sources": size,
        "coefficients": 2 * size + WIDTH,
        "conditions": padded(CONDITION_SIZE * len(plant.conditions)),
    }
    starts = starts_of(lengths)
    del starts["margin"]
    scheme = Differences(equations, substeps, sample_time / substeps, spacing, **starts)
    derivatives = sum(2 if term.diffuses else 1 for term in plant.terms)
    operations = equations.nodes * (equations.source_cost + STENCIL_OPERATIONS * derivatives)
    stepper = make_stepper(_advance, scheme, sample_time, sum(lengths.values()), operations)
    return DiscreteModel(plant, grid, sample_time, stepper)


@inner
def _close_ends(scheme: Differences, state: Pointer, values: Pointer, work: Pointer) -> None:
    """Solve each condition for its end node, with one-sided differences of second order."""
    eq = scheme.equations
    scale = 0.5 / scheme.spacing
    last = eq.nodes - 1
    conditions = at(work, scheme.conditions)
    evaluate(eq.boundary, eq, state, values, conditions)
    for k in range(len(eq.condition_fields)):
        weights = at(conditions, CONDITION_SIZE * k)
        of_value = at(weights, OF_VALUE)
        of_gradient = at(weights, OF_GRADIENT)
        q = at(state, eq.condition_fields[k] * eq.stride)
        left_difference = 4 * q[1] - 3 * q[0] - q[2]
        right_difference = 3 * q[last] - 4 * q[last - 1] + q[last - 2]
        residual = of_value[LEFT] * q[0] + of_value[RIGHT] * q[last] - weights[RIGHT_HAND_SIDE]
        residual += scale * (
            of_gradient[LEFT] * left_difference + of_gradient[RIGHT] * right_difference
        )
        if eq.condition_sides[k] == RIGHT:
            q[last] -= residual / (of_value[RIGHT] + 3 * scale * of_gradient[RIGHT])
        else:
            q[0] -= residual / (of_value[LEFT] - 3 * scale * of_gradient[LEFT])


@inner
def _steps_needed(scheme: Differences, work: Pointer) -> int:
    """Return the count of steps for this sample, given its coefficients in the workspace.

    It is more than usual if an estimate of a parameter has made the usual steps unstable.
    """
    eq = scheme.equations
    size = eq.fields * eq.stride
    dx = scheme.spacing
    speeds = at(work, scheme.coefficients)
    diffusivities = at(speeds, size)
    transport_rate = 0.0
    for first in range(0, size, eq.stride):
        for n in range(first, first + eq.nodes):
            transport_rate = max(transport_rate, abs(speeds[n]) / dx + 2 * diffusivities[n] / dx**2)
    refinement = transport_rate * scheme.step
    if refinement > 1 + ROUNDING:
        return math.ceil(scheme.substeps * min(refinement, MOST_REFINEMENT))
    return scheme.substeps


@inlined
def _write_derivatives(scheme: Differences, q: Pointer) -> None:
    """Write centred slopes and curvatures after the profiles. Each end takes its neighbour's."""
    eq = scheme.equations
    size = eq.fields * eq.stride
    per_dx = 1 / scheme.spacing
    slopes = at(q, size)
    curvatures = at(q, 2 * size)
    for first in range(0, size, eq.stride):
        for n in range(first, first + eq.nodes):
            centre = min(max(n, first + 1), first + eq.nodes - 2)
            slopes[n] = (q[centre + 1] - q[centre - 1]) * 0.5 * per_dx
            curvatures[n] = (q[centre + 1] - 2 * q[centre] + q[centre - 1]) * per_dx**2


@inlined
def _euler_step(
    scheme: Differences, state: Pointer, values: Pointer, work: Pointer, step: float
) -> None:
    """Take one explicit Euler step, and meet the boundary conditions after it."""
    eq = scheme.equations
    size = eq.fields * eq.stride
    dx = scheme.spacing
    per_dx = 1 / dx
    old = at(work, scheme.old_rows)
    sources = at(work, scheme.sources)
    speeds = at(work, scheme.coefficients)
    diffusivities = at(speeds, size)
    copy(state, size, old)
    if eq.orders > 0:  # the sources read derivatives
        _write_derivatives(scheme, old)
    evaluate(eq.sources, eq, old, values, sources)
    evaluate(eq.coefficients, eq, old, values, speeds)

    # Lanes cannot branch, so `where` chooses. It also keeps a zero coefficient from multiplying a
    # neighbour outside the plant, which may be NaN.
    for n in range(0, size, WIDTH):
        q = load(old, n)
        speed = load(speeds, n)
        diffusivity = load(diffusivities, n)
        backward = q - load(old, n - 1)
        forward = load(old, n + 1) - q
        forward_if_moving = where(speed, forward, 0.0)
        upwind = where(speed > 0.0, backward, forward_if_moving)
        is_diffusive = fabs(speed) * dx < 2.0 * diffusivity
        difference = where(is_diffusive, 0.5 * (backward + forward), upwind)
        diffusion = where(diffusivity, diffusivity * (forward - backward), 0.0)
        rate = load(sources, n) + (diffusion * per_dx - speed * difference) * per_dx
        store(state, n, q + step * rate)

    # An end that a condition sets has just been moved by a neighbour outside the plant. Undo that.
    for k in range(len(eq.condition_fields)):
        end = eq.condition_fields[k] * eq.stride
        if eq.condition_sides[k] == RIGHT:
            end += eq.nodes - 1
        state[end] = old[end]
    _close_ends(scheme, state, values, work)


@scheme_routine(Differences)
def _advance(
    scheme: Differences, state: Pointer, values: Pointer, work: Pointer, trace: Pointer
) -> None:
    """Advance the state by one sample, and write only the last row of the trace."""
    eq = scheme.equations
    _close_ends(scheme, state, values, work)
    evaluate(eq.coefficients, eq, state, values, at(work, scheme.coefficients))
    steps = _steps_needed(scheme, work)
    step = scheme.step * (scheme.substeps / steps)
    for _ in range(steps):
        _euler_step(scheme, state, values, work, step)
    evaluate(eq.measure, eq, state, values, at(trace, scheme.substeps * eq.readings))
