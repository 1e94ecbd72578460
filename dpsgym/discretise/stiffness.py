"""How fast a plant's sources are, and the steps that an explicit method can take on them.

The rate of a field's source f is |∂f/∂q|, the inverse of its time constant.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym._support.corners import box_corners
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.discretise.sections import mean_weights

STABLE_STEP = 1.5  # over the fastest rate; Heun's method is stable up to 2
SLOWEST_RATE = 1e-12  # a floor, so that a rate can be divided by
PERTURBATION = 1e-6  # of a field's half-range, in a finite difference
MOST_INPUTS_COMBINED = 3  # with more inputs, only all low and all high are tried


def _rate_at(pointwise: Pointwise, state: Array, values: Array) -> float:
    """Return the largest finite rate of any field at any node, by finite differences.

    A field that varies across is changed as a whole, and its mean is watched. Its quicker modes
    die out at once, so they need a stable step but not an accurate one.
    """
    plant = pointwise.plant
    sources = pointwise.sources(state, values)
    # An alternating change is the one that derivatives by x in the sources amplify most.
    ripple = PERTURBATION * (-1.0) ** np.arange(pointwise.shape[1])
    fastest = 0.0
    for weights in mean_weights(plant):
        rows = np.flatnonzero(weights)
        spread = plant.field_spreads[rows[0]]
        perturbed = state.copy()
        perturbed[rows] += spread * ripple
        change = pointwise.sources(perturbed, values) - sources
        rates = np.abs(weights[rows] @ change[rows]) / (PERTURBATION * spread)
        fastest = max(fastest, float(rates[np.isfinite(rates)].max(initial=0.0)))
    return fastest


def _spectral_radius(pointwise: Pointwise, state: Array, values: Array) -> float:
    """Return the largest eigenvalue's size, of the sources' Jacobian by the rows at any node."""
    spreads = pointwise.plant.field_spreads
    changes = PERTURBATION * spreads * np.eye(len(spreads))[:, :, None]  # one for each row
    responses = pointwise.sources(state + changes, values) - pointwise.sources(state, values)
    jacobians = (responses / (PERTURBATION * spreads)).transpose(2, 1, 0)
    return float(np.abs(np.linalg.eigvals(np.nan_to_num(jacobians, posinf=0, neginf=0))).max())


def usual_rate(pointwise: Pointwise, values: Array) -> float:
    """Return a bound on the rates of the sources, over the middle half of the fields' ranges."""
    spreads = pointwise.plant.field_spreads
    states = [pointwise.typical() + fraction * spreads for fraction in (-0.5, 0.0, 0.5)]
    return max(_rate_at(pointwise, state, values) for state in states)


def _state_at_boundary_data(pointwise: Pointwise, values: Array) -> Array:
    """Return flat profiles at the levels that the boundary conditions feed in.

    A field with no such level, or with the level 0, stays at the middle of its range.
    """
    state = pointwise.typical()
    conditions = pointwise.boundary(state, values)
    for index, condition in enumerate(pointwise.plant.conditions):
        weight = conditions.of_value[index].sum()
        right_hand_side = conditions.right_hand_sides[index]
        if right_hand_side and weight:
            state[condition.field] = right_hand_side / weight
    return state


def _extreme_rate(pointwise: Pointwise, parameter_sets: Sequence[Array]) -> float:
    """Return the fastest rate with the inputs at their bounds.

    The fields are taken at the middle of their ranges, and at their boundary data.
    """
    plant = pointwise.plant
    input_count = len(plant.inputs)
    if input_count <= MOST_INPUTS_COMBINED:
        corners = box_corners(plant.bounds.T, 2**MOST_INPUTS_COMBINED)
    else:
        corners = plant.bounds
    fastest = 0.0
    for inputs, parameter_set in itertools.product(corners, parameter_sets):
        values = np.append(inputs, parameter_set[input_count:])
        for state in (pointwise.typical(), _state_at_boundary_data(pointwise, values)):
            fastest = max(fastest, _rate_at(pointwise, state, values))
            if plant.sections:
                fastest = max(fastest, _spectral_radius(pointwise, state, values))
    return fastest


def explicit_step(
    pointwise: Pointwise, sample_time: float, parameter_sets: Sequence[Array], fraction: float
) -> float:
    """Return a time step that is accurate for the usual sources, and stable for the extreme ones.

    It is  min(sample_time / 4, fraction / usual rate, STABLE_STEP / extreme rate),  unless the
    plant's resolution has a step of its own.
    """
    plant = pointwise.plant
    usual_rates = [usual_rate(pointwise, values) for values in parameter_sets]
    usual = max(*usual_rates, SLOWEST_RATE)
    stable_step = STABLE_STEP / max(_extreme_rate(pointwise, parameter_sets), SLOWEST_RATE)
    stated_step = (plant.found or plant.resolution).step
    if stated_step is not None:
        # A declared step stands unless changed parameters have made the sources too fast for it.
        return min(stated_step, 0.5 / usual, stable_step)
    return min(sample_time / 4, fraction / usual, stable_step)
