"""Mismatch compensation (Shang, 6.9 and 6.10), which learns what a model's predictions miss.

Whenever a prediction falls due, it is compared with the measurement:

    e ← e + L (measured - predicted - e)

The thesis keeps one offset e for the whole horizon. That leaves a steady error wherever the model's
error grows with the lead of the prediction, so here each point of the horizon has its own. A
prediction that waits for its measurement is amended for the moves made meanwhile.

The waiting predictions are kept in two arrays. Row i of each is for those that fall due in i + 1
samples.

- `waiting`, with the shape (leads, points, outputs), holds the predicted outputs.
- `early`, with the shape (leads, points), holds the fraction of a sample by which each prediction's
  time comes before that sample. It is `EMPTY` where no prediction waits.
"""

import math

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.backends.numba.compiling import compiled

EMPTY = -1.0
MOST_WAITING = 4_000_000
ROUNDING = 1e-6  # samples, so that a rounding error does not put a prediction off by a whole sample


class Compensation:
    """The offsets e of a model's predicted outputs, one for each point of the horizon.

    At each sample, call `offsets` before the move is chosen, and `record` after.

    Args:
        gain: L.
        longest_spacing: the longest time that is expected between the horizon's points, in samples.

    Attributes:
        cost: the operations of one sample.
    """

    def __init__(self, gain: float, points: int, outputs: int, longest_spacing: float) -> None:
        if points**2 * longest_spacing > MOST_WAITING:
            raise ValueError(
                f"Compensation would keep over the limit of {MOST_WAITING:,} predictions. "
                "Shorten the horizon, lengthen the sample, or set compensation=0."
            )
        self._gain = float(gain)
        self._points = points
        self._waiting = np.zeros((0, points, outputs))
        self._early = np.zeros((0, points))
        self._offsets = np.zeros((points, outputs))
        self._last_measured = np.zeros(outputs)
        self._make_room(longest_spacing)

    def offsets(self, measured: Array) -> Array:
        """Take in the newest outputs, and return e, with the shape (points, outputs)."""
        _correct(
            self._waiting, self._early, self._offsets, measured, self._last_measured, self._gain
        )
        self._last_measured = measured
        return self._offsets

    def record(self, free: Array, effect: Array, spacing: float) -> None:
        """Keep this sample's prediction until it falls due.

        Args:
            free: the outputs if the last inputs were held, with the shape (points, outputs).
            effect: what this sample's move adds to them, in the same shape.
            spacing: the time between the horizon's points, in samples.
        """
        self._make_room(spacing)  # A measured speed may have fallen.
        _record(self._waiting, self._early, free, effect, spacing)

    def _make_room(self, spacing: float) -> None:
        """Add rows until there is one for every sample of the horizon, within the limit."""
        leads = min(math.ceil(self._points * spacing - ROUNDING), MOST_WAITING // self._points)
        missing = leads - len(self._early)
        if missing > 0:
            self._waiting = np.pad(self._waiting, [(0, missing), (0, 0), (0, 0)])
            self._early = np.pad(self._early, [(0, missing), (0, 0)], constant_values=EMPTY)
            self.cost = self._offsets.size * (2.0 * leads + 8)


@compiled
def _correct(
    waiting: Array, early: Array, offsets: Array, measured: Array, last_measured: Array, gain: float
) -> None:
    """Update the offsets by the predictions that are due now."""
    for point in range(len(offsets)):
        if early[0, point] != EMPTY:
            for k in range(len(measured)):
                # The output at the prediction's own time lies between the last two measurements.
                actual = measured[k] - early[0, point] * (measured[k] - last_measured[k])
                offsets[point, k] += gain * (actual - waiting[0, point, k] - offsets[point, k])


@compiled
def _record(waiting: Array, early: Array, free: Array, effect: Array, spacing: float) -> None:
    leads, points, outputs = waiting.shape

    # Bring the older predictions a sample nearer, and add this move's effect at their times.
    for due in range(leads):
        for point in range(points):
            early[due, point] = early[due + 1, point] if due + 1 < leads else EMPTY
            if early[due, point] != EMPTY:
                # The time is counted in points from now. The effect is 0 now, and `effect[0]` at 1.
                time = min((due + 1 - early[due, point]) / spacing, float(points))
                below = min(int(time), points - 1)
                for k in range(outputs):
                    effect_below = effect[below - 1, k] if below else 0.0
                    change = effect_below + (time - below) * (effect[below, k] - effect_below)
                    waiting[due, point, k] = waiting[due + 1, point, k] + change

    # File each new prediction under the first sample at or after its time.
    for point in range(points):
        lead = min((point + 1) * spacing, float(leads))
        due = max(math.ceil(lead - ROUNDING), 1) - 1
        early[due, point] = max(due + 1 - lead, 0.0)
        for k in range(outputs):
            waiting[due, point, k] = free[point, k] + effect[point, k]
