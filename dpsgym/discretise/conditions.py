"""Boundary conditions as numbers: how kernels store them, and their named parts for Python.

A linear condition on a field q is stored as the five numbers (a, b, c, d, g) of

    a q(0) + b q(L) + c q_x(0) + d q_x(L) = g.
"""

from typing import NamedTuple

import numpy as np

from dpsgym._support.arrays import Array

# A kernel finds a weight at OF_VALUE + side or OF_GRADIENT + side.
OF_VALUE = 0
OF_GRADIENT = 2
RIGHT_HAND_SIDE = 4
CONDITION_SIZE = 5


class Conditions(NamedTuple):
    """The boundary conditions  of_value · q + of_gradient · q_x = right_hand_sides.

    The weights have the shape (..., conditions, sides), and the right-hand sides (..., conditions).
    """

    of_value: Array
    of_gradient: Array
    right_hand_sides: Array

    @classmethod
    def unpack(cls, stored: Array) -> "Conditions":
        """Name the parts of an array with the shape (..., conditions, `CONDITION_SIZE`)."""
        return cls(
            of_value=stored[..., OF_VALUE:OF_GRADIENT],
            of_gradient=stored[..., OF_GRADIENT:RIGHT_HAND_SIDE],
            right_hand_sides=stored[..., RIGHT_HAND_SIDE],
        )

    def left_hand_sides(self, values: Array, gradients: Array) -> Array:
        """Apply each condition to some functions of x, giving the shape (conditions, functions).

        The functions' `values` and `gradients` at the ends have the shape (sides, functions).
        """
        weights = np.concatenate([self.of_value, self.of_gradient], axis=-1)
        return weights @ np.concatenate([values, gradients])
