"""Whether a plant is chaotic when its inputs are held."""

import functools

import numpy as np

from dpsgym.backends.numba.simulator import Simulator
from dpsgym.discretise.accuracy import FARTHEST, random_waves
from dpsgym.discretise.grids import grid_change
from dpsgym.model.linearity import is_linear
from dpsgym.nominal.model import nominal_model
from dpsgym.nominal.scales import settling_samples
from dpsgym.nominal.stability import grows
from dpsgym.nominal.targets import middle_state
from dpsgym.tasks import Problem

INTERVALS = 31  # of the model that is simulated
SKIPPED = 20  # settling times, for the run to reach its attractor
COUNTED = 100  # settling times, over which the growth is then averaged
WAVES = 4  # The run starts with this many of the longest waves added to the steady state.
WAVE_SIZE = 0.1  # half-ranges
GAP = 1e-6  # half-ranges between the two runs
LEAST_EXPONENT = 0.2  # of a chaotic plant, per settling time


def lyapunov_exponent(problem: Problem, counted: int = COUNTED) -> float:
    """Return the largest Lyapunov exponent, per unit of time, or NaN if the plant runs away.

    This is Benettin's method. Two runs start a small gap apart, and after each settling time the
    gap is scaled back to its first size. The exponent is the mean of log(growth) / settling time,
    over `counted` settling times.
    """
    plant = problem.plant
    steady = middle_state(problem)
    model = nominal_model(problem, INTERVALS)
    simulator = Simulator(model)
    values = plant.values(steady.inputs)
    samples = settling_samples(problem)
    at_rest = (steady.profiles @ grid_change(steady.grid, model.grid)).ravel()
    spreads = plant.field_spreads.repeat(model.grid.intervals + 1)
    waves = random_waves(plant, model.grid, WAVES, np.random.default_rng(0)).ravel()

    state = at_rest + WAVE_SIZE * waves
    gap = GAP * waves
    growths = []
    for _ in range(SKIPPED + counted):
        neighbour = state + gap
        state = simulator.step(state, values, samples)
        neighbour = simulator.step(neighbour, values, samples)
        growth = np.linalg.norm((neighbour - state) / spreads) / GAP
        is_bounded = (np.abs(state - at_rest) < FARTHEST * spreads).all()
        if not is_bounded or not 0 < growth < np.inf:
            return np.nan
        gap = (neighbour - state) / growth
        growths.append(growth)
    return float(np.log(growths[SKIPPED:]).mean() / (samples * problem.sample_time))


@functools.lru_cache(maxsize=64)
def is_chaotic(problem: Problem) -> bool:
    """Return whether nearby runs part, yet stay bounded, under the middle setpoint's inputs."""
    if is_linear(problem.plant) or not grows(problem):
        return False
    return lyapunov_exponent(problem) > LEAST_EXPONENT / problem.settling_time
