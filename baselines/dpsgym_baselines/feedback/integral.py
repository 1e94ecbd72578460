"""Integral action with anti-windup."""

import numpy as np

from dpsgym._support.arrays import Array


class Integral:
    """The integral of an error, which stops wherever it would push an input further out."""

    def __init__(self, bounds: Array, sample_time: float) -> None:
        (self.low, self.high), self.sample_time = bounds, sample_time
        self.total = np.zeros(len(self.low))

    def inputs(self, rest: Array | float, gains: Array | float, errors: Array | float) -> Array:
        """rest + gains ∫ errors dt."""
        before = rest + gains * self.total
        change = gains * errors * self.sample_time
        room = np.where(change > 0, self.high - before, before - self.low)
        fraction = np.minimum(np.maximum(room, 0) / (np.abs(change) + 1e-300), 1)
        self.total = self.total + fraction * errors * self.sample_time
        return before + fraction * change
