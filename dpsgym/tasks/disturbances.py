"""The records of how a task's parameters vary and are foreseen: drift, dips and forecasts.

`equipment_keywords.py` builds them from the dicts that a scenario or a user gives.
"""

import math
from dataclasses import dataclass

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
