"""The general scheme's constants and workspace."""

import functools
from dataclasses import replace

from dpsgym._support.arrays import Matrix
from dpsgym.backends.numba.equations import Equations, bind, routine_of
from dpsgym.backends.numba.native.blocks import Block
from dpsgym.backends.numba.native.jit import Routine, inlined
from dpsgym.backends.numba.native.lanes import WIDTH, pad, padded
from dpsgym.backends.numba.native.pointers import Pointer, at, call
from dpsgym.backends.numba.stepper import starts_of
from dpsgym.backends.numba.writer import Writer
from dpsgym.discretise.lowering import Lowered
from dpsgym.discretise.scheme import Discretisation
from dpsgym.discretise.volumes import ROWS, Stencils


class Volumes(Block, Stencils):
    """The routines write the groups of `discretise.volumes`."""

    equations: Equations
    substeps: int
    step: float
    speeds: Routine
    fluxes: Routine
    rates: Routine
    residuals: Routine
    waves: Routine
    tables: Matrix
    rate_cost: int  # operations at one node
    work_size: int
    # Where each part of the workspace starts.
    rows: int
    coefficients: int
    face_fluxes: int
    ghosted: int
    patch: int
    stages: int
    extrapolated: int
    tangents: int
    chords: int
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
def _generate(lowered: Lowered, quick: bool) -> tuple[list[Routine], int]:
    names = "speeds", "fluxes", "rates", "residuals", "waves"
    writers = [Writer(lowered, name, quick) for name in names]
    costs = [writer.rows(lowered.groups[writer.name]) for writer in writers[:3]]
    for writer in writers[3:]:
        writer.numbers(lowered.groups[writer.name])
    return [*map(routine_of, writers)], sum(costs[1:])


@functools.lru_cache(maxsize=128)
def lay_out(discretisation: Discretisation[Stencils]) -> Volumes:
    plant = discretisation.plant
    stencils = discretisation.constants
    equations = bind(plant, discretisation.grid)
    ends = stencils.free_sides
    fields = equations.fields
    stride = equations.stride
    fluxes = stencils.flux_count
    size = fields * stride
    free = padded(len(ends))
    lengths = {
        "margin": WIDTH,  # loads reach one entry before a row
        "rows": ROWS * size + fluxes * stride,
        "coefficients": 2 * size,
        "face_fluxes": fluxes * stride + WIDTH,
        "ghosted": stride + 2 * WIDTH,
        "patch": 5 * WIDTH,
        "stages": 4 * size,
        "extrapolated": padded(2 * fields),
        "tangents": padded(len(ends) * fields),
        "chords": padded(len(ends) * fields),
        "amounts": free,
        "missed": 2 * free,
        "inverse": padded(2 * len(ends) ** 2 + 1),
        "couplings": padded(fields**2),
    }
    starts = starts_of(lengths)
    del starts["margin"]
    (speeds, face_fluxes, rates, residuals, waves), cost = _generate(
        discretisation.equations, not plant.is_local
    )
    rows = replace(stencils, per_width=pad(stencils.per_width), per_gap=pad(stencils.per_gap))
    return Volumes(
        **vars(rows),
        equations=equations,
        substeps=discretisation.substeps,
        step=discretisation.step,
        speeds=speeds,
        fluxes=face_fluxes,
        rates=rates,
        residuals=residuals,
        waves=waves,
        tables=pad(discretisation.tables),
        rate_cost=cost + 95 * stencils.carried.sum() + 4 * stencils.sloped.sum() + 3 * fields,
        work_size=sum(lengths.values()),
        **starts,
    )
