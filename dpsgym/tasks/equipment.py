"""Drift, dips, forecasts, actuators and instruments: their settings, from the given JSON."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import TypeAlias

from dpsgym._support import checks
from dpsgym._support.arrays import Interval
from dpsgym.model import Plant

MAX_SAMPLES = 10_000  # of a preview, a forecast, a delay or a period
DRIFT_DEVIATION = 0.6  # of its size

ByName: TypeAlias = Mapping[str, Mapping[str, object]]

_KEYS = {
    "drift": ("parameter", '{"size": 0.02, "time": 1.5}', ("size", "time")),
    "dips": (
        "parameter",
        '{"fraction": 0.5, "time": 240, "every": 900}',
        ("fraction", "time", "every"),
    ),
    "forecast": ("parameter", '{"time": 600, "error": 0.05}', ("time", "error")),
    "actuators": ("input", '{"lag": 0.2, "rate": 5}', ("lag", "rate")),
    "instruments": (
        "output, field or parameter",
        '{"delay": 0.3, "period": 0.2}',
        ("delay", "period", "bias", "noise"),
    ),
}


@dataclass(frozen=True)
class Drift:
    """An Ornstein-Uhlenbeck process that is added to a parameter, clipped at ± `size`."""

    name: str
    size: float
    time: float

    def decay(self, time: float) -> float:
        """The fraction of it that is expected to be left after some time."""
        return math.exp(-time / self.time)

    def shock(self, sample_time: float) -> float:
        """The standard deviation of what each sample adds."""
        return DRIFT_DEVIATION * self.size * math.sqrt(1 - self.decay(sample_time) ** 2)


@dataclass(frozen=True)
class Dip:
    """Once in `every`, at a random moment, a parameter is cut by up to `fraction` of its value.
    That lasts between 0.5 and 1.5 times `time`."""

    name: str
    fraction: float
    time: float
    every: float


@dataclass(frozen=True)
class Forecast:
    """A parameter's values at the coming `samples`.

    Attributes:
        error: the standard deviation of the last of them, as a fraction of the sensor's range.
            It is a random walk along the lead, which each sample revises by its first step.
    """

    name: str
    samples: int
    error: float = 0.0


@dataclass(frozen=True)
class Actuator:
    """An input's time constant, and its greatest rate of change.

    Attributes:
        lag_range: that each episode's lag is drawn from, if it is drawn. `lag` is then its middle.
    """

    lag: float = 0.0
    rate: float = math.inf
    lag_range: Interval | None = None

    @property
    def lags(self) -> Interval:
        """The least and the most that an episode can have."""
        return self.lag_range or (self.lag, self.lag)

    def with_lags(self, low: float, high: float) -> "Actuator":
        return replace(self, lag=(low + high) / 2, lag_range=(low, high) if low < high else None)

    def approach(self, sample_time: float) -> float:
        """The fraction of its distance from the command that it covers in a sample."""
        return -math.expm1(-sample_time / self.lag) if self.lag else 1.0


@dataclass(frozen=True)
class Instrument:
    """How one entry of the observation is read.

    Attributes:
        name: the output, field or parameter whose timing it has.
        delay, period: in samples. With a period of 0 it reads every sample, and shows no age.
        bias, noise: the range of the one and the standard deviation of the other, as fractions
            of the sensor's range.
        delay_range, noise_range: that each episode's are drawn from, if they are drawn. `delay`
            and `noise` are then their middles.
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
        """The least and the most that an episode can have."""
        return self.delay_range or (self.delay, self.delay)

    @property
    def noises(self) -> Interval:
        """The same."""
        return self.noise_range or (self.noise, self.noise)

    def with_delays(self, low: int, high: int) -> "Instrument":
        drawn = (low, high) if low < high else None
        return replace(self, delay=math.ceil((low + high) / 2), delay_range=drawn)

    def with_noises(self, low: float, high: float) -> "Instrument":
        drawn = (low, high) if low < high else None
        return replace(self, noise=(low + high) / 2, noise_range=drawn)

    @property
    def is_late(self) -> bool:
        return self.delay > 0 or self.period > 1


def sizes(what: str, given: object, most: float = math.inf) -> Interval:
    """A size, or a range to draw one from."""
    ends = checks.span(what, given) if checks.is_list(given) else (given, given)
    return checks.number(what, ends[0], 0, most), checks.number(what, ends[1], 0, most)


def whole_samples(what: str, time: object, sample_time: float) -> int:
    samples = checks.number(what, time, low=0) / sample_time
    if samples > MAX_SAMPLES:
        raise ValueError(
            f"{what} of {time:g} is {samples:.3g} samples of {sample_time:g}, over the limit of "
            f"{MAX_SAMPLES:,}. Shorten it; it is in the plant's time unit."
        )
    return math.ceil(samples - 1e-9)


def merged(keyword: str, base: object, given: object, names: Collection[str]) -> ByName:
    """A scenario's settings with the user's over them. None removes a name or a key, and {} all."""
    kind, example, keys = _KEYS[keyword]
    whole = f'{keyword}={{"{next(iter(names), "k")}": {example}}}'
    found: dict[str, Mapping[str, object]] = {}
    for layer in () if isinstance(given, Mapping) and not given else (base, given):
        for name, entry in checks.by_name(kind, layer, names, whole).items():
            if keyword == "forecast" and isinstance(entry, Real):
                entry = {"time": entry}
            if entry is not None and not isinstance(entry, Mapping):
                raise ValueError(
                    f"In {keyword}, {name} takes a dict such as {example}, not {entry!r}."
                )
            stated = checks.by_name(f"key of {keyword}", entry, keys, example)
            both = {} if entry is None else {**found.get(name, {}), **stated}
            found[name] = {key: value for key, value in both.items() if value is not None}
    return {name: entry for name, entry in found.items() if entry}


def drifts(plant: Plant, given: ByName) -> tuple[Drift, ...]:
    found = []
    for name in (name for name in plant.parameter_names if name in given):
        if given[name].keys() != {"size", "time"}:
            raise ValueError(f"The drift of {name} needs a size and a time: {_KEYS['drift'][1]}.")
        size = checks.number(f"The size of {name}'s drift", given[name]["size"], low=0)
        time = checks.positive(f"The time of {name}'s drift", given[name]["time"])
        if size > 0:
            found.append(Drift(name, size, time))
    return tuple(found)


def dips(plant: Plant, given: ByName) -> tuple[Dip, ...]:
    found = []
    for name in (name for name in plant.parameter_names if name in given):
        if given[name].keys() != {*_KEYS["dips"][2]}:
            raise ValueError(f"The dips of {name} need all three keys: {_KEYS['dips'][1]}.")
        fraction = checks.number(f"The fraction of {name}'s dips", given[name]["fraction"], 0, 1)
        time = checks.positive(f"The time of {name}'s dips", given[name]["time"])
        every = checks.number(f"The interval of {name}'s dips", given[name]["every"], 1.5 * time)
        if fraction > 0:
            found.append(Dip(name, fraction, time, every))
    return tuple(found)


def forecasts(plant: Plant, given: ByName, sample_time: float) -> tuple[Forecast, ...]:
    found = []
    for name in (name for name in plant.parameter_names if name in given):
        if "time" not in given[name]:
            raise ValueError(f"The forecast of {name} needs a time: {_KEYS['forecast'][1]}.")
        samples = whole_samples(f"{name}'s forecast", given[name]["time"], sample_time)
        error = checks.number(f"The error of {name}'s forecast", given[name].get("error", 0), 0, 1)
        if samples:
            found.append(Forecast(name, samples, error))
    return tuple(found)


def actuators(plant: Plant, given: ByName) -> tuple[Actuator, ...]:
    found = []
    for name in plant.input_names:
        stated = given.get(name, {})
        lags = sizes(f"The lag of {name}", stated.get("lag", 0.0))
        rate = (
            checks.positive(f"The rate of {name}", stated["rate"]) if "rate" in stated else math.inf
        )
        found.append(Actuator(rate=rate).with_lags(*lags))
    return tuple(found)


def instrument(
    given: ByName, names: list[str], noise: float | Interval, sample_time: float
) -> Instrument:
    """`names` are what it reads: a field, and then the output that it also is."""
    stated = {key: value for name in names for key, value in given.get(name, {}).items()}
    timed = [name for name in names if given.get(name, {}).keys() & {"delay", "period"}]
    name = (timed or names)[-1]
    low, high = checks.span(f"The bias of {name}", stated.get("bias", 0.0))
    checks.number(f"The bias of {name}, a fraction of its range,", max(low, high, key=abs), -1, 1)
    delay = f"{name}'s delay"
    delays = [whole_samples(delay, t, sample_time) for t in sizes(delay, stated.get("delay", 0))]
    period = whole_samples(f"{name}'s period", stated.get("period", 0), sample_time)
    noises = sizes(f"The noise of {name}", stated.get("noise", noise), 1)
    return (
        Instrument(name, period=period, bias=(low, high)).with_delays(*delays).with_noises(*noises)
    )
