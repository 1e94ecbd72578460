"""The age of each reading, and what a model said when the reading was taken."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dpsgym._support.arrays import Array, Integers, Mask
from dpsgym.tasks.problem import Problem, Reading

# A reading can be placed in time if it is late by at most this many times its nominal delay.
MAX_DELAY_FACTOR = 2


@dataclass(frozen=True, eq=False)
class Timing:
    """When some of a problem's instruments take and deliver their readings.

    Attributes:
        delays: each instrument's nominal delay, in samples.
        periods: the samples between each instrument's readings, which is at least 1.
        approaches: the fraction of the gap that each instrument's lag closes in a sample.
        aged: the indices of the instruments whose age is in the observation.
        entries: for each of those, the index of its age in `Reading.ages`.
    """

    delays: Integers
    periods: Integers
    approaches: Array
    aged: Integers
    entries: Integers
    sample_time: float

    @classmethod
    def of(cls, problem: Problem, indices: Sequence[int]) -> "Timing":
        """Return the timing of the instruments at these indices of `problem.instruments`."""
        instruments = [problem.instruments[k] for k in indices]
        delays = np.array([instrument.delay for instrument in instruments], int)
        periods = np.array([instrument.period or 1 for instrument in instruments], int)
        approaches = np.array([instrument.approach for instrument in instruments], float)
        aged = np.flatnonzero([instrument.period for instrument in instruments])
        entries = np.array([problem.sensors.ages.index(instruments[k].name) for k in aged], int)
        return cls(delays, periods, approaches, aged, entries, problem.sample_time)

    @property
    def late(self) -> Integers:
        """The indices of the instruments whose reading can be older than the present sample."""
        return np.flatnonzero((self.delays > 0) | (self.periods > 1) | (self.approaches < 1))

    @cached_property
    def lagging(self) -> Integers:
        """The indices of the instruments that have a lag."""
        return np.flatnonzero(self.approaches < 1)

    def ages(self, reading: Reading) -> Integers:
        """Return each reading's age in samples: as it is shown, or else the nominal delay."""
        ages = self.delays.copy()
        ages[self.aged] = np.rint(reading.ages[self.entries] / self.sample_time)
        return np.maximum(ages, 0)

    def buffer(self, values: Array | float = 0.0) -> Array:
        """Return a new history of a model's values, filled with `values`.

        Its shape is (ages, instruments), with a row for each age that a reading can have.
        """
        depth = (MAX_DELAY_FACTOR * self.delays + self.periods).max(initial=1)
        return np.full((depth, len(self.delays)), values)

    def delayed(self, buffer: Array, values: Array, reading: Reading) -> tuple[Array, Array]:
        """Take a model's present `values` through the lags, and add them to a copy of its history.

        Return that copy, and the model's value at the time when each reading was taken.
        """
        if len(self.lagging):
            values = buffer[0] + self.approaches * (values - buffer[0])
        buffer = np.concatenate([values[None], buffer[:-1]])
        ages = np.minimum(self.ages(reading), len(buffer) - 1)
        return buffer, buffer[ages, range(len(values))]


class Arrivals:
    """A record of which readings have arrived so far in one episode.

    Attributes:
        step: the present sample, counted from 0.
    """

    def __init__(self, timing: Timing) -> None:
        self._timing = timing
        self.step = -1
        self._taken_at = np.full(len(timing.delays), -1)

    def update(self, reading: Reading) -> tuple[Integers, Mask]:
        """Go on a sample. Return each reading's age in samples, and whether the reading is new."""
        self.step += 1
        ages = np.minimum(self._timing.ages(reading), self.step)  # No reading predates step 0.
        taken_at = self.step - ages
        is_new = taken_at > self._taken_at
        self._taken_at = taken_at
        return ages, is_new
