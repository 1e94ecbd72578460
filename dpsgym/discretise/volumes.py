"""The scheme for any plant: a conservative method of lines on finite volumes.

It evaluates five more groups of expressions than `pointwise_groups`:

    speeds     a row of speeds for each field, then a row of diffusivities for each
    fluxes     a row for each `ddx`. Entry n is at the face between nodes n and n + 1.
    rates      a row of time derivatives for each field
    residuals  by how much each boundary condition is missed
    waves      `turning_waves`

The rows of their state are those of `ROWS` for every field in turn, then each flux's divergence.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy

from dpsgym._support.arrays import Array, Indices, Matrix, Vector
from dpsgym.discretise.grids import LEAST_CELLS, CellGrid, Grid
from dpsgym.discretise.lowering import (
    Lowered,
    Lowering,
    face_integral,
    local,
    pointwise_groups,
    rooted,
)
from dpsgym.discretise.scheme import Discretisation, Scheme
from dpsgym.discretise.tabulation import tabulate, values_at
from dpsgym.model import Plant
from dpsgym.model.balances import Balances
from dpsgym.model.breaks import breaks, switches
from dpsgym.model.ends import free_ends, turning_waves
from dpsgym.model.linearity import is_linear
from dpsgym.model.symbols import integral, local_symbols, locally, norm, point, running_integral, x
from dpsgym.model.transport import derivatives

# Differences under this many half-ranges count as smooth. `LINEAR` switches all limiting off.
LIMITED = 2e-4
GENTLE = 0.1
LINEAR = 1e8
CHEBYSHEV_DAMPING = 10.0  # which widens the stability region of those steps enough for advection
# At the nodes: the value, slope, curvature and upwind damping. At the faces: the value as seen
# from behind and from ahead, and the slope.
VALUE, SLOPE, CURVATURE, DAMPING, BEHIND, AHEAD, GRADIENT, ROWS = range(8)
_JUST_BEHIND, _JUST_AHEAD = local("just_behind"), local("just_ahead")  # a face
_SHARE = local("share")  # of the way between two nodes that lies behind their face


@dataclass(frozen=True, eq=False)
class Stencils:
    limiting: float
    flux_count: int
    state_count: int  # the rows that are no measurements
    lumped: Indices  # by field, as flags
    carried: Indices  # the fields whose values at the faces are needed
    sloped: Indices  # and those whose slopes there are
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
    waves_turn: bool  # then the group `waves` replaces those changes


def _row(kind: int, field: int) -> sympy.Symbol:
    return local(f"row {kind} {field}")


def _at_face(flux: sympy.Expr, plant: Plant, kind: int) -> sympy.Expr:
    seen = {x: _JUST_BEHIND if kind == BEHIND else _JUST_AHEAD}
    for k, field in enumerate(plant.fields):
        seen |= {field.symbol: _row(kind, k), field.derivative(1): _row(GRADIENT, k)}
    return locally(flux, seen | {r: face_integral(*r.args) for r in flux.atoms(running_integral)})


def _face_flux(flux: sympy.Expr, plant: Plant, balances: Balances) -> sympy.Expr:
    """The mean of both sides'. Where a speed jumps it is the upwind side's, and where a
    conductivity does, the resistances add up."""
    carried = balances.without_slopes(flux)
    held = zip(plant.fields, balances.terms, strict=True)
    directions = {term.direction for field, term in held if field.symbol in local_symbols(flux)}
    if flux == carried and switches(flux) and directions in ({1}, {-1}):
        return _at_face(flux, plant, BEHIND if directions == {1} else AHEAD)
    if not switches(flux - carried):
        return (_at_face(flux, plant, BEHIND) + _at_face(flux, plant, AHEAD)) / 2
    behind, ahead = (_at_face(flux - carried, plant, kind) for kind in (BEHIND, AHEAD))
    weighted = _SHARE * ahead + (1 - _SHARE) * behind
    conducted = sympy.Piecewise((behind * ahead / weighted, abs(weighted) > 0), (0, True))
    return conducted + _face_flux(carried, plant, balances)


@functools.lru_cache(maxsize=128)
def _lowered(plant: Plant) -> tuple[Lowered, Balances, list[bool], list[bool]]:
    """With its balances, and which fields are carried and which are sloped."""
    balances = plant.balances()
    fields = range(len(plant.fields))
    terms = balances.terms
    rates = [rooted(rate, plant) for rate in balances.rates]
    coefficients = [term.speed for term in terms] + [term.diffusivity for term in terms]
    fluxes = [_face_flux(rooted(flux, plant), plant, balances) for flux in balances.fluxes]
    residuals = [rooted(equation.lhs - equation.rhs, plant) for equation in plant.boundary]
    used = set().union(*map(local_symbols, rates), *(flux.free_symbols for flux in fluxes))
    carried = [
        bool(used & {slope, _row(BEHIND, k)})
        for k, slope in enumerate(derivatives(plant.fields, 1))
    ]
    sloped = [
        bool(used & {curvature, _row(GRADIENT, k)})
        for k, curvature in enumerate(derivatives(plant.fields, 2))
    ]
    rows = [_row(kind, k) for kind in range(DAMPING, ROWS) for k in fields]
    groups = pointwise_groups(plant) | {
        "speeds": [rooted(part, plant) for part in coefficients],
        "fluxes": fluxes,
        "rates": [rates[k] + int(carried[k]) * _row(DAMPING, k) for k in fields],
        "residuals": residuals,
        "waves": [rooted(part, plant) for part in turning_waves(balances, plant.boundary)],
    }
    lowering = Lowering(plant, rows + balances.divergences, [x, _JUST_BEHIND, _JUST_AHEAD, _SHARE])
    return lowering.lower(groups, _tabulate), balances, carried, sloped


def _lower(plant: Plant) -> Lowered:
    return _lowered(plant)[0]


def _tabulate(profile: sympy.Expr, grid: Grid) -> Array:
    """At the nodes if it is a function of x, and else at the faces."""
    (position,) = profile.free_symbols or {x}
    faces = grid.edges[1:-1]
    if position == x:
        return tabulate(profile, grid)
    if position == _SHARE:
        places = np.clip((faces - grid.nodes[:-1]) / np.diff(grid.nodes), 0, 1)
    else:
        places = faces + (-1e-10 if position == _JUST_BEHIND else 1e-10) * grid.length
        places[[0, -1]] = 1e-14 * grid.length, (1 - 1e-14) * grid.length
    return np.append(values_at(profile.xreplace({position: x}), places[:, None]), 0.0)


def _stencils(discretisation: Discretisation) -> Stencils:
    plant = discretisation.plant
    grid = discretisation.grid
    lowered, balances, carried, sloped = _lowered(plant)
    terms = balances.terms
    ends = free_ends(balances)
    spreads = plant.field_spreads[:, 0]
    slopes = grid.slopes([0.0, grid.length])
    state = [point, *derivatives(plant.fields, 0)]
    marks = np.searchsorted(
        grid.nodes[1:-1], [0, *_usable_breaks(plant, grid.intervals), grid.length]
    )
    layers = np.diff(marks)
    gentle = LINEAR if is_linear(plant) else GENTLE
    return Stencils(
        limiting=gentle if discretisation.is_smooth else LIMITED,
        flux_count=len(balances.fluxes),
        state_count=plant.state_count,
        lumped=np.array([field.is_lumped for field in plant.fields]),
        carried=np.array(carried),
        sloped=np.array(sloped),
        directions=np.array([term.direction for term in terms]),
        spreads=spreads,
        break_faces=marks[1:-1][np.minimum(layers[:-1], layers[1:]) >= LEAST_CELLS],
        speeds_vary=any(term.speed.has(*state) for term in terms),
        shocks=any(
            local_symbols(term.speed) & {*state} and balances.is_conservative(k)
            for k, term in enumerate(terms)
        ),
        is_linear=is_linear(plant),
        per_width=np.pad(1 / np.diff(grid.edges[1:-1]), 1),
        per_gap=np.append(1 / np.diff(grid.nodes), 0.0),
        end_slopes=np.array([slopes[0, :3], slopes[1, :-4:-1]]),
        free_sides=np.array([end.side for end in ends]),
        free_changes=np.reshape([end.change * spreads for end in ends], (len(ends), len(spreads))),
        waves_turn=bool(lowered.groups["waves"]),
    )


@functools.lru_cache(maxsize=128)
def breaks_of(plant: Plant) -> tuple[float, ...]:
    """The places where its equations switch, at the nominal parameters.

    A window in an integral counts if no `Kernel` can stand for it.
    """
    constants = {entry.symbol: entry.value for entry in plant.parameters}
    read = sympy.Tuple(*plant.boundary, *plant.outputs, *plant.measurements)
    windows = [c for c in read.atoms(integral) if any(s.has(*constants) for s in switches(c))]
    calls = [*windows, *read.atoms(norm, running_integral)]
    return breaks([*plant.rates, *calls], constants, plant.length)


def _usable_breaks(plant: Plant, intervals: int) -> tuple[float, ...]:
    return breaks_of(plant) if 2 * len(breaks_of(plant)) < intervals - 2 else ()


def cell_grid(plant: Plant, intervals: int, refine: int = 1) -> CellGrid:
    """With a face on each break, if there are cells enough."""
    intervals = max(refine * (intervals + 1) - 1, LEAST_CELLS + 1)
    return CellGrid(
        plant.length, intervals, _usable_breaks(plant, intervals), plant.resolution.stretch
    )


def _takes(plant: Plant) -> bool:
    return not plant.periodic


def _step(plant: Plant, grid: Grid, sample_time: float, parameter_sets: Sequence[Array]) -> float:
    """It shortens with the cells, or its error would hide theirs. Stability may ask for less."""
    refinement = max(1, (grid.intervals + 1) / (VOLUMES.ladder[0] + 1))
    return (plant.found or plant.resolution).step or sample_time / 4 / refinement


def _coarsen(fine: Discretisation, intervals: int) -> Discretisation:
    """It keeps at least a quarter of its cells."""
    fewer = min(fine.grid.intervals, max(intervals, fine.grid.intervals // 4))
    substeps = max(2, fine.substeps // 16 * 2)
    return replace(fine, grid=cell_grid(fine.plant, fewer), substeps=substeps, is_smooth=True)


VOLUMES = Scheme(
    "finite-volume",
    (47, 95, 191, 383, 767),
    _takes,
    cell_grid,
    _step,
    _stencils,
    _coarsen,
    _lower,
    adapts=True,
)
