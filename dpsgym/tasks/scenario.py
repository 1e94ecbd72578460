"""A scenario: everything about an episode that is not the plant or its sensors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from dpsgym._support import checks
from dpsgym._support.arrays import Interval
from dpsgym.tasks.equipment_keywords import ByName
from dpsgym.tasks.starts import Start

# Pairs of a time and the value that holds from that time on.
Schedule: TypeAlias = Sequence[tuple[float, float]]

# In `shift`, a parameter is off by up to this many spreads, and delays and lags are this many times
# as long.
SHIFT = 1.5


@dataclass(frozen=True)
class Scenario:
    """One kind of episode: its start, setpoints, disturbances, equipment and objective.

    Attributes:
        duration: an episode's length, in the plant's time unit.
        start: the first state and input.
        setpoints: `(time, value)` pairs by output. Before its first pair, an output's setpoint
            is its value at the start.
        random_setpoints: a range by output, in place of `setpoints`. All are drawn at the start,
            and again after each hold of the benchmark's settling time plus an exponential wait.
        disturbances: `(time, value)` pairs by parameter.
        uncertain: whether each parameter that has a spread is drawn anew for every episode.
        stepped: the uncertain parameters that are drawn again at random times within an episode.
        mismatch: a range by parameter to draw the true value from, whatever its spread.
        measured: the parameters that the observation holds.
        noise: the sensors' standard deviation, as a fraction of their range, or a range to draw
            that from.
        about: a line for the docs.
        ramps: whether `random_setpoints` are joined by ramps, which last 0.5 to 1 settling time.
        preview, drift, dips, actuators, instruments, move_penalty, constraint_penalty: as the
            keywords of `gym.make`.
        weights, zones, prices, forecast: as the keywords of `gym.make`. They override the
            benchmark's.
        constraints: bounds as the keyword has them, or inequalities by name as a `Plant` has.
        shifted: whether the plant is not what agents are told. Each parameter is off by 1 to 1.5
            spreads, delays and the lags' decay times are 1.5 times as long, and agents get
            `operate`'s presets.
        hidden: as the keyword of `gym.make`: equipment that agents are not told of.
        worn: whether every episode has the hidden errors and the wear of the scenario `worn`, at
            the benchmark's margins. Agents get `operate`'s presets.
        borrows: the scenarios whose presets and policies serve where this one has none, in order.
        floor_error: the error, in half-ranges of the setpoints, whose loss is added to both sides
            of a ratio of losses. It is for scenarios in which the oracle's loss can be nearly 0.
        keywords: the scenario's defaults for `parameters`, `sensors` and `sample_time` of
            `gym.make`.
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
    hidden: Mapping[str, ByName] = field(default_factory=dict)
    worn: bool = False

    @property
    def is_held_out(self) -> bool:
        """Whether the scenario measures generalisation, and so nothing may be tuned on it."""
        return self.shifted or self.worn

    @property
    def is_random(self) -> bool:
        """Whether episodes with different seeds can differ."""
        if self.uncertain or self.noise or self.drift or self.dips or self.worn:
            return True
        if self.start.is_random:
            return True
        ranges = [*self.random_setpoints.values(), *self.mismatch.values()]
        if any(low < high for low, high in ranges):
            return True
        for by_name in (self.instruments, self.actuators, *self.hidden.values()):
            for settings in by_name.values():
                if settings.get("noise") or any(map(_has_range, settings.values())):
                    return True
        return any(
            isinstance(forecast, Mapping) and forecast.get("error")
            for forecast in self.forecast.values()
        )


def _has_range(setting: object) -> bool:
    """Return whether a setting of equipment is a range, or is [time, value] pairs that hold one."""
    if not checks.is_list(setting):
        return False
    pairs = [entry for entry in setting if checks.is_list(entry)]
    return not pairs or any(checks.is_list(part) for pair in pairs for part in pair)
