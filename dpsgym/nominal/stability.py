"""The nominal plant's linearisation at the middle setpoint, and its stability."""

import functools

from dpsgym.analysis.linear import Linearisation, linearise
from dpsgym.nominal.targets import middle_state
from dpsgym.tasks import Problem

# A mode grows if its rate exceeds this, per settling time. A slower one counts as integrating.
LEAST_GROWTH = 0.1


@functools.lru_cache(maxsize=64)
def linearisation(problem: Problem) -> Linearisation:
    """Return the plant's linearisation about the steady state of the middle setpoint."""
    return linearise(problem.plant, middle_state(problem))


@functools.lru_cache(maxsize=64)
def is_stable(problem: Problem) -> bool:
    """Return whether every mode of the linearisation decays."""
    return linearisation(problem).growth_rate < 0


def grows(problem: Problem) -> bool:
    """Return whether the plant is unstable, and does not merely integrate or ring."""
    return linearisation(problem).growth_rate > LEAST_GROWTH / problem.settling_time
