"""A linear model in convolution form: the future that past moves have already decided."""

import numpy as np

from dpsgym._support.arrays import Array, Integers
from dpsgym.tasks import Problem


def known_columns(problem: Problem) -> Integers:
    """The entries of `Plant.values` that an agent sees: the inputs, and measured parameters."""
    return np.array([*range(len(problem.plant.inputs)), *problem.sensors.parameters])


def free_response(response: Array, future: Array, change: Array) -> Array:
    """The change of the readings now and at each coming sample, if the inputs are held.

    Args:
        response: the change after a unit step, by sample from 0, column and reading.
        future: what this gave a sample ago. It starts at 0, a row shorter than `response`.
        change: of each column since then.
    """
    return np.concatenate([future[1:], future[-1:]]) + change @ response[1:]
