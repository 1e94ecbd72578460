"""The finite-volume scheme's constants, and the layout of its workspace."""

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

# The operations for one field at one node, in one evaluation of the rates.
RECONSTRUCTION_OPERATIONS = 95
CURVATURE_OPERATIONS = 4
STAGE_OPERATIONS = 3


class Volumes(Block, Stencils):
    """The constants of the finite-volume scheme, and the layout of its workspace."""

    equations: Equations
    substeps: int
    step: float
    # Each routine writes the group of `discretise.volumes` that has its name.
    speeds: Routine
    fluxes: Routine
    rates: Routine
    residuals: Routine
    waves: Routine
    tables: Matrix  # the functions of x that those routines read
    rate_cost: int  # the operations at one node, in one evaluation of the rates
    work_size: int
    # Where each part of the workspace starts.
    rows: int  # all that the routines read, starting with the state; see `row_of`
    coefficients: int  # the speeds, and then the diffusivities
    face_fluxes: int
    ghosted: int  # one profile with its ghost cells
    patch: int  # the cells and faces around one break
    stages: int  # four vectors of a state's size
    extrapolated: int  # each field's end values before the conditions are met: (fields, 2)
    tangents: int  # each free end's direction at the extrapolated values: (free ends, fields)
    chords: int  # its direction halfway to the closed values, in the same shape
    amounts: int  # how much of each free end is added
    misses: int  # the conditions' residuals, and then perturbed residuals or a Newton step
    inverse: int  # the identity beside the inverse Jacobian: (free ends, 2 × free ends)
    couplings: int  # how strongly each field's rate responds to each field: (fields, fields)


@inlined
def evaluate_group(
    scheme: Volumes, routine: Routine | int, values: Pointer, work: Pointer, out: Pointer
) -> None:
    """Call one of the scheme's routines on the workspace's rows."""
    eq = scheme.equations
    call(routine, (at(work, scheme.rows), values, at(scheme.tables, 0), out, eq.stride, eq.nodes))


@inlined
def update_coefficients(scheme: Volumes, values: Pointer, work: Pointer) -> None:
    """Evaluate the speeds and the diffusivities for the state in the workspace."""
    evaluate_group(scheme, scheme.speeds, values, work, at(work, scheme.coefficients))


@inlined
def row_of(scheme: Volumes, work: Pointer, quantity: int, field: int) -> Pointer:
    """Return a pointer to a field's row of a quantity, such as `VALUE` or `CURVATURE`."""
    eq = scheme.equations
    return at(work, scheme.rows + (quantity * eq.fields + field) * eq.stride)


@functools.lru_cache(maxsize=128)
def _generate_routines(lowered: Lowered) -> tuple[dict[str, Routine], int]:
    """Return the routines by name, and the operations of the fluxes and rates at one node."""
    routines = {}
    operations = {}
    for name in ("speeds", "fluxes", "rates"):
        writer = Writer(lowered, name)
        operations[name] = writer.rows(lowered.groups[name])
        routines[name] = routine_of(writer)
    for name in ("residuals", "waves"):
        writer = Writer(lowered, name)
        writer.numbers(lowered.groups[name])
        routines[name] = routine_of(writer)
    return routines, operations["fluxes"] + operations["rates"]


def _workspace_lengths(equations: Equations, stencils: Stencils) -> dict[str, int]:
    """Return the length of each part of the workspace, in order."""
    fields = equations.fields
    stride = equations.stride
    size = fields * stride
    free_ends = len(stencils.free_sides)
    return {
        "margin": WIDTH,  # loads reach one entry before a row
        "rows": ROWS * size + stencils.flux_count * stride,
        "coefficients": 2 * size,
        "face_fluxes": stencils.flux_count * stride + WIDTH,
        "ghosted": stride + 2 * WIDTH,
        "patch": 5 * WIDTH,
        "stages": 4 * size,
        "extrapolated": padded(2 * fields),
        "tangents": padded(free_ends * fields),
        "chords": padded(free_ends * fields),
        "amounts": padded(free_ends),
        "misses": 2 * padded(free_ends),
        "inverse": padded(2 * free_ends**2 + 1),  # its first entry is a flag too, so never empty
        "couplings": padded(fields**2),
    }


@functools.lru_cache(maxsize=128)
def lay_out(discretisation: Discretisation[Stencils]) -> Volumes:
    """Return the block that the finite-volume kernels read."""
    plant = discretisation.plant
    stencils = discretisation.constants
    equations = bind(plant, discretisation.grid)
    lengths = _workspace_lengths(equations, stencils)
    starts = starts_of(lengths)
    del starts["margin"]
    routines, pointwise_operations = _generate_routines(discretisation.equations)
    rate_cost = (
        pointwise_operations
        + RECONSTRUCTION_OPERATIONS * stencils.carried.sum()
        + CURVATURE_OPERATIONS * stencils.needs_gradients.sum()
        + STAGE_OPERATIONS * equations.fields
    )
    padded_stencils = replace(
        stencils, per_width=pad(stencils.per_width), per_gap=pad(stencils.per_gap)
    )
    return Volumes(
        **vars(padded_stencils),
        equations=equations,
        substeps=discretisation.substeps,
        step=discretisation.step,
        speeds=routines["speeds"],
        fluxes=routines["fluxes"],
        rates=routines["rates"],
        residuals=routines["residuals"],
        waves=routines["waves"],
        tables=pad(discretisation.tables),
        rate_cost=rate_cost,
        work_size=sum(lengths.values()),
        **starts,
    )
