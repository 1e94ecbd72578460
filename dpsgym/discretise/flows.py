"""Facts about a plant's flows: their speeds, dead times, and whether they carry jumps."""

import functools

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.discretise.grids import Grid
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.model import Plant
from dpsgym.model.symbols import point

SHARP_PECLET = 50  # from this Péclet number on, a dispersed flow acts as a delay


def speeds_at_bounds(plant: Plant) -> Array:
    """Return the typical speeds with the inputs low and high, shaped (2, fields, nodes)."""
    pointwise = Pointwise(plant, Grid(plant.length, 8))
    state = pointwise.typical()
    speeds_by_bound = []
    for inputs in plant.bounds:
        speeds, _ = pointwise.coefficients(state, plant.values(inputs))
        speeds_by_bound.append(speeds)
    return np.array(speeds_by_bound)


def _mean_speeds(plant: Plant) -> Array:
    """Return each field's absolute speed, averaged over the nodes and the inputs' bounds."""
    return np.abs(speeds_at_bounds(plant)).mean(axis=(0, 2))


def outlet_fields(plant: Plant) -> list[int]:
    """Return the field that each output reads, or an empty list unless all read the outlet."""
    outlet = plant.length if speeds_at_bounds(plant).mean() > 0 else 0.0
    fields = []
    for output in range(len(plant.outputs)):
        output_point = plant.output_point(output)
        if not output_point:
            return []
        field, position = output_point
        if position != outlet:
            return []
        fields.append(field)
    return fields


def has_one_family(plant: Plant) -> bool:
    """Return whether all fields have one speed, and so share their characteristics."""
    return len({term.speed for term in plant.terms}) == 1


@functools.lru_cache(maxsize=64)
def leading_speed(plant: Plant) -> float:
    """Return the typical speed of the field that the first output reads, or else the fastest."""
    speeds = _mean_speeds(plant)
    output_point = plant.output_point(0)
    if output_point:
        field, _ = output_point
        if speeds[field]:
            return float(speeds[field])
    return float(speeds.max())


@functools.lru_cache(maxsize=64)
def peclet_number(plant: Plant) -> float:
    """Return the least Péclet number  |v| L / D  of the fields, at the nominal values.

    It is 0 unless each field has a constant flow and diffusion.
    """
    if not all(term.diffuses for term in plant.terms):
        return 0.0
    nominal = dict(zip(plant.value_symbols, plant.values(), strict=True))
    numbers = [
        abs(term.speed * plant.length / term.diffusivity).subs(nominal) for term in plant.terms
    ]
    if not all(number.is_number for number in numbers):
        return 0.0
    return float(min(numbers))


def feeds_back(plant: Plant) -> bool:
    """Return whether anything that leaves at one end comes in again."""
    for condition in plant.conditions:
        other_side = 1 - condition.side
        if condition.weights.of_value(other_side) != 0 or condition.value.has(point):
            return True
    return False


def _inputs_act_inside(plant: Plant) -> bool:
    """Return whether an input enters a field's rate, directly or through lumped states."""
    drivers = [entry.symbol for entry in plant.inputs]
    formulas = [*plant.rates[: plant.state_count], *plant.measurements]
    for _ in plant.fields:  # each pass follows a chain of lumped states one link further
        driven = [
            field for field, rate in zip(plant.fields, formulas, strict=True) if rate.has(*drivers)
        ]
        if not all(field.is_lumped for field in driven):
            return True
        drivers += [field.symbol for field in driven]
    return False


def dead_time(plant: Plant) -> float:
    """Return the fastest flow's residence time if the inputs act only at the ends, and else 0."""
    speed = float(_mean_speeds(plant).max())
    if _inputs_act_inside(plant) or not speed:
        return 0.0
    return plant.length / speed


def carries_jumps(plant: Plant) -> bool:
    """Return whether any field flows without diffusion, so that a jump in it stays sharp."""
    return any(term.speed != 0 and not term.diffuses for term in plant.terms)


def pure_delay(plant: Plant) -> float:
    """Return the `dead_time`, or 0 if diffusion lets a change through much sooner."""
    if not carries_jumps(plant) and peclet_number(plant) < SHARP_PECLET:
        return 0.0
    return dead_time(plant)


def has_inlet_inputs(plant: Plant) -> bool:
    """Return whether a boundary condition holds an input.

    In a pure flow, each move of such an input sends a jump through the plant.
    """
    return any(equation.has(entry.symbol) for equation in plant.boundary for entry in plant.inputs)
