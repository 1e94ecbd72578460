"""The general scheme's constants and workspace."""

import functools

import numpy as np

from dpsgym.backends.numba.equations import Equations, bind, routines_of, tables_of
from dpsgym.backends.numba.native.blocks import Block, Indices, Matrix, Vector
from dpsgym.backends.numba.native.jit import Routine, inlined
from dpsgym.backends.numba.native.lanes import WIDTH, pad, padded
from dpsgym.backends.numba.native.pointers import Pointer, at, call
from dpsgym.backends.numba.stepper import starts_of
from dpsgym.discretise import volumes
from dpsgym.discretise.grids import LEAST_CELLS, CellGrid
from dpsgym.discretise.volumes import ROWS
from dpsgym.model import Plant
from dpsgym.model.ends import free_ends
from dpsgym.model.linearity import is_linear
from dpsgym.model.symbols import local_symbols, point
from dpsgym.model.transport import derivatives

# Differences under this many half-ranges count as smooth. `LINEAR` switches all limiting off.
LIMITED, GENTLE, LINEAR = 2e-4, 0.1, 1e8


class Volumes(Block):
    """See `program` for the routines."""

    equations: Equations
    substeps: int
    step: float
    limiting: float
    speeds: Routine
    fluxes: Routine
    rates: Routine
    residuals: Routine
    tables: Matrix
    flux_count: int
    state_count: int  # the rows that are no measurements
    lumped: Indices  # by field, as flags
    carried: Indices
    sloped: Indices
    directions: Indices
    spreads: Vector
    break_faces: Indices  # those that have four cells on each side
    speeds_vary: bool  # with the state
    shocks: bool  # whether they can form; then every stage needs the present speeds
    is_linear: bool
    per_width: Vector  # 1 over each cell's, and 0 at the ends
    per_gap: Vector  # 1 over the distance to the next node
    end_slopes: Matrix  # the weights of each end's three nodes, from the end inward
    free_sides: Indices  # see `model.ends`
    free_changes: Matrix
    work_size: int
    # Where each part of the workspace starts.
    rows: int
    coefficients: int
    face_fluxes: int
    ghosted: int
    patch: int
    stages: int
    extrapolated: int
    amounts: int
    missed: int
    inverse: int
    couplings: int


@inlined
def run(
    scheme: Volumes, routine: Routine | int, values: Pointer, work: Pointer, out: Pointer
) -> None:
    """A routine, on the workspace's rows."""
    eq = scheme.equations
    call(routine, (at(work, scheme.rows), values, at(scheme.tables, 0), out, eq.stride, eq.nodes))


@inlined
def row_of(scheme: Volumes, work: Pointer, kind: int, field: int) -> Pointer:
    eq = scheme.equations
    return at(work, scheme.rows + (kind * eq.fields + field) * eq.stride)


@functools.lru_cache(maxsize=128)
def lay_out(
    plant: Plant, grid: CellGrid, sample_time: float, substeps: int, limiting: float = LIMITED
) -> Volumes:
    equations, code = bind(plant, grid), volumes.generate(plant)
    ends, routines = free_ends(code.balances), routines_of(code.source)
    fields, stride, fluxes = equations.fields, equations.stride, len(code.balances.fluxes)
    size, spreads, free = fields * stride, plant.field_spreads[:, 0], padded(len(ends))
    lengths = {
        "margin": WIDTH,  # loads reach one entry before a row
        "rows": ROWS * size + fluxes * stride,
        "coefficients": 2 * size,
        "face_fluxes": fluxes * stride + WIDTH,
        "ghosted": stride + 2 * WIDTH,
        "patch": 5 * WIDTH,
        "stages": 4 * size,
        "extrapolated": padded(2 * fields),
        "amounts": free,
        "missed": 2 * free,
        "inverse": padded(2 * len(ends) ** 2 + 1),
        "couplings": padded(fields**2),
    }
    starts = starts_of(lengths)
    del starts["margin"]
    slopes, state = grid.slopes([0.0, grid.length]), [point, *derivatives(plant.fields, 0)]
    marks = np.searchsorted(grid.nodes[1:-1], [0, *grid.breaks, grid.length])
    layers = np.diff(marks)
    return Volumes(
        equations=equations,
        substeps=substeps,
        step=sample_time / substeps,
        limiting=limiting,
        speeds=routines["speeds"],
        fluxes=routines["fluxes"],
        rates=routines["rates"],
        residuals=routines["residuals"],
        tables=tables_of(code.source, grid, volumes.tabulated),
        flux_count=fluxes,
        state_count=plant.state_count,
        lumped=np.array([field.is_lumped for field in plant.fields]),
        carried=np.array(code.carried),
        sloped=np.array(code.sloped),
        directions=np.array([term.direction for term in code.balances.terms]),
        spreads=spreads,
        break_faces=marks[1:-1][np.minimum(layers[:-1], layers[1:]) >= LEAST_CELLS],
        speeds_vary=any(term.speed.has(*state) for term in code.balances.terms),
        shocks=any(
            local_symbols(term.speed) & {*state} and code.balances.is_conservative(k)
            for k, term in enumerate(code.balances.terms)
        ),
        is_linear=is_linear(plant),
        per_width=pad(np.pad(1 / np.diff(grid.faces), 1)),
        per_gap=pad(np.append(1 / np.diff(grid.nodes), 0.0)),
        end_slopes=np.array([slopes[0, :3], slopes[1, :-4:-1]]),
        free_sides=np.array([end.side for end in ends]),
        free_changes=np.reshape([end.change * spreads for end in ends], (len(ends), fields)),
        work_size=sum(lengths.values()),
        **starts,
    )
