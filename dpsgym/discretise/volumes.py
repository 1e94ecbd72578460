"""The scheme for any plant that has ends: a conservative method of lines on finite volumes.

In a cell of width Δx, every derivative by x is a difference between the cell's two faces:

    ddx(F) = (F(right face) - F(left face)) / Δx

A field that is carried has two values at each face, which WENO-Z reconstructs from the cells
behind and ahead. Its rate gains the damping of the local Lax-Friedrichs flux,

    ddx(|speed| (ahead - behind) / 2).

Time is stepped by a third-order SSP Runge-Kutta method, or by a Runge-Kutta-Chebyshev method where
diffusion is stiff. The scheme evaluates five more groups of expressions than `pointwise_groups`:

    speeds     a row of speeds for each field, then a row of diffusivities for each
    fluxes     a row for each `ddx`. Entry n is at the face between nodes n and n + 1.
    rates      a row of time derivatives for each field
    residuals  by how much each boundary condition is missed
    waves      the formulas of `turning_waves`

Their state has the `ROWS` kinds of rows, each for every field in turn, and then the divergence of
each flux.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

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
    with_safe_roots,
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

# To the limiter, differences under this many half-ranges count as smooth.
LIMITED = 2e-4  # for a solver
GENTLE = 0.1  # for a controller's model of a nonlinear plant
LINEAR = 1e8  # switches all limiting off

CHEBYSHEV_DAMPING = 10.0  # widens the stability region of Chebyshev steps enough for advection

# These kinds of rows are at the nodes.
VALUE = 0
SLOPE = 1
CURVATURE = 2
DAMPING = 3  # the upwind damping
# These are at the faces.
BEHIND = 4  # the value as seen from the side of lower x
AHEAD = 5  # the value as seen from the side of higher x
GRADIENT = 6
ROWS = 7  # the number of kinds

# A function of one of these symbols is a table with an entry for each face.
_JUST_BEHIND = local("just_behind")  # x, on the near side of any jump at the face
_JUST_AHEAD = local("just_ahead")  # x, on the far side
_SHARE = local("share")  # the fraction of the way between two nodes that lies behind their face


@dataclass(frozen=True, eq=False)
class Stencils:
    """The constants of the finite-volume scheme.

    Attributes:
        limiting: the limiter's threshold, which is `LIMITED`, `GENTLE` or `LINEAR`.
        flux_count: the number of distinct `ddx` terms.
        state_count: the number of fields that are not measurements.
        lumped: a flag for each field, set for a lumped state.
        carried: a flag for each field, set if its values at the faces are needed.
        needs_gradients: a flag for each field, set if its gradients at the faces are needed.
        directions: the sign of each field's speed if it is purely carried one way, and else 0.
        spreads: each field's half-range.
        break_faces: the faces on breaks that have at least `LEAST_CELLS` cells on each side.
        speeds_vary: whether any speed depends on the state.
        shocks: whether shocks can form, in which case every stage needs the present speeds.
        is_linear: whether the plant is linear.
        per_width: 1 over each cell's width, and 0 at the end nodes.
        per_gap: 1 over the distance to the next node, and 0 at the last node.
        end_gradients: the weights of the three nodes at each end for the gradient there, from the
            end inward, with the shape (2, 3).
        free_sides: the side of each free end, as `model.ends` defines those.
        free_changes: each free end's change of the fields, with the shape (free ends, fields).
        waves_turn: whether the group `waves` replaces those changes.
    """

    limiting: float
    flux_count: int
    state_count: int
    lumped: Indices
    carried: Indices
    needs_gradients: Indices
    directions: Indices
    spreads: Vector
    break_faces: Indices
    speeds_vary: bool
    shocks: bool
    is_linear: bool
    per_width: Vector
    per_gap: Vector
    end_gradients: Matrix
    free_sides: Indices
    free_changes: Matrix
    waves_turn: bool


class _VolumeEquations(NamedTuple):
    """A plant's lowered expressions, with its balances and two of the flags of `Stencils`."""

    lowered: Lowered
    balances: Balances
    carried: list[bool]
    needs_gradients: list[bool]


def _row(kind: int, field: int) -> sympy.Symbol:
    """Return the symbol of one of a field's rows, of a kind from `DAMPING` on."""
    return local(f"row {kind} {field}")


def _one_sided_flux(flux: sympy.Expr, plant: Plant, side: int) -> sympy.Expr:
    """Return a flux at the faces, as seen from the side `BEHIND` or `AHEAD`."""
    replacements = {x: _JUST_BEHIND if side == BEHIND else _JUST_AHEAD}
    for k, field in enumerate(plant.fields):
        replacements[field.symbol] = _row(side, k)
        replacements[field.derivative(1)] = _row(GRADIENT, k)
    for call in flux.atoms(running_integral):
        replacements[call] = face_integral(*call.args)
    return locally(flux, replacements)


def _face_flux(flux: sympy.Expr, plant: Plant, balances: Balances) -> sympy.Expr:
    """Return the numerical flux at the faces, from the fluxes F⁻ behind and F⁺ ahead.

    It is usually the mean  (F⁻ + F⁺) / 2.  If a speed jumps, it is the upwind side's flux. If a
    conductivity jumps, the resistances add up, so the diffusive part is the harmonic mean
    F⁻ F⁺ / (s F⁺ + (1 - s) F⁻),  where s is `_SHARE`.
    """
    advective = balances.on_flat_profiles(flux)
    diffusive = flux - advective
    if flux == advective and switches(flux):
        directions = {
            term.direction
            for field, term in zip(plant.fields, balances.terms, strict=True)
            if field.symbol in local_symbols(flux)
        }
        if directions == {1}:
            return _one_sided_flux(flux, plant, BEHIND)
        if directions == {-1}:
            return _one_sided_flux(flux, plant, AHEAD)
    if not switches(diffusive):
        return (_one_sided_flux(flux, plant, BEHIND) + _one_sided_flux(flux, plant, AHEAD)) / 2
    behind = _one_sided_flux(diffusive, plant, BEHIND)
    ahead = _one_sided_flux(diffusive, plant, AHEAD)
    weighted = _SHARE * ahead + (1 - _SHARE) * behind
    harmonic_mean = sympy.Piecewise((behind * ahead / weighted, abs(weighted) > 0), (0, True))
    return harmonic_mean + _face_flux(advective, plant, balances)


@functools.lru_cache(maxsize=128)
def _equations(plant: Plant) -> _VolumeEquations:
    def safe(expressions: Sequence[sympy.Expr]) -> list[sympy.Expr]:
        return [with_safe_roots(expression, plant) for expression in expressions]

    balances = plant.balances()
    rates = safe(balances.rates)
    fluxes = [_face_flux(flux, plant, balances) for flux in safe(balances.fluxes)]

    # Only those rows at the faces are computed that the rates or the fluxes need.
    used: set[sympy.Symbol] = set()
    for rate in rates:
        used |= local_symbols(rate)
    for flux in fluxes:
        used |= flux.free_symbols
    carried = []
    needs_gradients = []
    for k, field in enumerate(plant.fields):
        carried.append(field.derivative(1) in used or _row(BEHIND, k) in used)
        needs_gradients.append(field.derivative(2) in used or _row(GRADIENT, k) in used)
        if carried[k]:
            rates[k] += _row(DAMPING, k)

    speeds = [term.speed for term in balances.terms]
    diffusivities = [term.diffusivity for term in balances.terms]
    groups = pointwise_groups(plant) | {
        "speeds": safe(speeds + diffusivities),
        "fluxes": fluxes,
        "rates": rates,
        "residuals": safe([equation.lhs - equation.rhs for equation in plant.boundary]),
        "waves": safe(turning_waves(balances, plant.boundary)),
    }
    own_rows = [_row(kind, k) for kind in range(DAMPING, ROWS) for k in range(len(plant.fields))]
    lowering = Lowering(
        plant,
        more_rows=own_rows + balances.divergences,
        positions=[x, _JUST_BEHIND, _JUST_AHEAD, _SHARE],
    )
    return _VolumeEquations(lowering.lower(groups, _tabulate), balances, carried, needs_gradients)


def _lower(plant: Plant) -> Lowered:
    return _equations(plant).lowered


def _tabulate(expression: sympy.Expr, grid: Grid) -> Array:
    """Return a number or a function of x at the nodes, and any other function at the faces."""
    (symbol,) = expression.free_symbols or {x}
    if symbol == x:
        return tabulate(expression, grid)
    faces = grid.edges[1:-1]
    if symbol == _SHARE:
        arguments = np.clip((faces - grid.nodes[:-1]) / np.diff(grid.nodes), 0, 1)
    else:
        nudge = -1e-10 if symbol == _JUST_BEHIND else 1e-10
        arguments = faces + nudge * grid.length
        # Both sides of an end are taken just inside the plant.
        arguments[0] = 1e-14 * grid.length
        arguments[-1] = (1 - 1e-14) * grid.length
    at_faces = values_at(expression.xreplace({symbol: x}), arguments[:, None])
    return np.append(at_faces, 0.0)  # there is one face fewer than there are nodes


def _limiting(discretisation: Discretisation) -> float:
    if not discretisation.is_smooth:
        return LIMITED
    return LINEAR if is_linear(discretisation.plant) else GENTLE


def _break_faces(plant: Plant, grid: Grid) -> Indices:
    """Return the indices of the faces on breaks that have enough cells on each side."""
    layer_ends = [0, *_usable_breaks(plant, grid.intervals), grid.length]
    end_faces = np.searchsorted(grid.nodes[1:-1], layer_ends)
    cells_by_layer = np.diff(end_faces)
    has_room = np.minimum(cells_by_layer[:-1], cells_by_layer[1:]) >= LEAST_CELLS
    return end_faces[1:-1][has_room]


def _stencils(discretisation: Discretisation) -> Stencils:
    plant = discretisation.plant
    grid = discretisation.grid
    equations = _equations(plant)
    balances = equations.balances
    terms = balances.terms
    ends = free_ends(balances)
    spreads = plant.field_spreads[:, 0]
    left_gradient, right_gradient = grid.gradient_weights([0.0, grid.length])
    field_symbols = set(derivatives(plant.fields, 0))
    return Stencils(
        limiting=_limiting(discretisation),
        flux_count=len(balances.fluxes),
        state_count=plant.state_count,
        lumped=np.array([field.is_lumped for field in plant.fields]),
        carried=np.array(equations.carried),
        needs_gradients=np.array(equations.needs_gradients),
        directions=np.array([term.direction for term in terms]),
        spreads=spreads,
        break_faces=_break_faces(plant, grid),
        speeds_vary=any(term.speed.has(point, *field_symbols) for term in terms),
        shocks=any(
            local_symbols(term.speed) & field_symbols and balances.is_conservative(k)
            for k, term in enumerate(terms)
        ),
        is_linear=is_linear(plant),
        per_width=np.pad(1 / np.diff(grid.edges[1:-1]), 1),
        per_gap=np.append(1 / np.diff(grid.nodes), 0.0),
        end_gradients=np.array([left_gradient[:3], right_gradient[::-1][:3]]),
        free_sides=np.array([end.side for end in ends]),
        free_changes=np.reshape([end.change * spreads for end in ends], (len(ends), len(spreads))),
        waves_turn=bool(equations.lowered.groups["waves"]),
    )


@functools.lru_cache(maxsize=128)
def breaks_of(plant: Plant) -> tuple[float, ...]:
    """Return the positions where a plant's equations switch, at the nominal parameters.

    A window in an integral counts only if it holds a parameter, since an `IntegralKernel` can
    stand for any other.
    """
    nominal = {parameter.symbol: parameter.value for parameter in plant.parameters}
    expressions = sympy.Tuple(*plant.boundary, *plant.outputs, *plant.measurements)
    movable_windows = [
        call
        for call in expressions.atoms(integral)
        if any(switch.has(*nominal) for switch in switches(call))
    ]
    other_sums = expressions.atoms(norm, running_integral)
    return breaks([*plant.rates, *movable_windows, *other_sums], nominal, plant.length)


def _usable_breaks(plant: Plant, intervals: int) -> tuple[float, ...]:
    """Return the plant's breaks, or none if there are too few cells to give each layer two."""
    positions = breaks_of(plant)
    return positions if 2 * len(positions) < intervals - 2 else ()


def cell_grid(plant: Plant, intervals: int, refine: int = 1) -> CellGrid:
    """Return a grid of finite volumes, with a face on each break if there are cells enough."""
    node_count = refine * (intervals + 1)
    intervals = max(node_count - 1, LEAST_CELLS + 1)
    return CellGrid(
        plant.length, intervals, _usable_breaks(plant, intervals), plant.resolution.stretch
    )


def _takes(plant: Plant) -> bool:
    return not plant.periodic


def _longest_step(
    plant: Plant, grid: Grid, sample_time: float, parameter_sets: Sequence[Array]
) -> float:
    """Return a step that shortens with the cells, or else its error would hide theirs.

    A back end divides it further where stability asks for that.
    """
    stated_step = (plant.found or plant.resolution).step
    if stated_step:
        return stated_step
    refinement = max(1, (grid.intervals + 1) / (VOLUMES.trial_intervals[0] + 1))
    return sample_time / 4 / refinement


def _coarsen(fine: Discretisation, intervals: int) -> Discretisation:
    """Return a smooth form with at least a quarter of the cells, and an eighth of the substeps."""
    needed = max(intervals, fine.grid.intervals // 4)
    grid = cell_grid(fine.plant, min(fine.grid.intervals, needed))
    substeps = max(2, fine.substeps // 16 * 2)
    return replace(fine, grid=grid, substeps=substeps, is_smooth=True)


VOLUMES = Scheme(
    name="finite-volume",
    trial_intervals=(47, 95, 191, 383, 767),
    takes=_takes,
    grid=cell_grid,
    longest_step=_longest_step,
    constants=_stencils,
    coarsen=_coarsen,
    lower=_lower,
    adapts=True,
)
