"""The scheme for periodic plants: Fourier collocation in space and ETDRK4 in time.

Each field's equation is split as  q_t = L q + N(q).  L holds the field's own derivatives, with
their coefficients at the nominal values and the middle of the ranges. It multiplies each wave by a
number, and is integrated exactly. N is the remainder, so no exponential is ever built again.

A step of length h is Cox and Matthews's, with the factors of `Propagators`:

    a = half q + half_source N(q)
    b = half q + half_source N(a)
    c = half a + half_source (2 N(b) - N(q))
    q(t + h) = whole q + first N(q) + middle (N(a) + N(b)) + last N(c)

The scheme evaluates one more group of expressions than `pointwise_groups`:

    rates  a row of N for each field
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import sympy
from numpy.polynomial import polynomial

from dpsgym._support.arrays import Array, Complexes, Interval
from dpsgym.discretise.grids import Grid, PeriodicGrid, midpoints
from dpsgym.discretise.lowering import Lowered, Lowering, pointwise_groups, with_safe_roots
from dpsgym.discretise.scheme import Discretisation, Scheme
from dpsgym.discretise.stiffness import SLOWEST_RATE, STABLE_STEP
from dpsgym.model import Plant
from dpsgym.model.numeric import numeric
from dpsgym.model.sampling import Ranges
from dpsgym.model.symbols import HIGHEST_ORDER, Nonlocal, point, x
from dpsgym.model.transport import derivatives

MOST_INTERVALS = 4096
FEWEST_WAVES = 4
NODES_PER_WAVE = 5  # for each of the `active_waves`, which leaves room for their harmonics
AVERAGED_POSITIONS = 16  # over which a coefficient of L is averaged
CONTOUR_POINTS = 32  # on the circle over which each φ function is averaged
ORDERS = range(HIGHEST_ORDER + 1)  # of the derivatives by x

T = TypeVar("T")


class Propagators(NamedTuple, Generic[T]):
    """The factors of an ETDRK4 step of length h.

    They are made of the functions  φ0(z) = exp(z)  and  φ(k+1)(z) = (φk(z) - 1/k!) / z.  Below, φk
    stands for φk(h L), and ψk for φk(h L / 2).
    """

    half: T  # ψ0
    half_source: T  # h ψ1 / 2
    whole: T  # φ0
    first: T  # h (φ1 - 3 φ2 + 4 φ3)
    middle: T  # h (2 φ2 - 4 φ3)
    last: T  # h (4 φ3 - φ2)


@dataclass(frozen=True, eq=False)
class Factors:
    """The constants of the Fourier scheme, which multiply the terms of `np.fft.rfft`.

    Attributes:
        propagators: each has the shape (fields, waves).
        derivatives: (i k)ⁿ at the wavenumbers k, for each order n of derivative that N holds.
    """

    propagators: Propagators[Complexes]
    derivatives: dict[int, Complexes]


@functools.lru_cache(maxsize=128)
def _coefficient_formula(plant: Plant) -> Callable[..., Array]:
    """Return a function from the values to the coefficients of L at positions along the plant."""
    ranges = plant.balances().ranges
    arguments = [x, *plant.value_symbols]
    coefficients = []
    for field, rate in zip(plant.fields, plant.rates, strict=True):
        coefficients.append(0)  # the field itself, of order 0, is left to N
        for order in ORDERS[1:]:
            coefficients.append(ranges.middling(rate.diff(field.derivative(order)), arguments))
    positions = midpoints(plant.length, AVERAGED_POSITIONS)
    return functools.partial(numeric(arguments, coefficients), positions)


def _linear_coefficients(plant: Plant, values: Array) -> Array:
    """Return the mean coefficient of each field's own derivatives, shaped (fields, orders)."""
    with np.errstate(all="ignore"):
        means = [np.mean(row) for row in _coefficient_formula(plant)(*values)]
    return np.reshape(means, (len(plant.fields), -1))


def unbounded_growth(plant: Plant, values: Array) -> str | None:
    """Say why ever shorter waves would grow ever faster, or return None if they would not.

    Equations in which they do have no solution.
    """
    for field, by_order in zip(plant.fields, _linear_coefficients(plant, values), strict=True):
        if by_order[4] > 0:
            return f"the coefficient of {field.derivative(4)} is positive, where it must damp"
        if by_order[2] < 0 and by_order[4] == 0:
            return f"the coefficient of {field.derivative(2)} is negative, with nothing to damp it"
    return None


def _linear_operator(plant: Plant, wavenumbers: Array) -> Complexes:
    """Return  L = Σ cₙ (i k)ⁿ  at the wavenumbers k, with the shape (fields, waves)."""
    coefficients = _linear_coefficients(plant, plant.values())
    return np.asarray(polynomial.polyval(1j * wavenumbers, coefficients.T))


def _distributed_operator(plant: Plant, wavenumbers: Array) -> Complexes:
    """Return the rows of L that are not those of lumped states."""
    is_distributed = [not field.is_lumped for field in plant.fields]
    return _linear_operator(plant, wavenumbers)[is_distributed]


@functools.lru_cache(maxsize=128)
def _remainders(plant: Plant) -> list[sympy.Expr]:
    """Return N for each field, which is its rate less L q."""
    coefficients = _linear_coefficients(plant, plant.values())
    remainders = []
    for field, rate, by_order in zip(plant.fields, plant.rates, coefficients, strict=True):
        remainder = rate
        for order in ORDERS[1:]:
            derivative = field.derivative(order)
            factor = remainder.diff(derivative)
            if factor.is_number and not factor.has(Nonlocal):  # L takes the whole term
                if factor:
                    remainder = remainder.xreplace({derivative: 0})
            elif by_order[order]:
                # L's share becomes a table, so that a sweep of the parameters compiles nothing.
                remainder -= sympy.UnevaluatedExpr(sympy.Float(by_order[order])) * derivative
        remainders.append(sympy.sympify(remainder))
    return remainders


@functools.lru_cache(maxsize=128)
def _lower(plant: Plant) -> Lowered:
    rates = [with_safe_roots(remainder, plant) for remainder in _remainders(plant)]
    return Lowering(plant).lower(pointwise_groups(plant) | {"rates": rates})


@functools.lru_cache(maxsize=128)
def _jacobian_bounds(plant: Plant, spans: tuple[Interval, ...] = ()) -> Array:
    """Return the largest |∂N_i / ∂(∂ⁿq_j/∂xⁿ)| within the ranges, indexed by n, i and j.

    `spans` widen the ranges of the entries of `Plant.values`.
    """
    quantities = [*plant.inputs, *plant.parameters]
    for k, (low, high) in enumerate(spans):
        declared_low, declared_high = quantities[k].range
        widened = (min(low, declared_low), max(high, declared_high))
        quantities[k] = replace(quantities[k], range=widened)
    ranges = Ranges([*plant.fields, *quantities], plant.length)
    bounds = np.zeros((len(ORDERS), len(plant.fields), len(plant.fields)))
    for i, remainder in enumerate(_remainders(plant)):
        evaluated = remainder.replace(sympy.UnevaluatedExpr, lambda number: number)
        flat = ranges.flat(evaluated.replace(point, lambda symbol, _: symbol))
        for order in ORDERS:
            for j, field in enumerate(plant.fields):
                partial = flat.diff(field.derivative(order))
                if partial != 0:
                    bounds[order, i, j] = np.abs(ranges.at_corners(partial)).max(initial=0.0)
    return bounds


def _remainder_rates(jacobian_bounds: Array, wavenumbers: Array) -> Array:
    """Bound how fast N changes each wave k, by the spectral radius of  Σ jacobian_bounds[n] kⁿ."""
    matrices = np.moveaxis(polynomial.polyval(wavenumbers, jacobian_bounds), -1, 0)
    return np.abs(np.linalg.eigvals(matrices)).max(axis=1)


@functools.lru_cache(maxsize=128)
def active_waves(plant: Plant) -> int:
    """Return how many of the longest waves L does not hold down, and so may grow to any size."""
    wavenumbers = PeriodicGrid.of(plant.length, MOST_INTERVALS).wavenumbers
    operator = _distributed_operator(plant, wavenumbers)
    remainder_rates = _remainder_rates(_jacobian_bounds(plant), wavenumbers)
    is_unstable = (operator.real > 0).any(axis=0)
    is_active = is_unstable | (remainder_rates > np.abs(operator).max(axis=0))
    if is_active[-1]:  # then the equations set no scale
        return FEWEST_WAVES
    shortest_active = int(np.flatnonzero(is_active).max(initial=0))
    return max(shortest_active, FEWEST_WAVES)


def _longest_step(
    plant: Plant, grid: Grid, sample_time: float, parameter_sets: Sequence[Array]
) -> float:
    """Return the step that N allows, on those waves that L does not damp twice as fast."""
    reason = unbounded_growth(plant, plant.values())
    if reason:
        raise ValueError(f"The equations have no solution, since {reason}. Check its sign.")
    wavenumbers = PeriodicGrid.of(grid.length, grid.intervals).wavenumbers
    values = np.array(parameter_sets)
    spans = tuple(zip(values.min(axis=0).tolist(), values.max(axis=0).tolist(), strict=True))
    rates = _remainder_rates(_jacobian_bounds(plant, spans), wavenumbers)
    damping = -_distributed_operator(plant, wavenumbers).real.max(axis=0)
    fastest = rates[2 * rates > damping].max(initial=SLOWEST_RATE)
    stated_step = (plant.found or plant.resolution).step
    if stated_step:
        return float(min(stated_step, STABLE_STEP / fastest))
    return float(min(sample_time / 2, 1 / fastest))


def _propagators(operator: Complexes, h: float) -> Propagators[Complexes]:
    """Return the factors of a step of length h.

    The formulas of the φ functions cancel near 0. So each is taken as its mean on a circle about
    h L, where it does not cancel (Kassam and Trefethen).
    """
    centres = h * operator
    # The circle is wider where a unit one would pass near 0.
    radii = np.where(np.abs(np.abs(centres) - 1) < 0.5, 2.0, 1.0)
    unit_circle = np.exp(2j * np.pi * (np.arange(CONTOUR_POINTS) + 0.5) / CONTOUR_POINTS)
    z = centres[..., None] + radii[..., None] * unit_circle
    phi1 = np.expm1(z) / z
    phi2 = (phi1 - 1) / z
    phi3 = (phi2 - 1 / 2) / z
    return Propagators(
        half=np.exp(centres / 2),
        half_source=h * np.mean(np.expm1(z / 2) / z, axis=-1),
        whole=np.exp(centres),
        first=h * np.mean(phi1 - 3 * phi2 + 4 * phi3, axis=-1),
        middle=h * np.mean(2 * phi2 - 4 * phi3, axis=-1),
        last=h * np.mean(4 * phi3 - phi2, axis=-1),
    )


def _factors(discretisation: Discretisation) -> Factors:
    plant = discretisation.plant
    grid = discretisation.grid
    wavenumbers = PeriodicGrid.of(grid.length, grid.intervals).wavenumbers
    # A derivative at one point is read by a table, and needs no row of its own.
    remainders = sympy.Tuple(*_remainders(plant)).replace(point, lambda *_: sympy.Dummy())
    orders = [order for order in ORDERS[1:] if remainders.has(*derivatives(plant.fields, order))]
    return Factors(
        propagators=_propagators(_linear_operator(plant, wavenumbers), discretisation.step),
        derivatives={order: (1j * wavenumbers) ** order for order in orders},
    )


def _takes(plant: Plant) -> bool:
    return plant.periodic


def _grid(plant: Plant, intervals: int, refine: int) -> Grid:
    if refine * intervals > MOST_INTERVALS:
        raise ValueError(
            f"The ring would have {refine * intervals:,} intervals, over the limit of "
            f"{MOST_INTERVALS:,}. Lower refine, or the resolution."
        )
    return PeriodicGrid.of(plant.length, refine * intervals)


def _fewest_intervals(plant: Plant) -> int:
    return NODES_PER_WAVE * active_waves(plant)


def _coarsen(fine: Discretisation, intervals: int) -> Discretisation:
    """Return a coarser form that keeps the active waves, and their nearest harmonics."""
    needed = max(intervals, _fewest_intervals(fine.plant))
    return replace(fine, grid=_grid(fine.plant, min(fine.grid.intervals, needed), 1))


FOURIER = Scheme(
    name="fourier",
    # These have small prime factors, which keeps the FFTs fast.
    trial_intervals=(39, 55, 77, 119, 175, 231, 315, 455, 637, 891, 1287, 1815),
    takes=_takes,
    grid=_grid,
    longest_step=_longest_step,
    constants=_factors,
    coarsen=_coarsen,
    lower=_lower,
    fewest=_fewest_intervals,
)
