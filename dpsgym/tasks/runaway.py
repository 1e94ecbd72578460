"""The error at which an episode has run away, and the error that it is then charged for."""

import math

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.tasks.problem import Problem
from dpsgym.tasks.setup import Setup

# A plant with no limits has run away once an error is this many times the worst error.
DIVERGENCE = 20


def error_scales(problem: Problem) -> Array:
    """Return what each output's error is multiplied by, before errors are added or compared."""
    return np.sqrt(problem.weights)


def worst_error(setup: Setup, pointwise: Pointwise) -> float:
    """Return the scaled error that an episode is charged for after it has passed a limit.

    It is the plant's worst error, plus however far the scenario's scheduled setpoints lie outside
    their usual ranges.
    """
    problem = setup.problem
    plant = problem.plant
    scales = error_scales(problem)
    if plant.worst_error is None:
        worst = _estimated_worst_error(problem, pointwise)
    else:
        worst = scales.max() * plant.worst_error

    distances = []
    for k, name in enumerate(plant.output_names):
        schedule = setup.scenario.setpoints.get(name)
        if schedule:
            low, high = problem.setpoint_ranges[k]
            farthest = max(max(low - value, value - high, 0.0) for _, value in schedule)
            distances.append(scales[k] * farthest)
    return float(worst) + math.hypot(*distances)


def _estimated_worst_error(problem: Problem, pointwise: Pointwise) -> float:
    """Return the error at flat profiles one whole range beyond either end of each field's range."""
    plant = problem.plant
    ranges = np.array(problem.setpoint_ranges)
    middle = pointwise.typical()
    reach = 3 * plant.field_spreads
    outputs = [pointwise.outputs(middle + sign * reach, plant.values()) for sign in (-1, 1)]
    errors = np.abs(np.array(outputs) - ranges.mean(axis=1))
    # An output that is not finite at one of the two profiles is judged by the other.
    largest = np.nan_to_num(errors, posinf=0.0).max(axis=0)
    return float(np.linalg.norm(error_scales(problem) * (largest + np.ptp(ranges, axis=1))))


def error_limit(setup: Setup, worst: float) -> float:
    """Return the scaled error that ends an episode, which is infinite if the plant has limits."""
    if setup.problem.plant.limits or not worst:
        return math.inf
    return DIVERGENCE * worst
