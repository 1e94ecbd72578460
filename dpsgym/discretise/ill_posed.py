"""Detecting inputs and parameters under which a plant's equations are ill-posed."""

import functools
from collections.abc import Callable

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.discretise.fourier import unbounded_growth
from dpsgym.discretise.grids import midpoints
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.discretise.schemes import default_grid
from dpsgym.model import Plant, x
from dpsgym.model.boundary import LEFT
from dpsgym.model.feeds import fed_ends
from dpsgym.model.numeric import numeric

CHECKED_POSITIONS = 8  # at which the terms of a plant that is not local must be finite


def departures(plant: Plant, values: Array) -> list[str]:
    """Return "name = value" for each entry of `Plant.values` that is not nominal."""
    names = plant.input_names + plant.parameter_names
    return [f"{names[k]} = {values[k]:.4g}" for k in np.flatnonzero(values != plant.values())]


def why_ill_posed(plant: Plant, values: Array) -> str | None:
    """Say why the equations are ill-posed under `values`, or return None if they are not.

    The values may reverse a flow, make diffusion negative or divide by zero. The fields are taken
    to be flat, at the middle of their ranges.
    """
    pointwise = Pointwise(plant, default_grid(plant))
    state = pointwise.typical()
    speeds, diffusivities = pointwise.coefficients(state, values)
    sources = pointwise.sources(state, values)
    conditions = pointwise.boundary(state, values)
    if plant.is_local:
        has_finite_sources = [bool(np.isfinite(row).all()) for row in sources]
    else:
        has_finite_sources = [_has_finite_terms(plant, values)] * len(plant.fields)
        diffusivities = diffusivities[:, 1:-1]  # the equations are not taken at the ends
    has_finite_conditions = all(np.isfinite(part).all() for part in conditions)

    if plant.periodic:
        reason = unbounded_growth(plant, values)
        if reason:
            return reason
    for field, (name, term) in enumerate(zip(plant.field_names, plant.terms, strict=True)):
        has_finite_speed = np.isfinite(speeds[field]).all()
        if not (has_finite_speed and has_finite_sources[field] and has_finite_conditions):
            if plant.is_local:
                return f"the equation of {name} is not finite"
            return "the equations are not finite"
        is_reversed = (speeds[field] * term.direction < 0).any()
        if is_reversed or _leaves_at_a_feed(plant, field, speeds[field]):
            return f"the speed of {name}, {term.speed}, is reversed"
        if term.diffuses and (diffusivities[field] <= 0).any():
            return f"the diffusivity of {name}, {term.diffusivity}, is not positive"
    return None


@functools.lru_cache(maxsize=128)
def _fed_ends(plant: Plant) -> list[tuple[int, int]]:
    return fed_ends(plant.fields, plant.terms, plant.boundary, plant.length)


def _leaves_at_a_feed(plant: Plant, field: int, speeds: Array) -> bool:
    """Return whether a field, with these speeds at the nodes, flows out where it is fed."""
    for fed_field, side in _fed_ends(plant):
        inward_speed = speeds[0] if side == LEFT else -speeds[-1]
        if fed_field == field and inward_speed < 0:
            return True
    return False


@functools.lru_cache(maxsize=128)
def _flat_terms(plant: Plant) -> Callable[..., Array]:
    """Return the rates, fluxes and conditions of flat fields, as a function of x and the values."""
    balances = plant.balances()
    residuals = [equation.lhs - equation.rhs for equation in plant.boundary]
    terms = [*balances.rates, *balances.fluxes, *residuals]
    flat_terms = [balances.on_flat_profiles(term) for term in terms]
    arguments = [x, *plant.value_symbols]
    return numeric(arguments, [balances.ranges.middling(term, arguments) for term in flat_terms])


def _has_finite_terms(plant: Plant, values: Array) -> bool:
    with np.errstate(all="ignore"):
        terms = _flat_terms(plant)(midpoints(plant.length, CHECKED_POSITIONS), *values)
    return all(np.isfinite(term).all() for term in terms)
