"""The records of a task's drift, dips, forecasts, actuators and instruments.

`equipment_keywords.py` builds them from the dicts that a scenario or a user gives.
"""

import math
from dataclasses import dataclass, replace

from dpsgym._support.arrays import Interval

# A drift's standard deviation before clipping, as a fraction of its size.
DRIFT_DEVIATION = 0.6


@dataclass(frozen=True)
class Drift:
    """An Ornstein-Uhlenbeck process that is added to a parameter.

    Attributes:
        name: the parameter's name.
        size: the process is clipped at plus and minus this value.
        time: the correlation time.
    """

    name: str
    size: float
    time: float

    def decay(self, time: float) -> float:
        """Return the fraction of the drift that is expected to be left after `time`."""
        return math.exp(-time / self.time)

    def shock(self, sample_time: float) -> float:
        """Return the standard deviation of the random increment of each sample."""
        return DRIFT_DEVIATION * self.size * math.sqrt(1 - self.decay(sample_time) ** 2)


@dataclass(frozen=True)
class Dip:
    """A passing fall of a parameter, which recurs at random moments.

    Attributes:
        name: the parameter's name.
        fraction: the parameter is cut by up to this fraction of its value.
        time: a dip lasts between 0.5 and 1.5 times this long.
        every: there is one dip in each interval of this length.
    """

    name: str
    fraction: float
    time: float
    every: float


@dataclass(frozen=True)
class Forecast:
    """A forecast of a parameter, which the observation holds.

    Attributes:
        name: the parameter's name.
        samples: how many of the coming samples are forecast.
        error: the standard deviation of the farthest value, as a fraction of the sensor's range.
            The error is a random walk along the lead, which each sample revises by its first step.
    """

    name: str
    samples: int
    error: float = 0.0


@dataclass(frozen=True)
class Actuator:
    """A first-order lag and a rate limit between a command and the applied input.

    Attributes:
        lag: the time constant.
        rate: the input's greatest rate of change.
        lag_range: the range that each episode's lag is drawn from, if it is drawn. `lag` is then
            its middle.
    """

    lag: float = 0.0
    rate: float = math.inf
    lag_range: Interval | None = None

    @property
    def lags(self) -> Interval:
        """The shortest and the longest lag that an episode can have."""
        return self.lag_range or (self.lag, self.lag)

    def with_lags(self, low: float, high: float) -> "Actuator":
        """Return a copy whose lag is drawn from this range, or is fixed if the ends are equal."""
        lag_range = (low, high) if low < high else None
        return replace(self, lag=(low + high) / 2, lag_range=lag_range)

    def approach(self, sample_time: float) -> float:
        """Return the fraction of its distance from the command that the input covers in a sample.

        That is 1 - exp(-sample_time / lag), before the rate limit.
        """
        return -math.expm1(-sample_time / self.lag) if self.lag else 1.0


@dataclass(frozen=True)
class Instrument:
    """The timing and the errors of one measured entry of the observation.

    Attributes:
        name: the output, field or parameter whose timing the instrument has.
        delay: the samples from taking a reading to showing it.
        period: the samples between readings. With 0 it reads every sample, and shows no age.
        bias: the range that the bias is drawn from, as fractions of the sensor's range.
        noise: the standard deviation, as a fraction of the sensor's range.
        delay_range, noise_range: the ranges that each episode's delay and noise are drawn from,
            if they are drawn. `delay` and `noise` are then their middles.
    """

    name: str
    delay: int = 0
    period: int = 0
    bias: Interval = (0.0, 0.0)
    noise: float = 0.0
    delay_range: tuple[int, int] | None = None
    noise_range: Interval | None = None

    @property
    def delays(self) -> tuple[int, int]:
        """The shortest and the longest delay that an episode can have."""
        return self.delay_range or (self.delay, self.delay)

    @property
    def noises(self) -> Interval:
        """The least and the most noise that an episode can have."""
        return self.noise_range or (self.noise, self.noise)

    @property
    def is_late(self) -> bool:
        """Whether the reading that is shown can be from an earlier sample."""
        return self.delay > 0 or self.period > 1

    def with_delays(self, low: int, high: int) -> "Instrument":
        """Return a copy whose delay is drawn from this range, or is fixed if the ends are equal."""
        delay_range = (low, high) if low < high else None
        return replace(self, delay=math.ceil((low + high) / 2), delay_range=delay_range)

    def with_noises(self, low: float, high: float) -> "Instrument":
        """Return a copy whose noise is drawn from this range, or is fixed if the ends are equal."""
        noise_range = (low, high) if low < high else None
        return replace(self, noise=(low + high) / 2, noise_range=noise_range)
