"""Boundary conditions as numbers: how kernels store them, and their named parts for Python."""

from typing import NamedTuple

import numpy as np

from dpsgym._support.arrays import Array

# A kernel finds a weight at OF_VALUE + side or OF_SLOPE + side.
OF_VALUE = 0
OF_SLOPE = 2
RIGHT_HAND_SIDE = 4
CONDITION_SIZE = 5


class Conditions(NamedTuple):
    """of_value · q + of_slope · q_x = right_hand_sides, by condition and then by side."""

    of_value: Array
    of_slope: Array
    right_hand_sides: Array

    @classmethod
    def unpack(cls, stored: Array) -> "Conditions":
        weights = stored[..., OF_VALUE:OF_SLOPE], stored[..., OF_SLOPE:RIGHT_HAND_SIDE]
        return cls(*weights, stored[..., RIGHT_HAND_SIDE])

    def left_hand_sides(self, values: Array, slopes: Array) -> Array:
        """Each condition (rows) on some shapes, given their values and slopes by side and shape."""
        weights = np.concatenate([self.of_value, self.of_slope], axis=-1)
        return weights @ np.concatenate([values, slopes])
