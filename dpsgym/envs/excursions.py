"""Episodes under random inputs, which show where a plant goes."""

import contextlib
import warnings
from typing import NamedTuple

import numpy as np

from dpsgym._support.arrays import Array, Mask, Signal
from dpsgym.backends.numba.monitor import SolverError
from dpsgym.envs.vector import PlantVectorEnv
from dpsgym.tasks.setup import Setup

HOLD = 10  # steps between changes of the level that the inputs vary about


class Excursions(NamedTuple):
    """By step and copy. Row 0 is the start, and an episode that ends is followed by a new one.

    Attributes:
        values: `Plant.values` during the sample that led to a row.
        is_first: whether a row is an episode's start.
    """

    observations: Signal
    profiles: Array
    values: Array
    is_first: Mask


def excursions(
    setup: Setup, copies: int, steps: int, size: float, seed: int, input_seed: int = 0
) -> Excursions:
    """The inputs vary about those that the episodes start with, by `size` half-ranges."""
    env = PlantVectorEnv(setup, copies, autoreset_mode="SameStep", state_in_info=True)
    generator = np.random.default_rng(input_seed)
    (obs, info) = env.reset(seed=seed)
    first = obs[:, setup.problem.sensors.parts.inputs]
    rows = []
    parameters = info["state"]["parameters"]
    has_ended = np.ones(copies, bool)
    # Such inputs may take a plant where no controller would, and past what its solver resolves.
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(SolverError):
        for step in range(steps + 1):
            values = np.hstack([info["inputs"], parameters])
            rows.append((obs, info["state"]["profiles"], values, has_ended))
            if step % HOLD == 0:
                level = generator.permutation(first) + generator.normal(0, size, first.shape)
            parameters = info["state"]["parameters"]
            obs, _, terminated, truncated, info = env.step(
                level + generator.normal(0, size, first.shape)
            )
            has_ended = terminated | truncated
    return Excursions(*map(np.array, zip(*rows, strict=True)))
