"""The shortest horizon with which an MPC stabilises an unstable plant.

On the linearisation x⁺ = A x + B Δu, and with no bounds, an MPC is a linear law Δu = -K x. With the
stage cost xᵀ Q x + λ |Δu|², Riccati's recursion gives K for a horizon of one sample more at a time:

    K = (λ I + Bᵀ P B)⁻¹ Bᵀ P A
    P ← Q + (A - B K)ᵀ P (A - B K) + λ Kᵀ K

It starts from P = Q. A horizon stabilises the plant if the eigenvalues of A - B K are all inside
the unit circle.
"""

import functools

import numpy as np
import scipy.linalg

from dpsgym._support.arrays import Array
from dpsgym.model import norm
from dpsgym.nominal.chaos import is_chaotic
from dpsgym.nominal.scales import settling_samples
from dpsgym.nominal.stability import grows, linearisation
from dpsgym.tasks import Problem

HORIZONS = (0.25, 0.5, 1.0, 1.5)  # settling times
# A chaotic plant starts far from any linearisation, and needs this long to find its way.
CHAOTIC_HORIZON = 1.0
MOVE_WEIGHT = 0.03  # λ, for the inputs against the outputs, both in half-ranges


@functools.lru_cache(maxsize=64)
def stabilising_horizon(problem: Problem) -> float:
    """Return the shortest of `HORIZONS` that stabilises the plant, or else the longest.

    The shortest can fail, since an output that first moves the wrong way hides an instability.
    """
    if is_chaotic(problem):
        return CHAOTIC_HORIZON
    if not grows(problem) or any(isinstance(output, norm) for output in problem.plant.outputs):
        return HORIZONS[0]
    a, b, q = _incremental_model(problem)
    # Where two horizons have the same number of samples, the shorter stands for both.
    by_samples = {settling_samples(problem, horizon): horizon for horizon in reversed(HORIZONS)}
    p = q
    for samples in range(1, max(by_samples) + 1):
        gain = np.linalg.solve(MOVE_WEIGHT * np.eye(b.shape[1]) + b.T @ p @ b, b.T @ p @ a)
        closed_loop = a - b @ gain
        if samples in by_samples and np.abs(np.linalg.eigvals(closed_loop)).max() < 1:
            return by_samples[samples]
        p = q + closed_loop.T @ p @ closed_loop + MOVE_WEIGHT * gain.T @ gain
    return HORIZONS[-1]


def _incremental_model(problem: Problem) -> tuple[Array, Array, Array]:
    """Return A, B and Q. The last inputs, in half-ranges, are the last entries of the state."""
    model = linearisation(problem)
    spreads = problem.plant.input_spreads
    inputs = len(spreads)
    rates = np.pad(np.hstack([model.A, model.B * spreads]), [(0, inputs), (0, 0)])
    a = scipy.linalg.expm(rates * problem.sample_time)
    b = a[:, -inputs:]
    c = np.hstack([model.C, model.D * spreads])
    q = c.T * problem.objective.error_weights @ c / problem.unit_loss
    return a, b, q
