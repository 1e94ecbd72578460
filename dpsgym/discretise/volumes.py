"""Any plant's equations as four compiled routines; see `writer`.

    speeds     a row of speeds for each field, then a row of diffusivities for each
    fluxes     a row for each `ddx`. Entry n is at the face between nodes n and n + 1.
    rates      a row of time derivatives for each field
    residuals  by how much each boundary condition is missed

The rows of `state` are those of `ROWS` for every field in turn, and then each flux's divergence.
"""

import functools
from dataclasses import dataclass

import numpy as np
import sympy

from dpsgym._support.arrays import Array
from dpsgym.backends.numba.writer import TO_ROWS, Source, Writer, face_integral, local, rooted
from dpsgym.discretise.grids import Grid
from dpsgym.discretise.tabulation import tabulate, values_at
from dpsgym.model import Plant, running_integral, x
from dpsgym.model.balances import Balances
from dpsgym.model.breaks import switches
from dpsgym.model.symbols import local_symbols, locally
from dpsgym.model.transport import derivatives

# At the nodes: the value, slope, curvature and upwind damping. At the faces: the value as seen
# from behind and from ahead, and the slope.
VALUE, SLOPE, CURVATURE, DAMPING, BEHIND, AHEAD, GRADIENT, ROWS = range(8)
_JUST_BEHIND, _JUST_AHEAD = local("just_behind"), local("just_ahead")  # a face
_SHARE = local("share")  # of the way between two nodes that lies behind their face


@dataclass(frozen=True)
class Program:
    source: Source
    balances: Balances
    carried: tuple[bool, ...]  # the fields whose values at the faces are needed
    sloped: tuple[bool, ...]  # and those whose slopes there are
    cost: int  # operations at one node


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
    conducted = behind * ahead * weighted / (weighted**2 + sympy.Float(1e-290))
    return conducted + _face_flux(carried, plant, balances)


@functools.lru_cache(maxsize=128)
def generate(plant: Plant) -> Program:
    balances, fields = plant.balances(), range(len(plant.fields))
    terms, rates = balances.terms, [rooted(rate, plant) for rate in balances.rates]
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
    writer = Writer(
        plant,
        [*rates, *balances.fluxes, *residuals],
        [*(_row(kind, k) for kind in range(DAMPING, ROWS) for k in fields), *balances.divergences],
        [x, _JUST_BEHIND, _JUST_AHEAD, _SHARE],
    )
    writer.begin("speeds")
    writer.loop([rooted(part, plant) for part in coefficients], TO_ROWS)
    writer.begin("fluxes")
    cost = writer.loop(fluxes, TO_ROWS)
    writer.begin("rates")
    cost += writer.loop([rates[k] + int(carried[k]) * _row(DAMPING, k) for k in fields], TO_ROWS)
    writer.begin("residuals")
    writer.results(residuals)
    return Program(writer.source(), balances, tuple(carried), tuple(sloped), cost)


def tabulated(profile: sympy.Expr, grid: Grid) -> Array:
    """At the nodes if it is a function of x, and else at the faces."""
    (position,), faces = profile.free_symbols, grid.edges[1:-1]
    if position == x:
        return tabulate(profile, grid)
    if position == _SHARE:
        places = np.clip((faces - grid.nodes[:-1]) / np.diff(grid.nodes), 0, 1)
    else:
        places = faces + (-1e-10 if position == _JUST_BEHIND else 1e-10) * grid.length
        places[[0, -1]] = 1e-14 * grid.length, (1 - 1e-14) * grid.length
    return np.append(values_at(profile.xreplace({position: x}), places[:, None]), 0.0)
