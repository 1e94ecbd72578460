"""The scales of time, output and weight in which agents state their settings."""

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.discretise.flows import pure_delay
from dpsgym.tasks import Problem


def past_dead_time(problem: Problem, horizon: float) -> float:
    """Lengthen a horizon, in settling times, if a move's effect would hardly show within it."""
    delay = pure_delay(problem.plant) / problem.settling_time
    return horizon if horizon >= 1.5 * delay else delay + horizon


def output_spreads(problem: Problem) -> Array:
    """Return half the range of each output's setpoints, with the shape (outputs,)."""
    return np.array(problem.sensors.scales[problem.sensors.parts.setpoints])


def settling_samples(problem: Problem, fraction: float = 1.0) -> int:
    """Return the number of samples in a fraction of the settling time, which is at least 1."""
    return max(1, round(fraction * problem.settling_time / problem.sample_time))


def unit_weight(problem: Problem) -> float:
    """Return the weight at which an input's half-range costs as much as the outputs' do."""
    return problem.unit_loss / float(problem.plant.input_spreads.mean()) ** 2
