"""What the characteristic methods need to know of a plant's flows."""

import functools

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.discretise.grids import Grid
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.model import Plant
from dpsgym.model.symbols import point

SHARP_PECLET = 50


def speeds_at_bounds(plant: Plant) -> Array:
    """The typical speeds by input bound (low, high), field and node."""
    pointwise = Pointwise(plant, Grid(plant.length, 8))
    state = pointwise.typical()
    return np.array([pointwise.coefficients(state, plant.values(u))[0] for u in plant.bounds])


def outlet_fields(plant: Plant) -> list[int]:
    """The field of each output if all are values at the outlet, else nothing."""
    outlet = plant.length if speeds_at_bounds(plant).mean() > 0 else 0.0
    places = [plant.output_point(k) for k in range(len(plant.outputs))]
    fields = [place[0] for place in places if place and place[1] == outlet]
    return fields if len(fields) == len(places) else []


def has_one_family(plant: Plant) -> bool:
    return len({term.speed for term in plant.terms}) == 1


@functools.lru_cache(maxsize=64)
def leading_speed(plant: Plant) -> float:
    """The typical speed of the field that the first output reads, or else of the fastest."""
    speeds = np.abs(speeds_at_bounds(plant)).mean(axis=(0, 2))
    place = plant.output_point(0)
    return float(speeds[place[0]] if place and speeds[place[0]] else speeds.max())


@functools.lru_cache(maxsize=64)
def peclet_number(plant: Plant) -> float:
    """The least of the fields', or 0 unless each has a constant flow and diffusion."""
    constants = dict(zip(plant.value_symbols, plant.values(), strict=True))
    if not all(term.diffuses for term in plant.terms):
        return 0.0
    numbers = [abs(t.speed * plant.length / t.diffusivity).subs(constants) for t in plant.terms]
    return float(min(numbers)) if all(number.is_number for number in numbers) else 0.0


def feeds_back(plant: Plant) -> bool:
    """Whether anything that leaves at one end comes in again."""
    return any(c.weights.of_value(1 - c.side) != 0 or c.value.has(point) for c in plant.conditions)


def dead_time(plant: Plant) -> float:
    """The residence time if the inputs act only at the ends of a flow, else 0."""
    driven = [entry.symbol for entry in plant.inputs]
    inside = False
    for _ in plant.fields:  # an input also acts through the lumped states that it drives
        moved = [f for f, rate in zip(plant.fields, plant.rates, strict=True) if rate.has(*driven)]
        driven += [field.symbol for field in moved if field.is_lumped]
        inside |= not all(field.is_lumped for field in moved)
    speed = float(np.abs(speeds_at_bounds(plant)).mean(axis=(0, 2)).max())
    return 0.0 if inside or not speed else plant.length / speed


def carries_jumps(plant: Plant) -> bool:
    return any(term.speed != 0 and not term.diffuses for term in plant.terms)


def pure_delay(plant: Plant) -> float:
    """The `dead_time`, unless diffusion lets a change through much sooner."""
    if not carries_jumps(plant) and peclet_number(plant) < SHARP_PECLET:
        return 0.0
    return dead_time(plant)


def has_inlet_inputs(plant: Plant) -> bool:
    """In a pure flow, each move of such an input sends a jump through the plant."""
    return any(equation.has(entry.symbol) for equation in plant.boundary for entry in plant.inputs)
