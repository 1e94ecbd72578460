"""The scheme for periodic plants: Fourier collocation in space and ETDRK4 in time.

Each field's equation is split as  q_t = L q + N(q).  L holds its own derivatives, with their
coefficients at the nominal values and the middle of the ranges. It acts on each wave by a factor,
and is integrated exactly (Cox and Matthews's scheme). N is all the rest, so no exponential is ever
built again. It evaluates one more group of expressions than `pointwise_groups`:

    rates  a row of N for each field
"""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import sympy
from numpy.polynomial import polynomial

from dpsgym._support.arrays import Array, Complexes
from dpsgym.discretise.grids import Grid, RingGrid
from dpsgym.discretise.lowering import Lowered, Lowering, pointwise_groups, rooted
from dpsgym.discretise.scheme import Discretisation, Scheme
from dpsgym.discretise.stiffness import STABLE_STEP
from dpsgym.model import Plant
from dpsgym.model.numeric import numeric
from dpsgym.model.sampling import Ranges
from dpsgym.model.symbols import HIGHEST_ORDER, Nonlocal, point, x
from dpsgym.model.transport import derivatives

MOST_INTERVALS = 4096
FEWEST_WAVES = 4
NODES_A_WAVE = 5  # for each of the `active_waves`, which leaves room for their harmonics
ORDERS = range(HIGHEST_ORDER + 1)
T = TypeVar("T")


class Propagators(NamedTuple, Generic[T]):
    """With φk of h L, and ψk of h L / 2."""

    half: T  # ψ0
    half_source: T  # h ψ1 / 2
    whole: T  # φ0
    first: T  # h (φ1 - 3 φ2 + 4 φ3)
    middle: T  # h (2 φ2 - 4 φ3)
    last: T  # h (4 φ3 - φ2)


@dataclass(frozen=True, eq=False)
class Factors:
    """What the terms of `np.fft.rfft` are multiplied by."""

    propagators: Propagators[Complexes]  # each by field and wave
    derivatives: dict[int, Complexes]  # by the orders that N holds


@functools.lru_cache(maxsize=128)
def _coefficient_formula(plant: Plant) -> "functools.partial[Array]":
    ranges = plant.balances().ranges
    kept = [x, *plant.value_symbols]
    factors = [
        ranges.middling(rate.diff(field.derivative(order)), kept) if order else 0
        for field, rate in zip(plant.fields, plant.rates, strict=True)
        for order in ORDERS
    ]
    return functools.partial(numeric(kept, factors), plant.length * (np.arange(16) + 0.5) / 16)


def coefficients(plant: Plant, values: Array) -> Array:
    """Of each field's (rows) own derivatives (columns), averaged round the ring."""
    with np.errstate(all="ignore"):
        means = [np.mean(row) for row in _coefficient_formula(plant)(*values)]
    return np.reshape(means, (len(plant.fields), -1))


def amplification(plant: Plant, values: Array) -> str | None:
    """Whether ever shorter waves would grow ever faster, so that the equations have no solution."""
    for field, (*_, second, _, fourth) in zip(
        plant.fields, coefficients(plant, values), strict=True
    ):
        if fourth > 0:
            return f"the coefficient of {field.derivative(4)} is positive, where it must damp"
        if second < 0 == fourth:
            return f"the coefficient of {field.derivative(2)} is negative, with nothing to damp it"
    return None


def _operator(plant: Plant, wavenumbers: Array) -> Complexes:
    """L, by field and wave."""
    return np.asarray(polynomial.polyval(1j * wavenumbers, coefficients(plant, plant.values()).T))


@functools.lru_cache(maxsize=128)
def _rests(plant: Plant) -> list[sympy.Expr]:
    """N. What L has taken is a table, so that a sweep of the parameters compiles nothing."""
    rests = []
    for field, rate, row in zip(
        plant.fields, plant.rates, coefficients(plant, plant.values()), strict=True
    ):
        for order in ORDERS[1:]:
            symbol = field.derivative(order)
            if (factor := rate.diff(symbol)).is_number and not factor.has(Nonlocal):
                rate = rate.xreplace({symbol: 0}) if factor else rate
            elif row[order]:
                rate -= sympy.UnevaluatedExpr(sympy.Float(row[order])) * symbol
        rests.append(sympy.sympify(rate))
    return rests


@functools.lru_cache(maxsize=128)
def _lower(plant: Plant) -> Lowered:
    rates = [rooted(rest, plant) for rest in _rests(plant)]
    return Lowering(plant).lower(pointwise_groups(plant) | {"rates": rates})


@functools.lru_cache(maxsize=128)
def _couplings(plant: Plant, spans: tuple[tuple[float, float], ...] = ()) -> Array:
    """The largest slopes of N within the ranges: by order, equation and field.

    `spans` are more that `Plant.values` can reach.
    """
    values = [*plant.inputs, *plant.parameters]
    for k, (low, high) in enumerate(spans):
        least, most = values[k].range
        values[k] = replace(values[k], range=(min(low, least), max(high, most)))
    ranges = Ranges([*plant.fields, *values], plant.length)
    sizes = np.zeros((len(ORDERS), len(plant.fields), len(plant.fields)))
    for i, rest in enumerate(_rests(plant)):
        flat = rest.replace(sympy.UnevaluatedExpr, lambda number: number)
        flat = ranges.flat(flat.replace(point, lambda symbol, _: symbol))
        for order, (j, field) in itertools.product(ORDERS, enumerate(plant.fields)):
            if (slope := flat.diff(field.derivative(order))) != 0:
                sizes[order, i, j] = np.abs(ranges.at_corners(slope)).max(initial=0.0)
    return sizes


def _rest_rates(couplings: Array, wavenumbers: Array) -> Array:
    """A bound on how fast N changes each wave."""
    matrices = np.moveaxis(polynomial.polyval(wavenumbers, couplings), -1, 0)
    return np.abs(np.linalg.eigvals(matrices)).max(axis=1)


@functools.lru_cache(maxsize=128)
def active_waves(plant: Plant) -> int:
    """How many of the longest waves L does not hold down, and so may grow to any size."""
    waves = RingGrid.of(plant.length, MOST_INTERVALS).wavenumbers
    operator = _operator(plant, waves)[[not field.is_lumped for field in plant.fields]]
    is_active = (operator.real > 0).any(axis=0)
    is_active |= _rest_rates(_couplings(plant), waves) > np.abs(operator).max(axis=0)
    if is_active[-1]:  # then the equations set no scale
        return FEWEST_WAVES
    return max(int(np.flatnonzero(is_active).max(initial=0)), FEWEST_WAVES)


def _step(plant: Plant, grid: Grid, sample_time: float, parameter_sets: Sequence[Array]) -> float:
    """N sets it, on those waves that L does not damp twice as fast."""
    if flaw := amplification(plant, plant.values()):
        raise ValueError(f"The equations have no solution, since {flaw}. Check its sign.")
    waves = RingGrid.of(grid.length, grid.intervals).wavenumbers
    sets = np.array(parameter_sets)
    spans = tuple(zip(sets.min(axis=0).tolist(), sets.max(axis=0).tolist(), strict=True))
    rates = _rest_rates(_couplings(plant, spans), waves)
    operator = _operator(plant, waves)[[not field.is_lumped for field in plant.fields]]
    damping = -operator.real.max(axis=0)
    fastest = rates[2 * rates > damping].max(initial=1e-12)
    if stated := (plant.found or plant.resolution).step:
        return float(min(stated, STABLE_STEP / fastest))
    return float(min(sample_time / 2, 1 / fastest))


def _factors(discretisation: Discretisation) -> Factors:
    """Each φ is its mean on a circle, where it does not cancel (Kassam and Trefethen)."""
    plant = discretisation.plant
    h = discretisation.step
    grid = discretisation.grid
    waves = RingGrid.of(grid.length, grid.intervals).wavenumbers
    centres = h * _operator(plant, waves)
    # A wider circle for those that a unit one would take near 0.
    radii = np.where(np.abs(np.abs(centres) - 1) < 0.5, 2.0, 1.0)[..., None]
    z = centres[..., None] + radii * np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)
    one = np.expm1(z) / z
    two = (one - 1) / z
    three = (two - 1 / 2) / z
    propagators = Propagators(
        half=np.exp(centres / 2),
        half_source=h * np.mean(np.expm1(z / 2) / z, axis=-1),
        whole=np.exp(centres),
        first=h * np.mean(one - 3 * two + 4 * three, axis=-1),
        middle=h * np.mean(2 * two - 4 * three, axis=-1),
        last=h * np.mean(4 * three - two, axis=-1),
    )
    held = sympy.Tuple(*_rests(plant)).replace(point, lambda *_: sympy.Dummy())
    orders = [order for order in ORDERS[1:] if held.has(*derivatives(plant.fields, order))]
    return Factors(propagators, {order: (1j * waves) ** order for order in orders})


def _takes(plant: Plant) -> bool:
    return plant.periodic


def _grid(plant: Plant, intervals: int, refine: int) -> Grid:
    if refine * intervals > MOST_INTERVALS:
        raise ValueError(
            f"The ring would have {refine * intervals:,} intervals, over the limit of "
            f"{MOST_INTERVALS:,}. Lower refine, or the resolution."
        )
    return RingGrid.of(plant.length, refine * intervals)


def _coarsen(fine: Discretisation, intervals: int) -> Discretisation:
    """It keeps its active waves, and their nearest harmonics."""
    fewer = min(fine.grid.intervals, max(intervals, _fewest(fine.plant)))
    return replace(fine, grid=_grid(fine.plant, fewer, 1))


def _fewest(plant: Plant) -> int:
    return NODES_A_WAVE * active_waves(plant)


FOURIER = Scheme(
    "fourier",
    (39, 55, 77, 119, 175, 231, 315, 455, 637, 891, 1287, 1815),  # with small factors, for FFTs
    _takes,
    _grid,
    _step,
    _factors,
    _coarsen,
    _lower,
    fewest=_fewest,
)
