"""The age of each reading, and what a model said when it was taken."""

from collections.abc import Sequence

import numpy as np

from dpsgym._support.arrays import Array, Integers, Mask
from dpsgym.tasks.problem import Problem, Reading

LATEST = 2  # times its nominal delay that a reading may be late, and still be placed in time


class Arrivals:
    """Follows some of `problem.instruments`, given by index."""

    def __init__(self, problem: Problem, indices: Sequence[int]) -> None:
        own, shown = [problem.instruments[k] for k in indices], problem.sensors.ages
        self.delays = np.array([instrument.delay for instrument in own], int)
        self.periods = np.array([instrument.period or 1 for instrument in own], int)
        self.late = np.flatnonzero([instrument.is_late for instrument in own])
        self._aged = np.flatnonzero([instrument.period for instrument in own])
        self._entries = np.array([shown.index(own[k].name) for k in self._aged], int)
        self._sample_time = problem.sample_time
        self.reset()

    def reset(self) -> None:
        self.step, self._taken = -1, np.full(len(self.delays), -1)

    def update(self, reading: Reading) -> tuple[Integers, Mask]:
        """Each reading's age in samples, and whether it is new."""
        self.step += 1
        ages = self.delays.copy()
        ages[self._aged] = np.rint(reading.ages[self._entries] / self._sample_time)
        ages = np.minimum(np.maximum(ages, 0), self.step)
        is_new, self._taken = self.step - ages > self._taken, self.step - ages
        return ages, is_new


class Lookback:
    """A model's past values for the same instruments."""

    def __init__(self, problem: Problem, indices: Sequence[int]) -> None:
        arrivals = self.arrivals = Arrivals(problem, indices)
        oldest = (LATEST * arrivals.delays + arrivals.periods).max(initial=1)
        self._past, self._columns = np.zeros((oldest, len(indices))), np.arange(len(indices))

    def reset(self) -> None:
        self.arrivals.reset()

    def note(self, values: Array) -> None:
        """For the present sample."""
        self._past[self.arrivals.step % len(self._past)] = values

    def then(self, reading: Reading, values: Array) -> tuple[Array, Mask]:
        """Given the present values: those when each reading was taken, and whether it is new."""
        ages, is_new = self.arrivals.update(reading)
        self.note(values)
        steps = self.arrivals.step - np.minimum(ages, len(self._past) - 1)
        return self._past[steps % len(self._past), self._columns], is_new
