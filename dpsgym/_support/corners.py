"""The corners of a box, for trying a plant at the extremes of its ranges."""

import itertools

import numpy as np
from numpy.typing import ArrayLike

from dpsgym._support.arrays import Array


def box_corners(spans: ArrayLike, most: int) -> Array:
    """Return the corners of the box that has these (low, high) spans, as rows.

    They come in C order, from all low to all high. If there are over `most` of them, that many are
    drawn at random instead, and they are the same at every call.
    """
    low, high = np.reshape(spans, (-1, 2)).astype(float).T
    if 2 ** len(low) <= most:
        is_high = np.array(list(itertools.product((0, 1), repeat=len(low))))
    else:
        is_high = np.random.default_rng(0).integers(0, 2, (most, len(low)))
    return np.asarray(np.where(is_high, high, low))
