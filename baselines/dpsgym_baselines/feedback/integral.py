"""Integral action with anti-windup."""

import numpy as np

from dpsgym._support.arrays import Array


def with_integral(
    total: Array | float,
    rest: Array | float,
    gains: Array | float,
    added: Array | float,
    bounds: Array,
) -> tuple[Array, Array]:
    """The integral of an error after one more sample, and the inputs rest + gains × integral.

    Of what is `added`, it leaves out whatever would push an input further past its bound.
    """
    before = rest + gains * total
    change = gains * added
    room = np.where(change > 0, bounds[1] - before, before - bounds[0])
    fraction = np.minimum(np.maximum(room, 0) / (np.abs(change) + 1e-300), 1)
    return total + fraction * added, before + fraction * change
