"""How fast a plant's sources are, and the steps that an explicit method can take on them."""

import itertools
from collections.abc import Sequence

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.discretise.pointwise import Pointwise

STABLE_STEP = 1.5  # over the fastest rate; Heun's method is stable up to 2
MOST_INPUTS_COMBINED = 3


def _rate_at(pointwise: Pointwise, state: Array, values: Array) -> float:
    """How fast the sources pull a field back or away, at most."""
    spreads = pointwise.plant.field_spreads
    base = pointwise.sources(state, values)
    fastest = 0.0
    # An alternating change is the one that slopes and curvatures in the sources amplify most.
    ripple = 1e-6 * (-1.0) ** np.arange(pointwise.shape[1])
    for k, unit in enumerate(np.eye(len(spreads))):
        moved = pointwise.sources(state + unit[:, None] * spreads * ripple, values)
        rates = np.abs(moved - base)[k] / (1e-6 * spreads[k])
        fastest = max(fastest, float(rates[np.isfinite(rates)].max(initial=0.0)))
    return fastest


def usual_rate(pointwise: Pointwise, values: Array) -> float:
    """A bound on the rates of the sources, over the middle half of the fields' ranges."""
    spreads = pointwise.plant.field_spreads
    states = (pointwise.typical() + fraction * spreads for fraction in (-0.5, 0.0, 0.5))
    return max(_rate_at(pointwise, state, values) for state in states)


def _extreme_rate(pointwise: Pointwise, parameter_sets: Sequence[Array]) -> float:
    """The same with the inputs at their bounds, also where the fields equal their boundary data."""
    plant = pointwise.plant
    count = len(pointwise.plant.inputs)
    fastest = 0.0
    corners = itertools.product(*plant.bounds.T) if count <= MOST_INPUTS_COMBINED else plant.bounds
    for corner, parameters in itertools.product(corners, parameter_sets):
        values = np.append(corner, parameters[count:])
        typical = pointwise.typical()
        boundary_state = typical.copy()
        conditions = pointwise.boundary(typical, values)
        for condition, of_value, _, level in zip(plant.conditions, *conditions, strict=True):
            if level and of_value.sum():
                boundary_state[condition.field] = level / of_value.sum()
        fastest = max(
            fastest, *(_rate_at(pointwise, state, values) for state in (typical, boundary_state))
        )
    return fastest


def explicit_step(
    pointwise: Pointwise, sample_time: float, parameter_sets: Sequence[Array], fraction: float
) -> float:
    """So large a `fraction` of the sources' usual time constant, and stable at their extremes."""
    stated = (pointwise.plant.found or pointwise.plant.resolution).step
    fastest = max(*(usual_rate(pointwise, values) for values in parameter_sets), 1e-12)
    stable = STABLE_STEP / max(_extreme_rate(pointwise, parameter_sets), 1e-12)
    # A declared step stands unless changed parameters have made the sources too fast for it.
    if stated is not None:
        return min(stated, 0.5 / fastest, stable)
    return min(sample_time / 4, fraction / fastest, stable)
