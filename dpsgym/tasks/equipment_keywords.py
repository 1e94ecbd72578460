"""Checking the keywords `drift`, `dips`, `forecast`, `actuators` and `instruments`.

Each is a dict of settings by name, such as {"u": {"lag": 0.2}}. `merge_settings` lays a user's dict
over a scenario's, and the `parse_` functions turn the result into the records of `equipment.py`.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from typing import NamedTuple, TypeAlias

from dpsgym._support import checks
from dpsgym._support.arrays import Interval
from dpsgym.model import Plant
from dpsgym.tasks.equipment import Actuator, Dip, Drift, Forecast, Instrument

# The longest preview, forecast, delay or period.
MAX_SAMPLES = 10_000

# The settings of each input, output, field or parameter, by its name.
ByName: TypeAlias = Mapping[str, Mapping[str, object]]


class _KeywordForm(NamedTuple):
    """What the dict of one keyword looks like."""

    noun: str  # what its names are names of
    keys: tuple[str, ...]  # the settings that a name can have
    example: str  # of one name's settings, for error messages


_FORMS = {
    "drift": _KeywordForm("parameter", ("size", "time"), '{"size": 0.02, "time": 1.5}'),
    "dips": _KeywordForm(
        "parameter", ("fraction", "time", "every"), '{"fraction": 0.5, "time": 240, "every": 900}'
    ),
    "forecast": _KeywordForm("parameter", ("time", "error"), '{"time": 600, "error": 0.05}'),
    "actuators": _KeywordForm("input", ("lag", "rate"), '{"lag": 0.2, "rate": 5}'),
    "instruments": _KeywordForm(
        "output, field or parameter",
        ("delay", "period", "bias", "noise"),
        '{"delay": 0.3, "period": 0.2}',
    ),
}


def size_range(what: str, value: object, most: float = math.inf) -> Interval:
    """Return a size between 0 and `most`, or a range to draw one from, as (low, high)."""
    low, high = checks.span(what, value) if checks.is_list(value) else (value, value)
    return checks.number(what, low, 0, most), checks.number(what, high, 0, most)


def whole_samples(what: str, time: object, sample_time: float) -> int:
    """Return a length of time as a number of samples, rounded up."""
    samples = checks.number(what, time, low=0) / sample_time
    if samples > MAX_SAMPLES:
        raise ValueError(
            f"{what} of {time:g} is {samples:.3g} samples of {sample_time:g}, over the limit of "
            f"{MAX_SAMPLES:,}. Shorten it; it is in the plant's time unit."
        )
    return math.ceil(samples - 1e-9)  # A rounding error must not add a sample.


def merge_settings(keyword: str, base: object, overrides: object, names: Collection[str]) -> ByName:
    """Return the settings in `base` with `overrides` laid over them, key by key.

    None in place of a name's settings removes that name, and in place of a value removes that key.
    If `overrides` is an empty dict, it removes everything.

    Args:
        keyword: "drift", "dips", "forecast", "actuators" or "instruments".
        names: the names that may have settings.
    """
    if isinstance(overrides, Mapping) and not overrides:
        return {}
    form = _FORMS[keyword]
    example_name = next(iter(names), "k")
    example = f'{keyword}={{"{example_name}": {form.example}}}'

    merged: dict[str, Mapping[str, object]] = {}
    for layer in (base, overrides):
        for name, entry in checks.by_name(form.noun, layer, names, example).items():
            if entry is None:
                merged[name] = {}
            else:
                settings = {**merged.get(name, {}), **_checked_settings(keyword, name, entry)}
                merged[name] = {key: value for key, value in settings.items() if value is not None}
    return {name: settings for name, settings in merged.items() if settings}


def _checked_settings(keyword: str, name: str, entry: object) -> dict[str, object]:
    """Return one name's settings as a dict with valid keys. A forecast may be just its time."""
    form = _FORMS[keyword]
    if keyword == "forecast" and isinstance(entry, Real):
        return {"time": entry}
    if not isinstance(entry, Mapping):
        raise ValueError(
            f"In {keyword}, {name} takes a dict such as {form.example}, not {entry!r}."
        )
    return checks.by_name(f"key of {keyword}", entry, form.keys, form.example)


def _in_parameter_order(plant: Plant, by_name: ByName) -> list[tuple[str, Mapping[str, object]]]:
    return [(name, by_name[name]) for name in plant.parameter_names if name in by_name]


def parse_drifts(plant: Plant, by_name: ByName) -> tuple[Drift, ...]:
    """Return a `Drift` for each parameter that has one of a size over 0."""
    form = _FORMS["drift"]
    drifts = []
    for name, settings in _in_parameter_order(plant, by_name):
        if settings.keys() != set(form.keys):
            raise ValueError(f"The drift of {name} needs a size and a time: {form.example}.")
        size = checks.number(f"The size of {name}'s drift", settings["size"], low=0)
        time = checks.positive(f"The time of {name}'s drift", settings["time"])
        if size > 0:
            drifts.append(Drift(name, size, time))
    return tuple(drifts)


def parse_dips(plant: Plant, by_name: ByName) -> tuple[Dip, ...]:
    """Return a `Dip` for each parameter that has dips of a fraction over 0."""
    form = _FORMS["dips"]
    dips = []
    for name, settings in _in_parameter_order(plant, by_name):
        if settings.keys() != set(form.keys):
            raise ValueError(f"The dips of {name} need all three keys: {form.example}.")
        fraction = checks.number(f"The fraction of {name}'s dips", settings["fraction"], 0, 1)
        time = checks.positive(f"The time of {name}'s dips", settings["time"])
        longest_dip = 1.5 * time
        every = checks.number(f"The interval of {name}'s dips", settings["every"], longest_dip)
        if fraction > 0:
            dips.append(Dip(name, fraction, time, every))
    return tuple(dips)


def parse_forecasts(plant: Plant, by_name: ByName, sample_time: float) -> tuple[Forecast, ...]:
    """Return a `Forecast` for each parameter that has one of at least a sample."""
    forecasts = []
    for name, settings in _in_parameter_order(plant, by_name):
        if "time" not in settings:
            raise ValueError(f"The forecast of {name} needs a time: {_FORMS['forecast'].example}.")
        samples = whole_samples(f"{name}'s forecast", settings["time"], sample_time)
        error = checks.number(f"The error of {name}'s forecast", settings.get("error", 0), 0, 1)
        if samples:
            forecasts.append(Forecast(name, samples, error))
    return tuple(forecasts)


def parse_actuators(plant: Plant, by_name: ByName) -> tuple[Actuator, ...]:
    """Return an `Actuator` for every input. An input without settings gets an ideal one."""
    actuators = []
    for name in plant.input_names:
        settings = by_name.get(name, {})
        lags = size_range(f"The lag of {name}", settings.get("lag", 0.0))
        rate = math.inf
        if "rate" in settings:
            rate = checks.positive(f"The rate of {name}", settings["rate"])
        actuators.append(Actuator(rate=rate).with_lags(*lags))
    return tuple(actuators)


def parse_instrument(
    by_name: ByName, names: Sequence[str], default_noise: float | Interval, sample_time: float
) -> Instrument:
    """Return the `Instrument` of one reading.

    Args:
        names: what the reading is known by. A point sensor at an output's place has the field's
            name and then the output's, whose settings override the field's.
        default_noise: the scenario's noise, for an instrument that states none.
    """
    settings: dict[str, object] = {}
    name = names[-1]  # It is named after the last name that sets its timing, if any does.
    for alias in names:
        alias_settings = by_name.get(alias, {})
        settings |= alias_settings
        if "delay" in alias_settings or "period" in alias_settings:
            name = alias

    bias = checks.span(f"The bias of {name}", settings.get("bias", 0.0))
    checks.number(f"The bias of {name}, a fraction of its range,", max(bias, key=abs), -1, 1)
    delay_times = size_range(f"{name}'s delay", settings.get("delay", 0))
    delays = [whole_samples(f"{name}'s delay", time, sample_time) for time in delay_times]
    period = whole_samples(f"{name}'s period", settings.get("period", 0), sample_time)
    noises = size_range(f"The noise of {name}", settings.get("noise", default_noise), 1)
    return Instrument(name, period=period, bias=bias).with_delays(*delays).with_noises(*noises)
