"""Checking the keywords `drift`, `dips`, `forecast`, `actuators`, `instruments` and `hidden`.

Each is a dict of settings by name, such as {"u": {"lag": 0.2}}. `merge_settings` lays a user's dict
over a scenario's, and the `parse_` functions turn the result into records.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from typing import NamedTuple, TypeAlias

from dpsgym._support import checks
from dpsgym._support.arrays import Interval
from dpsgym.model import Plant
from dpsgym.tasks.disturbances import Dip, Drift, Forecast
from dpsgym.tasks.equipment import Actuator, Instrument, OffsetStep

# The longest preview, forecast, delay or period.
MAX_SAMPLES = 10_000
MAX_SCHEDULE = 100_000  # [time, value] pairs
MAX_GAIN = 1000.0
HIDDEN_PARTS = "actuators", "instruments"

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
    "actuators": _KeywordForm(
        "input",
        ("lag", "rate", "delay", "gain", "offset", "stiction", "curve"),
        '{"lag": 0.2, "rate": 5}',
    ),
    "instruments": _KeywordForm(
        "output, field or parameter",
        ("delay", "period", "bias", "noise", "lag", "resolution", "drift", "stuck"),
        '{"delay": 0.3, "period": 0.2}',
    ),
}


def size_range(what: str, value: object, most: float = math.inf, least: float = 0.0) -> Interval:
    """Return a number between `least` and `most`, or a range to draw one from, as (low, high)."""
    low, high = checks.span(what, value) if checks.is_list(value) else (value, value)
    return checks.number(what, low, least, most), checks.number(what, high, least, most)


def checked_pairs(what: str, pairs: object) -> list[tuple[object, object]]:
    """Return a user's list of [time, value] pairs, with only its form and its length checked."""
    if not checks.is_list(pairs) or len(pairs) == 0:
        raise ValueError(f"{what} must be a list of [time, value] pairs, not {pairs!r}.")
    if len(pairs) > MAX_SCHEDULE:
        raise ValueError(f"{what} has {len(pairs):,} pairs, over the limit of {MAX_SCHEDULE:,}.")
    checked = []
    for pair in pairs:
        if not checks.is_list(pair) or len(pair) != 2:
            raise ValueError(f"{what} must be a list of [time, value] pairs; {pair!r} is not one.")
        checked.append((pair[0], pair[1]))
    return checked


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


def merge_hidden(
    base: object, overrides: object, inputs: Collection[str], readable: Collection[str]
) -> dict[str, ByName]:
    """Return a scenario's `hidden` with a user's laid over it, each part as `merge_settings` does.

    Args:
        inputs, readable: the names that may have an actuator, and an instrument.
    """
    if isinstance(overrides, Mapping) and not overrides:
        return {}
    example = f'{{"actuators": {{"{next(iter(inputs))}": {{"delay": 0.1}}}}}}'
    below = checks.by_name("part of hidden", base, HIDDEN_PARTS, example)
    above = checks.by_name("part of hidden", overrides, HIDDEN_PARTS, example)
    merged = {
        part: merge_settings(part, below.get(part), above.get(part), names)
        for part, names in zip(HIDDEN_PARTS, (inputs, readable), strict=True)
    }
    return {part: settings for part, settings in merged.items() if settings}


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


def parse_actuators(plant: Plant, by_name: ByName, sample_time: float) -> tuple[Actuator, ...]:
    """Return an `Actuator` for every input. An input without settings gets an ideal one."""
    return tuple(
        _parse_actuator(entry.name, by_name.get(entry.name, {}), 2 * entry.spread, sample_time)
        for entry in plant.inputs
    )


def _parse_actuator(
    name: str, settings: Mapping[str, object], width: float, sample_time: float
) -> Actuator:
    """Return one input's actuator. `width` is the distance between the input's bounds."""
    spans = {
        "delay_samples": _delay_range(name, settings, sample_time),
        "stiction": size_range(f"The stiction of {name}", settings.get("stiction", 0.0), width),
        "lag": size_range(f"The lag of {name}", settings.get("lag", 0.0)),
        "curve": size_range(f"The curve of {name}", settings.get("curve", 0.0), 1, least=-1),
        "gain": size_range(f"The gain of {name}", settings.get("gain", 1.0), MAX_GAIN),
    }
    checks.positive(f"The gain of {name}", spans["gain"][0])
    if "rate" in settings:
        spans["rate"] = checks.span(f"The rate of {name}", settings["rate"])
        checks.positive(f"The rate of {name}", spans["rate"][0])
    offsets = _parse_offsets(f"the offset of {name}", settings.get("offset", 0.0), width)
    return Actuator(offsets=offsets, sample_time=sample_time).with_spans(**spans)


def _parse_offsets(what: str, offset: object, width: float) -> tuple[OffsetStep, ...]:
    """Return the steps of an offset that is a number, a range, or [time, value] pairs of those."""
    is_schedule = checks.is_list(offset) and any(checks.is_list(entry) for entry in offset)
    if not is_schedule:
        ends = [end for end in offset if isinstance(end, Real)] if checks.is_list(offset) else []
        if len(ends) == 2 and not -width <= float(ends[0]) <= float(ends[1]) <= width:
            raise ValueError(f"{ends} is no range for {what}. For a step at a time, give [{ends}].")
        values = size_range(what[0].upper() + what[1:], offset, width, least=-width)
        return (OffsetStep((0.0, 0.0), values),) if any(values) else ()
    steps: list[OffsetStep] = []
    for time, value in checked_pairs(what, offset):
        times = size_range(f"A time in {what}", time)
        if steps and times[0] <= steps[-1].times[1]:
            raise ValueError(
                f"The times in {what} must rise, and {times[0]:g} follows {steps[-1].times[1]:g}."
            )
        steps.append(OffsetStep(times, size_range(f"A value in {what}", value, width, -width)))
    return tuple(steps)


def _delay_range(name: str, settings: Mapping[str, object], sample_time: float) -> Interval:
    """Return the shortest and the longest delay, in whole samples."""
    what = f"{name}'s delay"
    shortest, longest = size_range(what, settings.get("delay", 0))
    return whole_samples(what, shortest, sample_time), whole_samples(what, longest, sample_time)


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
    spans = {
        "delay": _delay_range(name, settings, sample_time),
        "noise": size_range(f"The noise of {name}", settings.get("noise", default_noise), 1),
        "lag": size_range(f"The lag of {name}", settings.get("lag", 0.0)),
        "resolution": size_range(f"The resolution of {name}", settings.get("resolution", 0.0)),
        "drift": checks.span(f"The drift of {name}'s reading", settings.get("drift", 0.0)),
    }
    if "stuck" in settings:
        spans["stuck"] = size_range(f"The time from which {name} is stuck", settings["stuck"])
    period = whole_samples(f"{name}'s period", settings.get("period", 0), sample_time)
    return Instrument(name, period=period, bias=bias, sample_time=sample_time).with_spans(**spans)
