"""The grid and the time step that a plant needs."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.discretise.grids import LEAST_CELLS, CellGrid, Grid
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.model import Plant
from dpsgym.model.breaks import breaks
from dpsgym.model.resolution import CHARACTERISTICS, FINITE_VOLUME, SPECTRAL, Resolution

FIRST_INTERVALS = {CHARACTERISTICS: 120, SPECTRAL: 23, FINITE_VOLUME: 47}
MAX_SPECTRAL_INTERVALS = 256
STABLE_STEP = 1.5  # over the fastest rate; Heun's method is stable up to 2
MOST_INPUTS_COMBINED = 3


def cell_grid(plant: Plant, intervals: int) -> CellGrid:
    """With a face on each place where the equations switch, if there are cells enough."""
    places, intervals = _breaks(plant), max(intervals, LEAST_CELLS + 1)
    kept = places if 2 * len(places) < intervals - 2 else ()
    return CellGrid(plant.length, intervals, breaks=kept, stretch=plant.resolution.stretch)


@functools.lru_cache(maxsize=128)
def _breaks(plant: Plant) -> tuple[float, ...]:
    constants = {entry.symbol: entry.value for entry in plant.parameters}
    return breaks(plant.rates, constants, plant.length)


def default_grid(plant: Plant, refine: int = 1) -> Grid:
    intervals = (plant.found or plant.resolution).intervals or FIRST_INTERVALS[plant.method]
    if plant.method == FINITE_VOLUME:
        return cell_grid(plant, refine * (intervals + 1) - 1)
    if plant.method == SPECTRAL and refine * intervals > MAX_SPECTRAL_INTERVALS:
        raise ValueError(
            f"refine={refine} gives {refine * intervals} Chebyshev intervals, over the limit of "
            f"{MAX_SPECTRAL_INTERVALS}. Lower refine."
        )
    return Grid(plant.length, refine * intervals, spectral=plant.method == SPECTRAL)


def _on_fast_grid(plant: Plant) -> Pointwise:
    if plant.method == plant.fastest_method:
        return Pointwise(plant, default_grid(plant))
    return Pointwise(plant, default_grid(plant.with_found(Resolution())))


def _rate_at(pointwise: Pointwise, state: Array, values: Array) -> float:
    """How fast the sources pull a field back or away, at most."""
    spreads, base, fastest = pointwise.plant.field_spreads, pointwise.sources(state, values), 0.0
    # An alternating change is the one that slopes and curvatures in the sources amplify most.
    ripple = 1e-6 * (-1.0) ** np.arange(pointwise.shape[1])
    for k, unit in enumerate(np.eye(len(spreads))):
        moved = pointwise.sources(state + unit[:, None] * spreads * ripple, values)
        rates = np.abs(moved - base)[k] / (1e-6 * spreads[k])
        fastest = max(fastest, float(rates[np.isfinite(rates)].max(initial=0.0)))
    return fastest


def fastest_rate(plant: Plant, values: Array) -> float:
    """A bound on the rates of the sources, over the middle half of the fields' ranges."""
    pointwise = _on_fast_grid(plant)
    states = (pointwise.typical() + fraction * plant.field_spreads for fraction in (-0.5, 0.0, 0.5))
    return max(_rate_at(pointwise, state, values) for state in states)


def _extreme_rate(plant: Plant, parameter_sets: Sequence[Array]) -> float:
    """The same with the inputs at their bounds, also where the fields are at what is fed in."""
    pointwise, count, fastest = _on_fast_grid(plant), len(plant.inputs), 0.0
    corners = itertools.product(*plant.bounds.T) if count <= MOST_INPUTS_COMBINED else plant.bounds
    for corner, parameters in itertools.product(corners, parameter_sets):
        values, typical = np.append(corner, parameters[count:]), pointwise.typical()
        fed, conditions = typical.copy(), pointwise.boundary(typical, values)
        for condition, of_value, _, level in zip(plant.conditions, *conditions, strict=True):
            if level and of_value.sum():
                fed[condition.field] = level / of_value.sum()
        fastest = max(fastest, *(_rate_at(pointwise, state, values) for state in (typical, fed)))
    return fastest


def longest_step(plant: Plant, sample_time: float, parameter_sets: Sequence[Array]) -> float:
    """Accurate where the plant usually is, and stable at its extremes."""
    stated = (plant.found or plant.resolution).step
    if plant.method == FINITE_VOLUME:  # which shortens its steps as it goes
        return stated or sample_time / 4
    fastest = max(max(fastest_rate(plant, values) for values in parameter_sets), 1e-12)
    stable = STABLE_STEP / max(_extreme_rate(plant, parameter_sets), 1e-12)
    # A declared step stands unless changed parameters have made the sources too fast for it.
    if stated is not None:
        return min(stated, 0.5 / fastest, stable)
    return min(sample_time / 4, (0.05 if plant.is_transport else 0.25) / fastest, stable)
