"""Whether a plant is chaotic when its inputs are held."""

import functools

import numpy as np

from dpsgym.backends.numba.simulator import Simulator
from dpsgym.discretise.accuracy import FARTHEST, random_waves
from dpsgym.discretise.grids import grid_change
from dpsgym.model.linearity import is_linear
from dpsgym.tasks import Problem
from dpsgym_baselines.nominal.model import nominal_model
from dpsgym_baselines.nominal.scales import settling_samples
from dpsgym_baselines.nominal.stability import grows
from dpsgym_baselines.nominal.targets import middle_state

SKIPPED, COUNTED = 20, 100  # settling times
GAP = 1e-6  # half-ranges between the two runs


def lyapunov_exponent(problem: Problem, counted: int = COUNTED) -> float:
    """The mean rate at which two near runs part, by Benettin's method. NaN if they run away."""
    plant = problem.plant
    steady = middle_state(problem)
    model = nominal_model(problem, 31)
    simulator = Simulator(model)
    values = plant.values(steady.inputs)
    rest = (steady.profiles @ grid_change(steady.grid, model.grid)).ravel()
    spreads = plant.field_spreads.repeat(model.grid.intervals + 1)
    waves = random_waves(plant, model.grid, 4, np.random.default_rng(0)).ravel()
    state = rest + 0.1 * waves
    gap = GAP * waves
    growths = []
    samples = settling_samples(problem)
    for _ in range(SKIPPED + counted):
        state, other = (simulator.step(start, values, samples) for start in (state, state + gap))
        growth = np.linalg.norm((other - state) / spreads) / GAP
        if not (np.abs(state - rest) < FARTHEST * spreads).all() or not 0 < growth < np.inf:
            return np.nan
        gap = (other - state) / growth
        growths.append(growth)
    return float(np.log(growths[SKIPPED:]).mean() / (samples * problem.sample_time))


@functools.lru_cache(maxsize=64)
def is_chaotic(problem: Problem) -> bool:
    if is_linear(problem.plant) or not grows(problem):
        return False
    return lyapunov_exponent(problem) > 0.2 / problem.settling_time
