"""Prediction along one family of characteristics (Shang, 4.22 to 4.32 and 6.15 to 6.20).

A characteristic starts at each node, and dq/dx = source / speed is integrated along it by
Runge-Kutta. Under one held input each runs straight to the outlet. Otherwise a step takes each to
the next node, so that the input can change, or diffusion can be worked out afresh.
"""

import math

import numpy as np

from dpsgym._support.arrays import Indices, Matrix, Vector
from dpsgym.backends.numba.equations import Equations, bind, evaluate
from dpsgym.backends.numba.native.algebra import combine, copy
from dpsgym.backends.numba.native.blocks import Block
from dpsgym.backends.numba.native.jit import inner
from dpsgym.backends.numba.native.lanes import WIDTH, fabs, load, pad, padded, store
from dpsgym.backends.numba.native.pointers import Pointer, at, call, row
from dpsgym.backends.numba.simulator import DiscreteModel
from dpsgym.backends.numba.stepper import STEP_TIME, make_stepper, scheme_routine
from dpsgym.discretise.conditions import CONDITION_SIZE, OF_SLOPE, OF_VALUE, RIGHT_HAND_SIDE
from dpsgym.discretise.flows import outlet_fields, speeds_at_bounds
from dpsgym.discretise.grids import Grid
from dpsgym.discretise.schemes import fastest_rate
from dpsgym.model import Plant

_ROWS = 6  # of the state's size, after the vector that holds the step's time


class Tracing(Block):
    equations: Equations
    substeps: int
    pieces: int  # Runge-Kutta steps along a path
    spacing: float
    heading: int  # +1 if the flow is toward x = L, else -1
    diffusive: bool
    lengths: Vector  # of one piece of each path
    tables: Matrix  # the equations' tables at every half piece
    output_fields: Indices  # if paths run to the outlet, the field that each output reads there


def tracing(plant: Plant, grid: Grid, *, diffusive: bool = False, sweep: int = 0) -> DiscreteModel:
    """One step is one cell. With `sweep`, it is that many cells, each a substep, at one go."""
    equations = bind(plant, grid)
    speeds = speeds_at_bounds(plant)
    heading = int(np.sign(speeds.mean()))
    spacing = grid.length / grid.intervals
    paths = np.full(equations.nodes, spacing)
    if sweep:
        paths = grid.length - grid.nodes if heading > 0 else grid.nodes
    time = paths.max() / np.abs(speeds).min()
    pieces = min(max(1, math.ceil(time * fastest_rate(plant))), 200)
    fractions = np.linspace(0, 1, 2 * pieces + 1)[:, None]
    fine = Grid(grid.length, 480)
    places = (
        np.clip((grid.nodes + heading * fractions * paths) / grid.length, 0, 1) * fine.intervals
    )
    tables = bind(plant, fine).tables[:, places.round().astype(int)].swapaxes(0, 1)
    scheme = Tracing(
        equations=equations,
        substeps=sweep or 1,
        pieces=pieces,
        spacing=spacing,
        heading=heading,
        diffusive=diffusive,
        lengths=pad(paths / pieces),
        tables=pad(tables).reshape(len(fractions), -1),
        output_fields=np.array(outlet_fields(plant) if sweep else []),
    )
    size = equations.fields * equations.stride
    work = WIDTH + _ROWS * size + padded(CONDITION_SIZE * len(plant.conditions))
    stage = equations.source_cost + 7 * equations.fields
    cost = equations.nodes * (4 * pieces * stage + 6 * diffusive * equations.fields)
    stepper = make_stepper(_advance, scheme, 1.0, work, cost / scheme.substeps)
    return DiscreteModel(plant, grid, None, stepper)


@inner
def _part(scheme: Tracing, work: Pointer, index: int) -> Pointer:
    return at(work, WIDTH + index * scheme.equations.fields * scheme.equations.stride)


@inner
def _feed(scheme: Tracing, state: Pointer, values: Pointer, work: Pointer) -> None:
    """Set the inlet: to the feed, or with diffusion by a one-sided difference (6.20)."""
    eq = scheme.equations
    conditions = _part(scheme, work, _ROWS)
    side = int(scheme.heading < 0)
    last = eq.nodes - 1
    evaluate(eq.boundary, eq, state, values, conditions)
    for k in range(len(eq.condition_fields)):
        if eq.condition_sides[k] == side:
            weights = at(conditions, CONDITION_SIZE * k)
            q = at(state, eq.condition_fields[k] * eq.stride)
            slope = weights[OF_SLOPE + side] * scheme.heading / scheme.spacing * scheme.diffusive
            known = weights[OF_VALUE + 1 - side] * q[last * (1 - side)]
            known += slope * q[last * side + scheme.heading]
            q[last * side] = (weights[RIGHT_HAND_SIDE] - known) / (weights[OF_VALUE + side] - slope)


@inner
def _curvatures(scheme: Tracing, state: Pointer, out: Pointer) -> None:
    """Centred differences (6.16), and 6.17 at the ends, where the inlet's is 0 after 6.20."""
    eq = scheme.equations
    scale = scheme.diffusive / scheme.spacing**2
    last = eq.nodes - 1
    outlet = last if scheme.heading > 0 else 0
    for first in range(0, eq.fields * eq.stride, eq.stride):
        q = at(state, first)
        curvature = at(out, first)
        for n in range(1, last):
            curvature[n] = (q[n - 1] - 2 * q[n] + q[n + 1]) * scale
        curvature[last - outlet], curvature[outlet] = (
            0.0,
            (q[outlet - scheme.heading] - q[outlet]) * scale,
        )


@inner
def _change(scheme: Tracing, state: Pointer, values: Pointer, work: Pointer, place: int) -> Pointer:
    """The change of the state over one piece, at the rate that it has here."""
    eq = scheme.equations
    out = _part(scheme, work, 0)
    curvatures = _part(scheme, work, 1)
    speeds = _part(scheme, work, 2)
    size = eq.fields * eq.stride
    tables = row(scheme.tables, place)
    call(eq.sources, (state, values, tables, out, eq.stride, eq.nodes))
    call(eq.coefficients, (state, values, tables, speeds, eq.stride, eq.nodes))
    for first in range(0, size, eq.stride):
        for n in range(first, first + eq.stride, WIDTH):
            rate = load(out, n) + load(speeds, size + n) * load(curvatures, n)
            store(out, n, rate * load(scheme.lengths, n - first) / fabs(load(speeds, n)))
    return out


@scheme_routine(Tracing)
def _advance(
    scheme: Tracing, state: Pointer, values: Pointer, work: Pointer, trace: Pointer
) -> None:
    eq = scheme.equations
    size = eq.fields * eq.stride
    last = eq.nodes - 1
    outlet = last if scheme.heading > 0 else 0
    trial = _part(scheme, work, 4)
    total = _part(scheme, work, 5)
    _feed(scheme, state, values, work)
    if scheme.diffusive:
        _curvatures(scheme, state, _part(scheme, work, 1))
    for piece in range(scheme.pieces):
        copy(state, size, trial)
        copy(state, size, total)
        for stage in range(4):
            change = _change(scheme, trial, values, work, 2 * piece + (stage + 1) // 2)
            combine(1.0, total, 1 / 3 if 0 < stage < 3 else 1 / 6, change, size, total)
            combine(1.0, state, 0.5 if stage < 2 else 1.0, change, size, trial)
        copy(total, size, state)
    work[STEP_TIME] = scheme.spacing / abs(_part(scheme, work, 2)[outlet])
    for k in range(len(scheme.output_fields)):
        for cells in range(1, scheme.substeps + 1):
            node = outlet - scheme.heading * min(cells, last)
            trace[cells * eq.readings + k] = state[scheme.output_fields[k] * eq.stride + node]
    if len(scheme.output_fields) == 0:
        for first in range(outlet, size, eq.stride):
            for node in range(first, first - scheme.heading * last, -scheme.heading):
                state[node] = state[node - scheme.heading]
        _feed(scheme, state, values, work)
        evaluate(eq.measure, eq, state, values, at(trace, eq.readings))
