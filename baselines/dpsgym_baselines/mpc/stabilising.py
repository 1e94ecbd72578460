"""The shortest horizon with which an MPC steadies an unstable plant."""

import functools

import numpy as np
import scipy.linalg

from dpsgym.model import norm
from dpsgym.tasks import Problem
from dpsgym_baselines.nominal.chaos import is_chaotic
from dpsgym_baselines.nominal.scales import settling_samples
from dpsgym_baselines.nominal.stability import grows, linearisation

HORIZONS = (0.25, 0.5, 1.0, 1.5)  # settling times
MOVE_WEIGHT = 0.03  # of the inputs against the outputs, both in half-ranges


@functools.lru_cache(maxsize=64)
def stabilising_horizon(problem: Problem) -> float:
    """In settling times, on the linearisation and with no bounds, by Riccati's recursion.

    An output that first moves the wrong way hides an instability from a short horizon. A chaotic
    plant starts far from any linearisation, and needs a whole settling time to find its way.
    """
    if is_chaotic(problem):
        return 1.0
    model = linearisation(problem)
    inputs = len(problem.plant.inputs)
    if not grows(problem) or any(isinstance(output, norm) for output in problem.plant.outputs):
        return HORIZONS[0]
    # The last inputs are states too, and their changes are what is chosen.
    rates = np.pad(
        np.hstack([model.A, model.B * problem.plant.input_spreads]), [(0, inputs), (0, 0)]
    )
    a = scipy.linalg.expm(rates * problem.sample_time)
    b = a[:, -inputs:]
    c = np.hstack([model.C, model.D * problem.plant.input_spreads])
    charge = c.T * problem.objective.error_weights @ c / problem.unit_loss
    cost = charge
    checked = {settling_samples(problem, horizon): horizon for horizon in HORIZONS[::-1]}
    for samples in range(1, max(checked) + 1):
        gain = np.linalg.solve(MOVE_WEIGHT * np.eye(inputs) + b.T @ cost @ b, b.T @ cost @ a)
        closed = a - b @ gain
        if samples in checked and np.abs(np.linalg.eigvals(closed)).max() < 1:
            return checked[samples]
        cost = charge + closed.T @ cost @ closed + MOVE_WEIGHT * gain.T @ gain
    return HORIZONS[-1]
