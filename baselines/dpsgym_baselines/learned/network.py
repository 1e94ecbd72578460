"""Small ReLU networks, with their gradients and Adam, in NumPy.

At this size torch spends most of a training step on bookkeeping, and this is several times faster.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from dpsgym._support.arrays import Integers, Signal

DECAYS, TINY = (0.9, 0.999), 1e-8
# The count of steps, the mean and the square. They change in place, so a checkpoint can hold them.
Moments: TypeAlias = tuple[Integers, Signal, Signal]


@functools.lru_cache(maxsize=16)
def _zeros(shape: tuple[int, ...]) -> Signal:
    """NumPy takes the maximum with an array three times as fast as with a number."""
    return np.zeros(shape, np.float32)


class Adam:
    """Kingma and Ba's steps on a vector, which it changes in place."""

    def __init__(self, values: Signal) -> None:
        self.values = values
        self.moments: Moments = np.zeros((), int), np.zeros_like(values), np.zeros_like(values)

    def step(self, gradient: Signal, rate: float) -> None:
        steps, mean, square = self.moments
        steps += 1
        mean += (1 - DECAYS[0]) * (gradient - mean)
        square += (1 - DECAYS[1]) * (gradient * gradient - square)
        if (count := int(steps)) % 100 == 0:  # a dead unit's would decay into slow subnormals
            mean[np.abs(mean) < 1e-25] = 0
            square[square < 1e-30] = 0
        first, second = 1 - DECAYS[0] ** count, (1 - DECAYS[1] ** count) ** 0.5
        self.values -= rate * second / first * mean / (np.sqrt(square) + TINY * second)


class Network:
    """`count` perceptrons of one shape, on the same input. All their weights are in `values`."""

    def __init__(self, sizes: Sequence[int], count: int = 1) -> None:
        shapes = [(count, rows, b) for a, b in itertools.pairwise(sizes) for rows in (a, 1)]
        edges = np.cumsum(np.prod(shapes, axis=1))
        self.values, self.gradient = np.zeros((2, edges[-1]), np.float32)
        self.layers, self._slopes = (
            list(zip(parts[::2], parts[1::2], strict=True))
            for flat in (self.values, self.gradient)
            for parts in [list(map(np.reshape, np.split(flat, edges[:-1]), shapes))]
        )
        self.adam = Adam(self.values)

    def __call__(self, signal: Signal) -> Signal:
        """From (rows, inputs) to (count, rows, outputs)."""
        self._seen = []
        for k, (weights, bias) in enumerate(self.layers):
            if k:
                np.maximum(signal, _zeros(signal.shape), out=signal)
            self._seen.append(signal)
            signal = signal @ weights
            signal += bias
        return signal

    def _back(self, slope: Signal, k: int) -> Signal:
        """From the slope by layer k's output to that by the output of the layer before."""
        weights = self.layers[k][0].mT
        # BLAS is slow at an outer product.
        slope = slope * weights if weights.shape[1] == 1 else slope @ weights
        slope *= self._seen[k] > 0
        return slope

    def learn(self, slope: Signal, rate: float) -> None:
        """A step down a loss, from its slope by the outputs of the last call."""
        self.differentiate(slope)
        self.adam.step(self.gradient, rate)

    def differentiate(self, slope: Signal) -> None:
        ones = np.ones((1, slope.shape[1]), np.float32)
        for k, (weights, bias) in reversed(list(enumerate(self._slopes))):
            np.matmul(self._seen[k].mT, slope, out=weights)
            np.matmul(ones, slope, out=bias)
            slope = self._back(slope, k) if k else slope

    def input_slope(self, slope: Signal, inputs: slice) -> Signal:
        """A loss's slope by some of the inputs of the last call."""
        for k in range(len(self.layers) - 1, 0, -1):
            slope = self._back(slope, k)
        return (slope @ self.layers[0][0][:, inputs].mT).sum(axis=0)
