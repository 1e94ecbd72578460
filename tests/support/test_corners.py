"""A box gives all its corners in order, or a repeatable sample of them."""

import numpy as np

from dpsgym._support.corners import box_corners


def test_a_small_box_gives_every_corner_and_a_point_gives_one():
    assert box_corners([(0, 1), (5, 7)], 4).tolist() == [[0, 5], [0, 7], [1, 5], [1, 7]]
    assert box_corners([], 4).shape == (1, 0)


def test_a_large_box_gives_the_same_sample_of_corners_each_time():
    first, second = (box_corners([(2, 3)] * 40, 16) for _ in range(2))
    assert (first.shape, set(first.ravel())) == ((16, 40), {2, 3})
    assert np.array_equal(first, second)
