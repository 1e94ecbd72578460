"""When an episode has run away, and the error that it is then charged at."""

import math

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.tasks.problem import Problem
from dpsgym.tasks.setup import Setup

DIVERGENCE = 20  # times the worst error, past which a plant with no limits has run away


def error_scales(problem: Problem) -> Array:
    """What each output's error is multiplied by, before errors are added up or compared."""
    return np.sqrt(problem.weights)


def worst_error(setup: Setup, pointwise: Pointwise) -> float:
    """The plant's, plus however far the scenario's setpoints lie outside their usual range."""
    plant = setup.problem.plant
    scales = error_scales(setup.problem)
    ranges = np.array(setup.problem.setpoint_ranges)
    if plant.worst_error is None:
        # The error at flat profiles one whole range beyond either end of each field's range.
        reach = 3 * plant.field_spreads
        middle = pointwise.typical()
        targets = ranges.mean(axis=1)
        ends = [pointwise.outputs(middle + s * reach, plant.values()) for s in (-1, 1)]
        gaps = np.nan_to_num(np.abs(np.array(ends) - targets), posinf=0.0).max(axis=0)
        worst = np.linalg.norm(scales * (gaps + np.ptp(ranges, axis=1)))
    else:
        worst = scales.max() * plant.worst_error
    beyond = [
        scale * max(max(low - value, value - high, 0.0) for _, value in pairs)
        for name, scale, (low, high) in zip(plant.output_names, scales, ranges, strict=True)
        if (pairs := setup.scenario.setpoints.get(name))
    ]
    return float(worst) + math.hypot(*beyond)


def error_limit(setup: Setup, worst: float) -> float:
    return math.inf if setup.problem.plant.limits or not worst else DIVERGENCE * worst
