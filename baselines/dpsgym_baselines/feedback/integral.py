"""Integral action with anti-windup."""

import numpy as np

from dpsgym._support.arrays import Array

TINY = 1e-300  # keeps a divisor off zero


def with_integral(
    total: Array | float,
    other_terms: Array | float,
    gains: Array | float,
    increment: Array | float,
    bounds: Array,
) -> tuple[Array, Array]:
    """Advance the integral I of the law u = other_terms + gains × I by one sample.

    The integral takes only as much of its increment as brings an input to its bound. It takes
    nothing that would push an input further past the bound.

    Args:
        total: the integral so far.
        other_terms: the rest of the law.
        gains: the factor on the integral.
        increment: what this sample would add to the integral if there were no bounds.
        bounds: the lower bounds of the inputs, and then the upper bounds.

    Returns:
        The new integral and the inputs u, each with the shape (inputs,).
    """
    inputs = other_terms + gains * total
    change = gains * increment
    room = np.where(change > 0, bounds[1] - inputs, inputs - bounds[0])
    fraction = np.minimum(np.maximum(room, 0) / (np.abs(change) + TINY), 1)
    return total + fraction * increment, inputs + fraction * change
