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
    """The record of several copies of a plant under random inputs.

    Row 0 is the start, and an episode that ends is followed by a new one.

    Attributes:
        observations: with the shape (rows, copies, entries).
        profiles: the true fields, with the shape (rows, copies, fields, nodes).
        values: `Plant.values` during the sample that led to a row, as (rows, copies, values).
        is_first: whether a row is an episode's start, with the shape (rows, copies).
    """

    observations: Signal
    profiles: Array
    values: Array
    is_first: Mask


def excursions(
    setup: Setup, copies: int, steps: int, size: float, seed: int, input_seed: int = 0
) -> Excursions:
    """Run a task under random inputs, for `steps` steps or until its solver fails.

    Every `HOLD` steps, each copy gets a new level near the inputs that a random copy started with.
    Its actions are white noise about that level.

    Args:
        size: the standard deviation of the levels and of the noise, in half-ranges of the inputs.
        seed: the seed of the episodes.
        input_seed: the seed of the inputs.
    """
    env = PlantVectorEnv(setup, copies, autoreset_mode="SameStep", state_in_info=True)
    generator = np.random.default_rng(input_seed)
    obs, info = env.reset(seed=seed)
    first_actions = obs[:, setup.problem.sensors.parts.inputs]
    shape = first_actions.shape
    parameters = info["state"]["parameters"]
    is_first = np.ones(copies, bool)
    rows = []
    # Such inputs may take a plant where no controller would, and past what its solver resolves.
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(SolverError):
        for step in range(steps + 1):
            values = np.hstack([info["state"]["inputs"], parameters])
            rows.append((obs, info["state"]["profiles"], values, is_first))
            if step % HOLD == 0:
                level = generator.permutation(first_actions) + generator.normal(0, size, shape)
            actions = level + generator.normal(0, size, shape)
            parameters = info["state"]["parameters"]  # These hold during the coming sample.
            obs, _, terminated, truncated, info = env.step(actions)
            is_first = terminated | truncated
    columns = zip(*rows, strict=True)
    return Excursions(*(np.array(column) for column in columns))
