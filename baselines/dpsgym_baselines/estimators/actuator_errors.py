"""The two ways in which the Kalman filter doubts that an actuator does what its position says.

With p the position, the plant is taken to get

    p(t) + lateness × (p(t - d) - p(t)) + excess_gain × (p(t) - slow average of p) + load.

Here d is the dead time that margins of 1 allow for. So a lateness of 1 is that dead time, and an
excess gain of 1 is twice the declared gain. What a wrong gain does slowly is left to the load.

Both numbers are unknowns of the filter. Together they can describe any error of gain and phase at
the frequency at which a loop swings, whether it lies in the actuator, the plant or a sensor. A
swing is also the very signal from which they are learned best.
"""

from collections import deque

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.nominal.scales import settling_samples
from dpsgym.tasks import Problem
from dpsgym.tasks.margins import dead_time_samples

KINDS = 2  # the lateness and the excess gain
ERROR_BOUNDS = -0.9, 5.0  # At -1 an actuator would have no effect at all.
AVERAGING_TIME = 0.5  # of the slow average, in settling times


class RecentMoves:
    """The actuators' recent positions, as the signals that the two errors multiply."""

    def __init__(self, problem: Problem) -> None:
        self._positions = deque[Array](maxlen=dead_time_samples(problem, margins=1.0) + 1)
        self._rate = 1 / (1 + settling_samples(problem, AVERAGING_TIME))
        self._average = np.empty(0)

    def update(self, positions: Array) -> Array:
        """Take in the last sample's positions. Return the signals, shaped (`KINDS`, inputs)."""
        if not self._positions:
            self._average = positions
        self._positions.append(positions)
        self._average = self._average + self._rate * (positions - self._average)
        return np.array([self._positions[0] - positions, positions - self._average])


def severity(errors: Array) -> float:
    """Return how bad the worst actuator is, given the errors with the shape (`KINDS`, inputs).

    It is 1 for the dead time or the gain that margins of 1 allow for. An actuator that is weak, or
    quicker than declared, makes no loop swing.
    """
    return float(np.hypot(*np.maximum(errors, 0.0)).max())
