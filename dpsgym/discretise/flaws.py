"""Inputs and parameters under which a plant's equations have no meaning."""

import functools
from collections.abc import Callable

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.discretise.fourier import amplification
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.discretise.schemes import default_grid
from dpsgym.model import Plant, x
from dpsgym.model.feeds import fed_ends
from dpsgym.model.numeric import numeric


@functools.lru_cache(maxsize=128)
def _fed_ends(plant: Plant) -> list[tuple[int, int]]:
    return fed_ends(plant.fields, plant.terms, plant.boundary, plant.length)


def departures(plant: Plant, values: Array) -> list[str]:
    """Those that are not nominal, as text."""
    names = plant.input_names + plant.parameter_names
    return [f"{names[k]} = {values[k]:.4g}" for k in np.flatnonzero(values != plant.values())]


@functools.lru_cache(maxsize=128)
def _flat_terms(plant: Plant) -> Callable[..., Array]:
    """The rates, fluxes and conditions, from x and `Plant.values`, where all fields are flat."""
    balances = plant.balances()
    sides = [equation.lhs - equation.rhs for equation in plant.boundary]
    terms = [balances.without_slopes(term) for term in (*balances.rates, *balances.fluxes, *sides)]
    kept = [x, *plant.value_symbols]
    return numeric(kept, [balances.ranges.middling(term, kept) for term in terms])


def _is_finite(plant: Plant, values: Array) -> bool:
    with np.errstate(all="ignore"):
        terms = _flat_terms(plant)(plant.length * (np.arange(8) + 0.5) / 8, *values)
    return all(np.isfinite(term).all() for term in terms)


def flaw_of(plant: Plant, values: Array) -> str | None:
    """Whether the values reverse a flow, make diffusion negative or divide by zero."""
    pointwise = Pointwise(plant, default_grid(plant))
    state = pointwise.typical()
    speeds, diffusivities = pointwise.coefficients(state, values)
    sources = pointwise.sources(state, values)
    conditions = pointwise.boundary(state, values)
    if not plant.is_local:
        sources = np.full(state.shape, 0.0 if _is_finite(plant, values) else np.nan)
        diffusivities = diffusivities[:, 1:-1]
    if plant.periodic and (flaw := amplification(plant, values)):
        return flaw
    fed = _fed_ends(plant)
    for k, (name, term) in enumerate(zip(plant.field_names, plant.terms, strict=True)):
        if not all(np.isfinite(part).all() for part in (speeds[k], sources[k], *conditions)):
            return (
                "the equations are not finite"
                if not plant.is_local
                else f"the equation of {name} is not finite"
            )
        is_drained = any(row == k and speeds[k, -side] * (1, -1)[side] < 0 for row, side in fed)
        if is_drained or (speeds[k] * term.direction < 0).any():
            return f"the speed of {name}, {term.speed}, is reversed"
        if term.diffuses and (diffusivities[k] <= 0).any():
            return f"the diffusivity of {name}, {term.diffusivity}, is not positive"
    return None
