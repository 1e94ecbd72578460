"""The settling time of a plant that has no benchmark, estimated from its linearisation."""

import contextlib

import numpy as np
import scipy.linalg

from dpsgym._support.arrays import Array
from dpsgym.analysis.linear import Linearisation, linearise
from dpsgym.analysis.steady import NoSteadyState, SteadySolver
from dpsgym.discretise.flows import pure_delay
from dpsgym.discretise.grids import ChebyshevGrid
from dpsgym.model import Plant
from dpsgym.tasks.benchmark import INPUT_FRACTION

# A step response has settled once this fraction of its first distance from its end is left.
_SETTLED_FRACTION = 0.05
# The settling time is this many times the time that a step response takes, or the dead time.
_MARGIN = 1.5
# A growth rate counts as 0 if it is under this fraction of the slowest eigenvalue's size.
_NEGLIGIBLE_GROWTH = 1e-3
# An unstable plant's settling time is this many times the time to grow by a factor of e.
_GROWTH_TIMES = 4
# The middle inputs are not typical if the plant is this many times slower there than to the sides.
_UNTYPICAL_SLOWNESS = 3

# A step response is followed in steps that double, since transport takes longer than its
# eigenvalues say.
_FIRST_STEP = 0.002  # of the slowest time constant
_DOUBLINGS = 14
_STEPS_PER_DOUBLING = 25


def typical_settling_time(plant: Plant, model: Linearisation) -> float:
    """Return the settling time of a plant, given its linearisation at the middle inputs.

    A stable plant can be far slower there than to either side, as it is where a flow that reverses
    stands still. The slower of the two sides is then taken instead.
    """
    at_middle = _settling_time(plant, model)
    at_sides = []
    if model.growth_rate < 0:
        for sign in (-1, 1):
            with contextlib.suppress(NoSteadyState):
                inputs = model.steady.inputs + sign * INPUT_FRACTION * plant.input_spreads
                side_model = linearise(plant, SteadySolver(plant).for_inputs(inputs))
                at_sides.append(_settling_time(plant, side_model))
    if len(at_sides) == 2 and at_middle > _UNTYPICAL_SLOWNESS * max(at_sides):
        return max(at_sides)
    return at_middle


def _settling_time(plant: Plant, model: Linearisation) -> float:
    """Return the settling time at one steady state. It is always longer than the dead time."""
    eigenvalues = model.eigenvalues
    sizes_rising = np.argsort(np.abs(eigenvalues))
    first_nonzero = min(model.integrators, len(eigenvalues) - 1)
    slowest_rate = abs(eigenvalues[sizes_rising[first_nonzero]])
    period = 2 * np.pi / slowest_rate

    if model.growth_rate > _NEGLIGIBLE_GROWTH * slowest_rate:
        time = _GROWTH_TIMES / model.growth_rate
    elif model.integrators:
        time = max(_crossing_time(plant, model), period)
    elif model.growth_rate < -_NEGLIGIBLE_GROWTH * slowest_rate:
        time = _decay_time(model, _state_weights(plant, model))
    else:  # The plant is a wave that only a controller damps.
        time = 2 * period

    dead_time = pure_delay(plant)
    return time if time > dead_time else _MARGIN * dead_time


def _state_weights(plant: Plant, model: Linearisation) -> Array:
    """Return each state's weight in a distance between profiles, with the shape (states, 1).

    On a grid of cells, a lumped state counts as much as a whole field.
    """
    if isinstance(model.grid, ChebyshevGrid):
        return np.ones((len(model.A), 1))
    field_of_state = model.state_entries // (model.grid.intervals + 1)
    states_in_field = np.bincount(field_of_state)[field_of_state, None]
    return 1 / np.sqrt(states_in_field) / plant.field_spreads[field_of_state]


def _decay_time(model: Linearisation, weights: Array) -> float:
    """Return 1.5 times the time that a stable plant's step response takes to come within 5 %.

    After a unit step of each input, the states' distance from their end is exp(A t) A⁻¹ B.
    """
    distance = np.linalg.solve(model.A, model.B)
    first_size = np.linalg.norm(weights * distance)
    step = -_FIRST_STEP / np.linalg.eigvals(model.A).real.max()
    time = 0.0
    for _ in range(_DOUBLINGS):
        transition = scipy.linalg.expm(model.A * step)
        for _ in range(_STEPS_PER_DOUBLING):
            distance = transition @ distance
            time += step
            if np.linalg.norm(weights * distance) < _SETTLED_FRACTION * first_size:
                return _MARGIN * time
        step *= 2
    return time


def _crossing_time(plant: Plant, model: Linearisation) -> float:
    """Return the time in which full inputs take an integrating plant through its whole range.

    With L and R the left and right null spaces of A, the states ramp at the rate R (L R)⁻¹ L B u.
    """
    left_vectors, _, right_vectors = np.linalg.svd(model.A)
    left = left_vectors[:, -model.integrators :].T
    right = right_vectors[-model.integrators :].T
    rates = model.profile_from_states @ right @ np.linalg.solve(left @ right, left @ model.B)
    full_rates = (np.abs(rates) @ plant.input_spreads).reshape(len(plant.fields), -1)
    fastest = (full_rates / plant.field_spreads).max()  # in half-ranges per unit of time
    if not fastest > 1e-8 * np.abs(model.eigenvalues[-1]):
        raise ValueError(
            "The plant keeps something that no input can change, so its steady states depend on "
            "its start. Declare a Benchmark, with that start."
        )
    return 2 / float(fastest)
