"""Mismatch compensation (Shang, 6.9 and 6.10): e ← e + L (measured - predicted - e).

The thesis keeps one e for the whole horizon. That leaves an offset wherever the model's error
grows with the lead of the prediction, so here each lead has its own. A prediction that waits for
its measurement is amended for the moves made meanwhile.
"""

import numpy as np

from dpsgym.arrays import Array
from dpsgym.solvers.native.jit import inner, kernel

MAX_LEAD = 256


@inner
def _between(rows: Array, first: float, position: float, output: int) -> float:
    """Linear interpolation, with `first` at position 0 and row k at position k + 1."""
    position = min(position, float(len(rows)))
    below = min(int(position), len(rows) - 1)
    start = rows[below - 1, output] if below else first
    return start + (position - below) * (rows[below, output] - start)


@kernel
def _correct(
    waiting: Array, offsets: Array, measured: Array, age: int, gain: float, ratio: float, out: Array
) -> None:
    for k in range(len(measured)):
        for lead in range(min(age, len(offsets))):
            missed = measured[k] - waiting[0, lead, k] - offsets[lead, k]
            offsets[lead, k] += gain * missed
        for point in range(len(out)):
            out[point, k] = _between(offsets, offsets[0, k], (point + 1) * ratio, k)


@kernel
def _record(waiting: Array, measured: Array, free: Array, effect: Array, ratio: float) -> None:
    leads = len(waiting)
    for k in range(len(measured)):
        for due in range(leads):
            change = _between(effect, 0.0, (due + 1) / ratio, k)
            for lead in range(due + 1, leads):
                waiting[due, lead, k] = waiting[due + 1, lead, k] + change
            waiting[due, due, k] = _between(free, measured[k], (due + 1) / ratio, k) + change


class Compensation:
    """`ratio` is the time between the horizon's points, in samples."""

    def __init__(self, gain: float, points: int, outputs: int, longest_ratio: float) -> None:
        leads = min(int(np.ceil(points * longest_ratio - 1e-9)), MAX_LEAD)
        self.gain, self.cost = float(gain), outputs * (leads**2 / 2 + 12 * leads + 4 * points)
        self._waiting = np.zeros((leads, leads, outputs))  # by samples until due, and by lead
        self._offsets, self._out = np.zeros((leads, outputs)), np.zeros((points, outputs))
        self._age, self._ratio = 0, float(longest_ratio)

    def offsets(self, measured: Array) -> Array:
        """e at each point of the horizon, given the newest measurement."""
        _correct(self._waiting, self._offsets, measured, self._age, self.gain, self._ratio, self._out)
        return self._out

    def record(self, measured: Array, free: Array, effect: Array, ratio: float) -> None:
        """Note the prediction under the last input, and the effect on it of this move."""
        self._age, self._ratio = self._age + 1, ratio
        _record(self._waiting, measured, free, effect, ratio)
