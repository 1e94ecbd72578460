"""A scenario: everything about an episode that is not the plant or its sensors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from dpsgym._support import checks
from dpsgym._support.arrays import Interval
from dpsgym.tasks.equipment import ByName
from dpsgym.tasks.starts import Start

Schedule: TypeAlias = Sequence[tuple[float, float]]
MAX_SCHEDULE = 100_000
SHIFT = 1.5  # the most spreads that a shifted parameter is off, and the factor on delays and lags


@dataclass(frozen=True)
class Scenario:
    """One kind of episode.

    Attributes:
        duration: in the plant's time unit.
        start: the first state and input.
        setpoints: `(time, value)` pairs by output. Before its first pair, an output's setpoint
            is its value at the start.
        random_setpoints: a range by output, in place of `setpoints`. All are drawn at the start,
            and again after each hold of the benchmark's settling time plus an exponential wait.
        disturbances: `(time, value)` pairs by parameter.
        uncertain: whether each parameter that has a spread is drawn anew for every episode.
        stepped: those of them that are drawn again at random times within it.
        mismatch: a range by parameter to draw the true value from, whatever its spread.
        measured: the parameters that the observation holds.
        noise: the sensors' standard deviation, as a fraction of their range; or a range of that.
        about: a line for the docs.
        ramps: whether `random_setpoints` are joined by ramps, which last 0.5 to 1 settling time.
        preview, drift, dips, actuators, instruments, move_penalty, constraint_penalty: as the
            keywords of `gym.make`.
        weights, zones, prices, forecast: the same. They go over the benchmark's.
        constraints: bounds as the keyword has them, or inequalities by name as a `Plant` has.
        shifted: whether the plant is not what agents are told. Each parameter is off by 1 to 1.5
            spreads, delays and lags are 1.5 times as long, and agents get `operate`'s presets.
        borrows: the scenarios whose presets and policies serve where it has none, in order.
        floor_error: the error, in half-ranges of the setpoints, whose loss is added to both sides
            of a ratio. It is for scenarios in which the oracle's loss can be nearly 0.
        keywords: its own defaults for `parameters`, `sensors` and `sample_time` of `gym.make`.
    """

    duration: float
    start: Start
    setpoints: Mapping[str, Schedule] = field(default_factory=dict)
    random_setpoints: Mapping[str, Interval] = field(default_factory=dict)
    disturbances: Mapping[str, Schedule] = field(default_factory=dict)
    uncertain: bool = False
    stepped: Sequence[str] = ()
    mismatch: Mapping[str, Interval] = field(default_factory=dict)
    measured: Sequence[str] = ()
    noise: float | Interval = 0.0
    about: str = ""
    ramps: bool = False
    preview: float = 0.0
    drift: ByName = field(default_factory=dict)
    actuators: ByName = field(default_factory=dict)
    instruments: ByName = field(default_factory=dict)
    constraints: Mapping[str, object] = field(default_factory=dict)
    move_penalty: float = 0.0
    constraint_penalty: float = 0.0
    shifted: bool = False
    dips: ByName = field(default_factory=dict)
    borrows: Sequence[str] = ("track", "robust", "paper")
    floor_error: float = 0.0
    keywords: Mapping[str, object] = field(default_factory=dict)
    weights: Mapping[str, float] = field(default_factory=dict)
    zones: Mapping[str, float] = field(default_factory=dict)
    prices: Mapping[str, float] = field(default_factory=dict)
    forecast: Mapping[str, object] = field(default_factory=dict)

    @property
    def is_random(self) -> bool:
        spans = [*self.random_setpoints.values(), *self.mismatch.values()]
        drawn = self.uncertain or any(low < high for low, high in spans)
        noisy = (
            entry.get("noise") or any(map(checks.is_list, entry.values()))
            for entry in (*self.instruments.values(), *self.actuators.values())
        )
        errs = (
            isinstance(entry, Mapping) and entry.get("error") for entry in self.forecast.values()
        )
        moves = self.drift or self.dips or self.start.is_random
        return bool(drawn or self.noise or moves or any(noisy) or any(errs))


def pairs(what: str, given: object) -> list[tuple[float, object]]:
    """A user's `[time, value]` pairs, with the times checked."""
    if not checks.is_list(given) or not len(given):
        raise ValueError(f"{what} must be a list of [time, value] pairs, not {given!r}.")
    if len(given) > MAX_SCHEDULE:
        raise ValueError(f"{what} has {len(given):,} pairs, over the limit of {MAX_SCHEDULE:,}.")
    result: list[tuple[float, object]] = []
    for pair in given:
        if not checks.is_list(pair) or len(pair) != 2:
            raise ValueError(f"{what} must be a list of [time, value] pairs; {pair!r} is not one.")
        time = checks.number(f"A time in {what}", pair[0], low=0)
        if result and time <= result[-1][0]:
            raise ValueError(
                f"The times in {what} must rise, and {time:g} follows {result[-1][0]:g}."
            )
        result.append((time, pair[1]))
    return result


def schedule(what: str, given: object) -> Schedule:
    return [(t, checks.number(f"A value in {what}", value)) for t, value in pairs(what, given)]
