"""An episode's random numbers, as a pure function of its key.

Each purpose has its own stream, so that turning noise on leaves the setpoints as they were, and
nothing depends on the actions or on how copies are batched.
"""

import math

import numpy as np

from dpsgym.backends.numba.native.jit import inlined, inner

START, DRAWS, NOISE, STEPS = range(4)  # a group of random steps k uses stream STEPS + k
FORECASTS, LAGS, DELAYS, NOISINESS, DIPS, DRIFT, BIAS, RAMPS = range(-9, -1)
_SINE = np.array([(-1) ** k / math.factorial(2 * k + 1) for k in range(12)])


@inlined
def _mix(word: np.uint64) -> np.uint64:
    """SplitMix64's finaliser."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@inlined
def uniform(key: int, stream: int, index: int) -> float:
    """A number in (0, 1)."""
    stride = np.uint64(0x9E3779B97F4A7C15)
    origin = _mix(np.uint64(key) + stride * np.uint64(stream + 1))
    return (float(_mix(origin + stride * np.uint64(index + 1)) >> np.uint64(12)) + 0.5) * 2.0**-52


@inlined
def between(low: float, high: float, key: int, stream: int, index: int) -> float:
    return low + (high - low) * uniform(key, stream, index)


@inlined
def _cosine(turns: float) -> float:
    """cos(2π turns) for turns in [0, 1], by a series, since the library's branches are slow."""
    angle = 2 * math.pi * (abs(turns - 0.5) - 0.25)
    square = angle * angle
    even = 0.0
    odd = 0.0
    for k in range(len(_SINE) - 2, -1, -2):
        even = even * (square * square) + _SINE[k]
        odd = odd * (square * square) + _SINE[k + 1]
    return angle * (even + square * odd)


@inner
def normal(key: int, stream: int, index: int) -> float:
    radius = math.sqrt(-2 * math.log(uniform(key, stream, 2 * index)))
    return radius * _cosine(uniform(key, stream, 2 * index + 1))
