"""A linear model in convolution form: the future that past moves have already decided."""

import numpy as np

from dpsgym._support.arrays import Array, Integers
from dpsgym.tasks import Problem


def known_columns(problem: Problem) -> Integers:
    """The entries of `Plant.values` that an agent sees: the inputs, and measured parameters."""
    return np.array([*range(len(problem.plant.inputs)), *problem.sensors.parameters])


class FreeResponse:
    """`response[k, column]` is the change of the readings k samples after a unit step."""

    def __init__(self, response: Array) -> None:
        self._steps = response[1:].transpose(1, 0, 2).reshape(response.shape[1], -1)
        self._shape = len(response) - 1, response.shape[2]
        self.cost = 2.0 * self._steps.size
        self.reset()

    def reset(self) -> None:
        self.future, self._last = np.zeros(self._shape), np.empty(0)

    def advance(self, applied: Array) -> Array:
        """Take in the last sample's inputs. Gives the change of the readings since the first call,
        now and at each coming sample, if those inputs are held."""
        self.future[:-1] = self.future[1:]
        if len(self._last):
            self.future += (applied - self._last).dot(self._steps).reshape(self._shape)
        self._last = applied
        return self.future
