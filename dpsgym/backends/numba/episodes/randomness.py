"""An episode's random numbers, as a pure function of its key, a stream and an index.

Each purpose has its own stream, so that turning noise on leaves the setpoints as they were, and
nothing depends on the actions or on how copies are batched. The generator is SplitMix64, which can
jump straight to any index.
"""

import math

import numpy as np

from dpsgym._support.arrays import Indices, Vector
from dpsgym.backends.numba.native.jit import inlined, inner

# Changing a stream's number changes every episode. The random groups take all the numbers from
# FIRST_GROUP_STREAM upward, so a new stream needs a negative one.
SLOWDOWN_STREAM = -17
KIND_STREAM = -16
LAYER_STREAM = -15
HIDDEN_NOISE_STREAM = -14
INSTRUMENT_STREAM = -13
OFFSET_STREAM = -12
GAIN_STREAM = -11
ACTUATOR_STREAM = -10
FORECAST_STREAM = -9
LAG_STREAM = -8
DELAY_STREAM = -7
NOISE_SIZE_STREAM = -6
DIP_STREAM = -5
DRIFT_STREAM = -4
BIAS_STREAM = -3
RAMP_STREAM = -2
START_STREAM = 0
MISMATCH_STREAM = 1
NOISE_STREAM = 2
FIRST_GROUP_STREAM = 3

# The Taylor coefficients of sin(x) / x, in powers of x².
_SINE_SERIES = np.array([(-1) ** k / math.factorial(2 * k + 1) for k in range(12)])


@inlined
def _mix(word: np.uint64) -> np.uint64:
    """Scramble the bits of a word, with SplitMix64's finaliser."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@inlined
def uniform(key: int, stream: int, index: int) -> float:
    """Return a number that is uniform in (0, 1), and is never 0 or 1."""
    increment = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio
    stream_seed = _mix(np.uint64(key) + increment * np.uint64(stream + 1))
    word = _mix(stream_seed + increment * np.uint64(index + 1))
    top_52_bits = word >> np.uint64(12)
    return (float(top_52_bits) + 0.5) * 2.0**-52


@inlined
def between(low: float, high: float, key: int, stream: int, index: int) -> float:
    """Return a number that is uniform between `low` and `high`. Equal ends may be infinite."""
    if low == high:
        return low
    return low + (high - low) * uniform(key, stream, index)


@inlined
def draw_delay(
    shortest: float, longest: float, slowdown: float, key: int, stream: int, index: int
) -> int:
    """Return a whole number of samples in a range, times `slowdown` and rounded to the nearest."""
    return int(slowdown * int(between(shortest, longest + 1, key, stream, index)) + 0.5)


@inlined
def has_layer(shares: Vector, layer: int, key: int) -> bool:
    """Return whether an episode has a layer of equipment, which only its share of them do."""
    return uniform(key, LAYER_STREAM, layer) < shares[layer]


@inlined
def _cosine(turns: float) -> float:
    """Return cos(2π turns) for turns in [0, 1], by a series, since the library's branches are slow.

    That is sin(angle) for an angle in [-π/2, π/2]. The even and the odd terms of the series are
    summed apart, so that neither sum waits for the other.
    """
    angle = 2 * math.pi * (abs(turns - 0.5) - 0.25)
    square = angle * angle
    even = 0.0
    odd = 0.0
    for k in range(len(_SINE_SERIES) - 2, -1, -2):
        even = even * (square * square) + _SINE_SERIES[k]
        odd = odd * (square * square) + _SINE_SERIES[k + 1]
    return angle * (even + square * odd)


@inner
def normal(key: int, stream: int, index: int) -> float:
    """Return a standard normal number, by the Box-Muller transform of two uniform ones."""
    radius = math.sqrt(-2 * math.log(uniform(key, stream, 2 * index)))
    return radius * _cosine(uniform(key, stream, 2 * index + 1))


@inlined
def random_corner(
    shape: Indices, corner: int, key: int, stream: int, first_index: int
) -> tuple[int, float]:
    """Return a table's row and its weight, for multilinear interpolation at a random point.

    The table's rows are the points of a grid of this `shape`, in C order. The random point takes
    one number for each axis, from `first_index` on. Bit k of `corner` says whether the row is at
    the upper end of the point's cell along axis k.
    """
    entry = 0
    weight = 1.0
    for axis in range(len(shape)):
        points = shape[axis]
        is_upper = (corner >> axis) & 1
        position = uniform(key, stream, first_index + axis) * (points - 1)
        fraction = position % 1
        weight *= fraction if is_upper else 1 - fraction
        entry = entry * points + min(int(position) + is_upper, points - 1)
    return entry, weight
