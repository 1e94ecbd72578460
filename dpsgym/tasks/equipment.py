"""The records of a task's actuators and instruments.

`equipment_keywords.py` builds them from the dicts that a scenario or a user gives, and
`backends/numba/episodes/actuators.py` and `instruments.py` have their equations.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Self

from dpsgym._support.arrays import Interval


def lag_share(lag: float, sample_time: float) -> float:
    """Return the fraction of the gap that a first-order lag closes in one sample.

    That is dt / (dt + lag), with which the mean delay is exactly the lag.
    """
    return sample_time / (sample_time + lag)


def decay_time(lag: float, sample_time: float) -> float:
    """Return the time in which a sampled lag shrinks its gap by a factor of e.

    It is about half a sample longer than the lag, since a position acts from its sample's start.
    """
    return sample_time / math.log1p(sample_time / lag) if lag else 0.0


def lag_of_decay(time: float, sample_time: float) -> float:
    """Return the lag whose `decay_time` is `time`."""
    if not time:
        return 0.0
    left = math.exp(-sample_time / time)
    return sample_time * left / -math.expm1(-sample_time / time)


@dataclass(frozen=True, kw_only=True)
class _Device:
    """A piece of equipment, some of whose settings may be drawn anew for each episode.

    Attributes:
        ranges: pairs of the name of a field that is drawn, and its range. The field itself then
            holds the middle of the range.
        sample_time: the task's, which converts between samples and times.
    """

    ranges: tuple[tuple[str, Interval], ...] = ()
    sample_time: float = field(default=1.0, compare=False)

    _IN_SAMPLES: ClassVar[str]  # the field of the delay, which is a whole number
    lag: float = 0.0

    def span(self, name: str) -> Interval:
        """Return the least and the greatest value that a field can have in an episode."""
        value = getattr(self, name)
        return dict(self.ranges).get(name, (value, value))

    def with_spans(self, **spans: Interval) -> Self:
        """Return a copy whose fields are drawn from these ranges, or fixed if the ends agree."""
        middles: dict[str, float] = {}
        for name, (low, high) in spans.items():
            middle = (low + high) / 2
            middles[name] = math.ceil(middle) if name == self._IN_SAMPLES else middle
        merged = dict(self.ranges) | spans
        ranges = tuple(sorted((name, span) for name, span in merged.items() if span[0] < span[1]))
        return replace(self, ranges=ranges, **middles)

    def with_values(self, values: Mapping[str, float]) -> Self:
        """Return a copy in which these fields are fixed."""
        return self.with_spans(**{name: (value, value) for name, value in values.items()})

    def slowed(self, factor: float) -> Self:
        """Return a copy whose delay and `decay_time` are `factor` times as long.

        The delay is rounded up.
        """
        shortest, longest = (math.ceil(factor * delay) for delay in self.span(self._IN_SAMPLES))
        least_lag, most_lag = (
            lag_of_decay(factor * decay_time(lag, self.sample_time), self.sample_time)
            for lag in self.span("lag")
        )
        spans = {"lag": (least_lag, most_lag), self._IN_SAMPLES: (shortest, longest)}
        return self.with_spans(**spans)

    def at_slowest(self) -> Self:
        """Return a copy with the longest lag and delay, and the middle of every other range."""
        longest = {name: self.span(name)[1] for name in ("lag", self._IN_SAMPLES)}
        return replace(self.with_values(longest), ranges=())

    @property
    def approach(self) -> float:
        """The fraction of the gap that the lag closes in one sample."""
        return lag_share(self.lag, self.sample_time)

    @property
    def decay_time(self) -> float:
        """The time in which the lag shrinks its gap by a factor of e."""
        return decay_time(self.lag, self.sample_time)

    @property
    def delay_time(self) -> float:
        """The delay in the plant's time unit, as the keyword `delay` takes it."""
        return getattr(self, self._IN_SAMPLES) * self.sample_time


class OffsetStep(NamedTuple):
    """From a time on, an actuator's offset has a value. Each is drawn from its range."""

    times: Interval
    values: Interval


@dataclass(frozen=True, kw_only=True)
class Actuator(_Device):
    """What stands between a command and the plant's input. Sizes are in the input's own unit.

    A command goes through the dead time, the stiction, and the lag and rate limit, which gives the
    actuator's position. The curve, the gain and the offset then turn the position into the input.

    Attributes:
        delay_samples: the dead time in samples. `delay_time` gives it in the plant's time unit.
        stiction: the actuator ignores a command that is within this of the last that it took.
        lag: the mean delay of a first-order lag, in the plant's time unit.
        rate: the position's greatest rate of change.
        curve: with p the position in [-1, 1], the plant gets p + curve (p² - 1) / 2, less the
            value of that last term at the start.
        gain: multiplies the input's distance from where the episode started.
        offsets: the steps of a load that is added to the input. It is 0 before the first.
    """

    _IN_SAMPLES = "delay_samples"

    delay_samples: int = 0
    stiction: float = 0.0
    rate: float = math.inf
    curve: float = 0.0
    gain: float = 1.0
    offsets: tuple[OffsetStep, ...] = ()

    @property
    def is_instant(self) -> bool:
        """Whether the position always takes its command at once."""
        is_slow = self.delay_samples or self.stiction or self.lag or self.rate < math.inf
        return not is_slow

    @property
    def is_proportional(self) -> bool:
        """Whether the input follows the position one for one, apart from any offset."""
        return self.gain == 1 and self.curve == 0


@dataclass(frozen=True)
class Instrument(_Device):
    """The timing and the errors of one measured entry of the observation.

    Attributes:
        name: the output, field or parameter whose timing the instrument has.
        delay: the samples from taking a reading to showing it. `delay_samples` is the same number,
            and `delay_time` is in the plant's time unit, as the keyword `delay` is.
        period: the samples between readings, likewise with `period_samples` and `period_time`.
            With 0 it reads every sample, and shows no age.
        bias: the range that the bias is drawn from, as fractions of the sensor's range.
        noise: the standard deviation, as a fraction of the sensor's range.
        lag: the mean delay of a first-order lag, in the plant's time unit.
        resolution: the step to which readings are rounded, in their own unit.
        drift: what is added to the reading for each unit of time since the episode's start.
        stuck: the time from which the reading stays as it is.
    """

    _IN_SAMPLES = "delay"

    name: str
    delay: int = 0
    period: int = 0
    bias: Interval = (0.0, 0.0)
    noise: float = 0.0
    resolution: float = 0.0
    drift: float = 0.0
    stuck: float = math.inf

    @property
    def delay_samples(self) -> int:
        """The delay in samples."""
        return self.delay

    @property
    def period_samples(self) -> int:
        """The period in samples."""
        return self.period

    @property
    def period_time(self) -> float:
        """The period in the plant's time unit, as the keyword `period` takes it."""
        return self.period * self.sample_time

    @property
    def is_late(self) -> bool:
        """Whether the reading that is shown can be of an earlier sample's value."""
        return self.delay > 0 or self.period > 1 or self.lag > 0

    @property
    def is_exact(self) -> bool:
        """Whether the reading that is shown is always the true present value."""
        return replace(self, period=0) == Instrument(self.name) and not self.is_late


@dataclass(frozen=True)
class EquipmentLayer:
    """An actuator for each input and an instrument for each reading.

    A task has its declared layer, and may have hidden ones in series with it.

    Attributes:
        share: the fraction of the episodes that have this layer. The others go without it.
        common_octaves, own_octaves: each gain is multiplied by 2 to the power of two uniform
            numbers within plus and minus these. The first is common to all the actuators.
        mirrors_curves: whether each curve's sign is drawn.
    """

    actuators: tuple[Actuator, ...]
    instruments: tuple[Instrument, ...]
    share: float = 1.0
    common_octaves: float = 0.0
    own_octaves: float = 0.0
    mirrors_curves: bool = False
