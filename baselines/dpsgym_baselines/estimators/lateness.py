"""The age of each reading, and what a model said when it was taken."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dpsgym._support.arrays import Array, Integers, Mask
from dpsgym.tasks.problem import Problem, Reading

LATEST = 2  # times its nominal delay that a reading may be late, and still be placed in time


@dataclass(frozen=True, eq=False)
class Timing:
    """Of some of `problem.instruments`, in samples."""

    delays: Integers
    periods: Integers
    aged: Integers  # those that show their age
    entries: Integers  # and where in `Reading.ages`
    sample_time: float

    @classmethod
    def of(cls, problem: Problem, indices: Sequence[int]) -> "Timing":
        instruments = [problem.instruments[k] for k in indices]
        delays = np.array([entry.delay for entry in instruments], int)
        periods = np.array([entry.period or 1 for entry in instruments], int)
        aged = np.flatnonzero([entry.period for entry in instruments])
        entries = np.array([problem.sensors.ages.index(instruments[k].name) for k in aged], int)
        return cls(delays, periods, aged, entries, problem.sample_time)

    @property
    def late(self) -> Integers:
        return np.flatnonzero((self.delays > 0) | (self.periods > 1))

    def ages(self, reading: Reading) -> Integers:
        ages = self.delays.copy()
        ages[self.aged] = np.rint(reading.ages[self.entries] / self.sample_time)
        return np.maximum(ages, 0)

    def buffer(self, values: Array | float = 0.0) -> Array:
        """A model's value for each instrument (columns) at each age that a reading can have."""
        return np.full(
            ((LATEST * self.delays + self.periods).max(initial=1), len(self.delays)), values
        )

    def delayed(self, buffer: Array, values: Array, reading: Reading) -> tuple[Array, Array]:
        """The buffer with the present values, and the values when each reading was taken."""
        buffer = np.concatenate([values[None], buffer[:-1]])
        return buffer, buffer[np.minimum(self.ages(reading), len(buffer) - 1), range(len(values))]


class Arrivals:
    """Follows the readings through one episode."""

    def __init__(self, timing: Timing) -> None:
        self.timing = timing
        self.step = -1
        self._taken = np.full(len(timing.delays), -1)

    def update(self, reading: Reading) -> tuple[Integers, Mask]:
        """Each reading's age in samples, and whether it is new."""
        self.step += 1
        ages = np.minimum(self.timing.ages(reading), self.step)
        is_new = self.step - ages > self._taken
        self._taken = self.step - ages
        return ages, is_new
