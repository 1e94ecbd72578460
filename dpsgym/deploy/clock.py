"""Turning the times of calls into samples, whatever the caller's clock does.

`c/guards.c.jinja` applies the same rules, so a change here needs the same change there.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from dpsgym.nominal.scales import settling_samples
from dpsgym.tasks import Problem

MOST_STALLS = 3  # A clock has stopped once more calls than this have repeated the last one's time.


class Tick(NamedTuple):
    """What the time of a call means.

    Attributes:
        samples: how many have passed, to the nearest. It is 0 for a call that comes early.
        elapsed: the time since the last call that took a sample.
        alarm: "late", "went back", "missing", "stopped", or an empty string.
        is_break: whether the past is of no more use, so that the controller must take over anew.
    """

    samples: int
    elapsed: float
    alarm: str = ""
    is_break: bool = False


@dataclass
class Clock:
    """What is remembered of the time. The fields' names are keys of the saved state.

    Attributes:
        called: the time of the last call that took a sample, or None before the first call.
        sampled: the sampling instant that this call stood for.
        last_time: the time of the last call that had one, whether or not it took a sample.
        stalls: the calls in a row that have repeated that time.
    """

    called: float | None = None
    sampled: float = 0.0
    last_time: float = 0.0
    stalls: int = 0

    def advance(self, problem: Problem, time: float) -> Tick:
        """Take the time of a call. One that is NaN counts as one sample after the last."""
        sample_time = problem.sample_time
        if math.isnan(time):
            self.sampled += sample_time
            self.called = self.sampled
            return Tick(1, sample_time, "missing")
        self.stalls = min(self.stalls + 1, MOST_STALLS + 1) if time == self.last_time else 0
        self.last_time = time
        if self.called is None:
            self.stalls = 0
            self.called = self.sampled = time
            return Tick(1, 0.0)

        elapsed = time - self.called
        position = (time - self.sampled) / sample_time + 0.5  # in samples since the last
        has_gone_back = position < -1
        if has_gone_back or position >= settling_samples(problem) + 1:
            self.called = self.sampled = time
            if has_gone_back:
                return Tick(1, sample_time, "went back", is_break=True)
            return Tick(1, min(elapsed, 2 * problem.settling_time), "late", is_break=True)
        if position < 1:
            return Tick(0, 0.0, "stopped" if self.stalls > MOST_STALLS else "")
        samples = math.floor(position)
        self.called = time
        self.sampled += samples * sample_time
        return Tick(samples, elapsed, "late" if elapsed >= 2 * sample_time else "")
