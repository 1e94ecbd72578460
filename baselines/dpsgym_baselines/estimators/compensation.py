"""Mismatch compensation (Shang, 6.9 and 6.10): e ← e + L (measured - predicted - e).

The thesis keeps one e for the whole horizon. That leaves an offset wherever the model's error
grows with the lead of the prediction, so here each point of the horizon has its own. A prediction
that waits for its measurement is amended for the moves made meanwhile.
"""

import math

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.backends.numba.compiling import compiled

NONE = -1.0
MOST_WAITING = 4_000_000


@compiled
def _correct(
    waiting: Array, early: Array, offsets: Array, measured: Array, before: Array, gain: float
) -> None:
    for point in range(len(offsets)):
        if early[0, point] != NONE:
            for k in range(len(measured)):
                then = measured[k] - early[0, point] * (measured[k] - before[k])
                offsets[point, k] += gain * (then - waiting[0, point, k] - offsets[point, k])


@compiled
def _record(waiting: Array, early: Array, free: Array, effect: Array, ratio: float) -> None:
    leads, points, outputs = waiting.shape
    for due in range(leads):
        for point in range(points):
            early[due, point] = early[due + 1, point] if due + 1 < leads else NONE
            if early[due, point] != NONE:
                place = min((due + 1 - early[due, point]) / ratio, float(points))
                below = min(int(place), points - 1)
                for k in range(outputs):
                    start = effect[below - 1, k] if below else 0.0
                    change = start + (place - below) * (effect[below, k] - start)
                    waiting[due, point, k] = waiting[due + 1, point, k] + change
    for point in range(points):
        lead = min((point + 1) * ratio, float(leads))
        due = max(math.ceil(lead - 1e-6), 1) - 1
        early[due, point] = max(due + 1 - lead, 0.0)
        for k in range(outputs):
            waiting[due, point, k] = free[point, k] + effect[point, k]


class Compensation:
    """A ratio is the time between the horizon's points, in samples."""

    def __init__(self, gain: float, points: int, outputs: int, longest_ratio: float) -> None:
        if points**2 * longest_ratio > MOST_WAITING:
            raise ValueError(
                f"Compensation would keep over the limit of {MOST_WAITING:,} predictions. "
                "Shorten the horizon, lengthen the sample, or set compensation=0."
            )
        self.gain = float(gain)
        self.points = points
        # Predictions by samples until they are due, and how long before that sample each falls.
        self._waiting = np.zeros((0, points, outputs))
        self._early = np.zeros((0, points))
        self._offsets = np.zeros((points, outputs))
        self._before = np.zeros(outputs)
        self._make_room(longest_ratio)

    def _make_room(self, ratio: float) -> None:
        leads = min(math.ceil(self.points * ratio - 1e-6), MOST_WAITING // self.points)
        if (missing := leads - len(self._early)) > 0:
            self._waiting = np.pad(self._waiting, [(0, missing), (0, 0), (0, 0)])
            self._early = np.pad(self._early, [(0, missing), (0, 0)], constant_values=NONE)
            self.cost = self._offsets.size * (2.0 * leads + 8)

    def offsets(self, measured: Array) -> Array:
        """e at each point of the horizon, given the newest measurement."""
        _correct(self._waiting, self._early, self._offsets, measured, self._before, self.gain)
        self._before = measured
        return self._offsets

    def record(self, free: Array, effect: Array, ratio: float) -> None:
        """Note the prediction under the last input, and the effect on it of this move."""
        self._make_room(ratio)  # a measured speed may have fallen
        _record(self._waiting, self._early, free, effect, ratio)
