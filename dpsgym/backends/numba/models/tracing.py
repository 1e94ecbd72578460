"""Prediction along one family of characteristics (Shang, equations 4.22 to 4.32 and 6.15 to 6.20).

A characteristic starts at each node, and dq/dx = source / speed is integrated along it by the
classical Runge-Kutta method. The model takes one of two forms:

- In a sweep, the input is held, and each characteristic runs straight to the outlet.
- Otherwise a step takes each characteristic to the next node, so that the input can change, or
  diffusion can be worked out afresh.
"""

import math

import numpy as np

from dpsgym._support.arrays import Array, Indices, Matrix, Vector
from dpsgym.backends.numba.equations import Equations, bind, evaluate
from dpsgym.backends.numba.native.algebra import combine, copy
from dpsgym.backends.numba.native.blocks import Block
from dpsgym.backends.numba.native.jit import inlined, inner
from dpsgym.backends.numba.native.lanes import WIDTH, fabs, load, pad, padded, store
from dpsgym.backends.numba.native.pointers import Pointer, at, call, row
from dpsgym.backends.numba.simulator import DiscreteModel
from dpsgym.backends.numba.stepper import STEP_TIME, make_stepper, scheme_routine, starts_of
from dpsgym.discretise.conditions import CONDITION_SIZE, OF_GRADIENT, OF_VALUE, RIGHT_HAND_SIDE
from dpsgym.discretise.flows import outlet_fields, speeds_at_bounds
from dpsgym.discretise.grids import Grid
from dpsgym.discretise.schemes import fastest_rate
from dpsgym.model import Plant
from dpsgym.model.boundary import LEFT, RIGHT

MOST_PIECES = 200  # the Runge-Kutta steps along one path
TABLE_INTERVALS = 480  # of the fine grid on which functions of x are looked up
# The operations for one field at one node.
STAGE_OPERATIONS = 7
CURVATURE_OPERATIONS = 6


class Tracing(Block):
    """The constants of the model that traces characteristics, and the layout of its workspace."""

    equations: Equations
    substeps: int
    pieces: int  # the Runge-Kutta steps along a path
    spacing: float
    heading: int  # +1 if the flow is toward x = L, else -1
    outlet: int  # the node at which the flow leaves
    diffusive: bool
    piece_lengths: Vector  # for the path from each node
    tables: Matrix  # a row with all the equations' tables for every half piece along the paths
    output_fields: Indices  # in a sweep, the field that each output reads at the outlet
    # Where each part of the workspace starts.
    change: int  # of the state over one piece
    curvatures: int  # which stay 0 unless the model is diffusive
    speeds: int  # followed by the diffusivities
    trial: int  # the state at which a Runge-Kutta stage is evaluated
    total: int  # the state after the piece, as far as it has been summed
    conditions: int


def _tables_along(plant: Plant, grid: Grid, displacements: Array, pieces: int) -> Array:
    """Return the equations' tables along the paths that move each node by its displacement.

    The result has the shape (2 pieces + 1, tables × stride), with a row for every half piece.
    """
    fractions = np.linspace(0, 1, 2 * pieces + 1)[:, None]
    positions = np.clip((grid.nodes + fractions * displacements) / grid.length, 0, 1)
    nearest_nodes = (positions * TABLE_INTERVALS).round().astype(int)
    fine_tables = bind(plant, Grid(grid.length, TABLE_INTERVALS)).tables
    tables = fine_tables[:, nearest_nodes].swapaxes(0, 1)
    return pad(tables).reshape(len(fractions), -1)


def tracing(plant: Plant, grid: Grid, *, diffusive: bool = False, sweep: int = 0) -> DiscreteModel:
    """Return a model whose step is the time in which the flow crosses one cell.

    Args:
        diffusive: whether diffusion is added, by finite differences, as a source along the paths.
        sweep: if not 0, one step sweeps every path to the outlet. Each of this many substeps then
            gives the outputs after one more cell has passed.
    """
    equations = bind(plant, grid)
    speeds = speeds_at_bounds(plant)
    heading = int(np.sign(speeds.mean()))
    spacing = grid.length / grid.intervals
    if not sweep:
        path_lengths = np.full(equations.nodes, spacing)
    elif heading > 0:
        path_lengths = grid.length - grid.nodes
    else:
        path_lengths = grid.nodes
    longest_time = path_lengths.max() / np.abs(speeds).min()
    pieces = min(max(1, math.ceil(longest_time * fastest_rate(plant))), MOST_PIECES)

    size = equations.fields * equations.stride
    lengths = {
        "step_time": WIDTH,  # the entry `STEP_TIME`
        "change": size,
        "curvatures": size,
        "speeds": 2 * size,
        "trial": size,
        "total": size,
        "conditions": padded(CONDITION_SIZE * len(plant.conditions)),
    }
    starts = starts_of(lengths)
    del starts["step_time"]
    scheme = Tracing(
        equations=equations,
        substeps=sweep if sweep else 1,
        pieces=pieces,
        spacing=spacing,
        heading=heading,
        outlet=grid.intervals if heading > 0 else 0,
        diffusive=diffusive,
        piece_lengths=pad(path_lengths / pieces),
        tables=_tables_along(plant, grid, heading * path_lengths, pieces),
        output_fields=np.array(outlet_fields(plant) if sweep else []),
        **starts,
    )

    node_operations = 4 * pieces * (equations.source_cost + STAGE_OPERATIONS * equations.fields)
    if diffusive:
        node_operations += CURVATURE_OPERATIONS * equations.fields
    substep_operations = equations.nodes * node_operations / scheme.substeps
    # The step's length varies with the speed, so the stepper's time weights are for a unit time.
    stepper = make_stepper(_advance, scheme, 1.0, sum(lengths.values()), substep_operations)
    return DiscreteModel(plant, grid, None, stepper)


@inner
def _set_inlets(scheme: Tracing, state: Pointer, values: Pointer, work: Pointer) -> None:
    """Solve each inlet condition for the inlet node.

    A diffusive model takes the slope there by a one-sided difference (6.20). Otherwise the slope
    is ignored, and the inlet gets the feed.
    """
    eq = scheme.equations
    inlet_side = RIGHT if scheme.heading < 0 else LEFT
    outlet_side = LEFT if scheme.heading < 0 else RIGHT
    inlet = eq.nodes - 1 if inlet_side == RIGHT else 0
    outlet = eq.nodes - 1 - inlet
    conditions = at(work, scheme.conditions)
    evaluate(eq.boundary, eq, state, values, conditions)
    for k in range(len(eq.condition_fields)):
        if eq.condition_sides[k] == inlet_side:
            weights = at(conditions, CONDITION_SIZE * k)
            q = at(state, eq.condition_fields[k] * eq.stride)
            neighbour_weight = 0.0
            if scheme.diffusive:
                neighbour_weight = (
                    weights[OF_GRADIENT + inlet_side] * scheme.heading / scheme.spacing
                )
            inlet_weight = weights[OF_VALUE + inlet_side] - neighbour_weight
            known_terms = weights[OF_VALUE + outlet_side] * q[outlet]
            known_terms += neighbour_weight * q[inlet + scheme.heading]
            q[inlet] = (weights[RIGHT_HAND_SIDE] - known_terms) / inlet_weight


@inner
def _write_curvatures(scheme: Tracing, state: Pointer, work: Pointer) -> None:
    """Write q_xx by centred differences (6.16), and at the ends by 6.17.

    The curvature at the inlet is 0 once 6.20 holds there.
    """
    eq = scheme.equations
    scale = 1 / scheme.spacing**2
    last = eq.nodes - 1
    outlet = scheme.outlet
    inlet = last - outlet
    for first in range(0, eq.fields * eq.stride, eq.stride):
        q = at(state, first)
        curvatures = at(work, scheme.curvatures + first)
        for n in range(1, last):
            curvatures[n] = (q[n - 1] - 2 * q[n] + q[n + 1]) * scale
        curvatures[inlet] = 0.0
        curvatures[outlet] = (q[outlet - scheme.heading] - q[outlet]) * scale


@inner
def _write_change(
    scheme: Tracing, state: Pointer, values: Pointer, work: Pointer, half_pieces: int
) -> None:
    """Write the change over one piece, (source + diffusivity q_xx) × length / |speed|.

    The rate is that of `state`, at so many `half_pieces` along the paths.
    """
    eq = scheme.equations
    size = eq.fields * eq.stride
    change = at(work, scheme.change)
    curvatures = at(work, scheme.curvatures)
    speeds = at(work, scheme.speeds)
    diffusivities = at(speeds, size)
    tables = row(scheme.tables, half_pieces)
    call(eq.sources, (state, values, tables, change, eq.stride, eq.nodes))
    call(eq.coefficients, (state, values, tables, speeds, eq.stride, eq.nodes))
    for first in range(0, size, eq.stride):
        for n in range(first, first + eq.stride, WIDTH):
            rate = load(change, n) + load(diffusivities, n) * load(curvatures, n)
            store(change, n, rate * load(scheme.piece_lengths, n - first) / fabs(load(speeds, n)))


@inlined
def _follow_paths(scheme: Tracing, state: Pointer, values: Pointer, work: Pointer) -> None:
    """Replace each node's values by those at the end of its path."""
    size = scheme.equations.fields * scheme.equations.stride
    change = at(work, scheme.change)
    trial = at(work, scheme.trial)
    total = at(work, scheme.total)
    for piece in range(scheme.pieces):
        copy(state, size, trial)
        copy(state, size, total)
        for stage in range(4):
            # The stages lie at the piece's start, twice at its middle, and at its end.
            half_pieces = 2 * piece + (stage + 1) // 2
            weight = 1 / 3 if 0 < stage < 3 else 1 / 6
            next_fraction = 0.5 if stage < 2 else 1.0
            _write_change(scheme, trial, values, work, half_pieces)
            combine(1.0, total, weight, change, size, total)
            combine(1.0, state, next_fraction, change, size, trial)
        copy(total, size, state)


@scheme_routine(Tracing)
def _advance(
    scheme: Tracing, state: Pointer, values: Pointer, work: Pointer, trace: Pointer
) -> None:
    """Take one step or one sweep, and leave the time to cross a cell at `STEP_TIME`."""
    eq = scheme.equations
    last = eq.nodes - 1
    heading = scheme.heading
    _set_inlets(scheme, state, values, work)
    if scheme.diffusive:
        _write_curvatures(scheme, state, work)
    _follow_paths(scheme, state, values, work)
    work[STEP_TIME] = scheme.spacing / abs(work[scheme.speeds + scheme.outlet])

    is_sweep = len(scheme.output_fields) > 0
    if is_sweep:
        # After so many cells' time, the outlet has the path that began that far upstream.
        for k in range(len(scheme.output_fields)):
            q = at(state, scheme.output_fields[k] * eq.stride)
            for cells in range(1, scheme.substeps + 1):
                trace[cells * eq.readings + k] = q[scheme.outlet - heading * min(cells, last)]
    else:
        # Each path has reached the next node, so the profiles move one node downstream.
        for field in range(eq.fields):
            q = at(state, field * eq.stride)
            for node in range(scheme.outlet, scheme.outlet - heading * last, -heading):
                q[node] = q[node - heading]
        _set_inlets(scheme, state, values, work)
        evaluate(eq.measure, eq, state, values, at(trace, eq.readings))
