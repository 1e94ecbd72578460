"""When an episode has run away, and the error that it is then charged at."""

import math

import numpy as np

from dpsgym.discretise.pointwise import Pointwise
from dpsgym.tasks.setup import Setup

DIVERGENCE = 20  # times the worst error, past which a plant with no limits has run away


def worst_error(setup: Setup, pointwise: Pointwise) -> float:
    """The plant's, plus however far the scenario's setpoints lie outside their usual range."""
    plant, ranges = setup.problem.plant, setup.benchmark.setpoint_ranges
    worst = plant.worst_error
    if worst is None:
        # The error at flat profiles one whole range beyond either end of each field's range.
        reach = 3 * plant.field_spreads
        middle, targets = pointwise.typical(), np.mean(list(ranges.values()), axis=1)
        ends = [pointwise.outputs(middle + s * reach, plant.values()) for s in (-1, 1)]
        gaps = np.nan_to_num(np.abs(np.array(ends) - targets), posinf=0.0).max(axis=0)
        worst = float(np.linalg.norm(gaps + np.ptp(list(ranges.values()), axis=1)))
    beyond = [
        max(max(ranges[name][0] - value, value - ranges[name][1], 0.0) for _, value in pairs)
        for name, pairs in setup.scenario.setpoints.items()
    ]
    return worst + math.hypot(*beyond)


def error_limit(setup: Setup, worst: float) -> float:
    return math.inf if setup.problem.plant.limits else DIVERGENCE * worst
