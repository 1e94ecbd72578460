"""A small ReLU network that learns in NumPy, so that imitation needs neither torch nor JAX."""

import itertools
from collections.abc import Sequence

import numpy as np

from dpsgym._support.arrays import Signal

DECAYS = (0.9, 0.999)
TINY = 1e-8


class Adam:
    """Kingma and Ba's steps on a vector, which it changes in place."""

    def __init__(self, values: Signal) -> None:
        self.values = values
        self._count = 0
        self._mean = np.zeros_like(values)
        self._square = np.zeros_like(values)

    def step(self, gradient: Signal, rate: float) -> None:
        mean = self._mean
        square = self._square
        self._count += 1
        mean += (1 - DECAYS[0]) * (gradient - mean)
        square += (1 - DECAYS[1]) * (gradient * gradient - square)
        if self._count % 100 == 0:  # a dead unit's would decay into slow subnormals
            mean[np.abs(mean) < 1e-25] = 0
            square[square < 1e-30] = 0
        first = 1 - DECAYS[0] ** self._count
        second = (1 - DECAYS[1] ** self._count) ** 0.5
        self.values -= rate * second / first * mean / (np.sqrt(square) + TINY * second)


class Network:
    """A perceptron. All its weights are in `values`, and all their slopes in `gradient`."""

    def __init__(self, sizes: Sequence[int]) -> None:
        shapes = [(inputs + 1, outputs) for inputs, outputs in itertools.pairwise(sizes)]
        edges = np.cumsum(np.prod(shapes, axis=1))
        self.values, self.gradient = np.zeros((2, edges[-1]), np.float32)
        self.layers, self._slopes = (
            [(rows[:-1], rows[-1]) for rows in map(np.reshape, np.split(flat, edges[:-1]), shapes)]
            for flat in (self.values, self.gradient)
        )
        self._adam = Adam(self.values)

    def __call__(self, signal: Signal) -> Signal:
        self._seen = []
        for k, (weights, bias) in enumerate(self.layers):
            self._seen.append(np.maximum(signal, 0) if k else signal)
            signal = self._seen[-1] @ weights + bias
        return signal

    def learn(self, slope: Signal, rate: float) -> None:
        """A step down a loss, from its slope by the outputs of the last call."""
        for k, (weights, bias) in reversed(list(enumerate(self._slopes))):
            weights[:], bias[:] = self._seen[k].T @ slope, slope.sum(axis=0)
            if k:
                slope = slope @ self.layers[k][0].T * (self._seen[k] > 0)
        self._adam.step(self.gradient, rate)
