"""The nominal plant's linearisation at the middle setpoint, and its stability."""

import functools

from dpsgym.analysis.linear import Linearisation, linearise
from dpsgym.nominal.targets import middle_state
from dpsgym.tasks import Problem
from dpsgym.tasks.batch_process import batch_scenario

# A mode grows if its rate exceeds this, per settling time. A slower one counts as integrating.
LEAST_GROWTH = 0.1


@functools.lru_cache(maxsize=64)
def linearisation(problem: Problem) -> Linearisation:
    """Return the plant's linearisation about the steady state of the middle setpoint."""
    return linearise(problem.plant, middle_state(problem))


@functools.lru_cache(maxsize=64)
def is_stable(problem: Problem) -> bool:
    """Return whether the plant has a steady state, at which every mode decays."""
    return not batch_scenario(problem) and linearisation(problem).growth_rate < 0


def grows(problem: Problem) -> bool:
    """Return whether the plant has an unstable steady state. Integrating or ringing is none."""
    if batch_scenario(problem):
        return False
    return linearisation(problem).growth_rate > LEAST_GROWTH / problem.settling_time
