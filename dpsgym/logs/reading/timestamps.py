"""Reading timestamps as local times. `strptime` reads their dates and their clocks.

A column's dates have one format. Its clocks may differ only in how many of their parts they show,
since programs leave out seconds and fractions that are 0.
"""

import datetime
import functools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dpsgym._support.arrays import Array, Integers
from dpsgym.logs.reading import dates
from dpsgym.logs.reading.dates import DAY
from dpsgym.logs.reading.numbers import LogColumn

HOURS_AND_MINUTES = "%H:%M"
MINUTES_AND_SECONDS = "%M:%S"
TWO_PART_FORMATS = HOURS_AND_MINUTES, MINUTES_AND_SECONDS
NO_TIME = "which is no time. Remove the row, or name the column of times."
_NO_TIMESTAMP = "which is no time like the others. Mend or remove the row, or give time_format."
_DIGITS = "0123456789"
_LEAP_DAY = (datetime.date(dates.LEAP_YEAR, 2, 29) - datetime.date(1970, 1, 1)).days


class Labels(NamedTuple):
    """A column of texts that repeat, as the distinct texts and each row's index into them."""

    distinct: list[str]
    indices: Integers

    def first_row(self, text: str) -> int:
        """Return the index of the first row that has a text."""
        return int((self.indices == self.distinct.index(text)).argmax())


class LocalTimes(NamedTuple):
    """One reading of a column's timestamps.

    Attributes:
        seconds: what the clock on the wall showed, in seconds from the start of 1970.
        zones: each row's zone or offset as it is written, which may be empty.
        order: that of the dates' parts, if they were read by one.
        has_years: whether the dates state their years.
    """

    seconds: Array
    zones: Labels
    order: str = ""
    has_years: bool = True

    @classmethod
    def plain(cls, seconds: Array) -> "LocalTimes":
        """Return local times that state no zone."""
        return cls(seconds, Labels([""], np.zeros(len(seconds), int)))


class SplitStamps(NamedTuple):
    """The parts of each timestamp of a column. A clock is without its fraction of a second."""

    dates: Labels
    clocks: Labels
    fractions: Array
    zones: Labels

    @property
    def has_dates(self) -> bool:
        """Whether any of them has a date."""
        return any(self.dates.distinct)


def split(texts: Sequence[str]) -> SplitStamps:
    """Split each timestamp into its date, its clock, the fraction of a second and the zone."""
    known_dates: dict[str, int] = {}
    known_clocks: dict[str, int] = {}
    known_zones: dict[str, int] = {}
    indices = np.empty((len(texts), 3), int)
    fractions = np.empty(len(texts))
    for row, text in enumerate(texts):
        if ":" not in text.partition("+")[0]:
            text = _with_colons(text)
        head, colon, _ = text.partition(":")
        date = head.rstrip(_DIGITS) if colon else text
        clock, fractions[row], zone, rest = _split_clock(text[len(date) :])
        indices[row] = (
            known_dates.setdefault(date + rest, len(known_dates)),
            known_clocks.setdefault(clock, len(known_clocks)),
            known_zones.setdefault(zone, len(known_zones)),
        )
    plain_dates = [date.strip(" ,_-").removesuffix("T") for date in known_dates]
    return SplitStamps(
        Labels(plain_dates, indices[:, 0]),
        Labels(list(known_clocks), indices[:, 1]),
        fractions,
        Labels(list(known_zones), indices[:, 2]),
    )


def _with_colons(text: str) -> str:
    """Put colons into the clock of ISO 8601's basic format, as in 20240131T140530Z."""
    date, _, clock = text.partition("T")
    count = len(clock) - len(clock.lstrip(_DIGITS))
    if not date.isdigit() or count not in (4, 6):
        return text
    return f"{date}T{':'.join(clock[k : k + 2] for k in range(0, count, 2))}{clock[count:]}"


@functools.lru_cache(maxsize=2**12)
def _split_clock(text: str) -> tuple[str, float, str, str]:
    """Split the text from a clock on into the clock, its fraction, the zone and any more date."""
    rest = text.lstrip(_DIGITS + ":")
    clock = text[: len(text) - len(rest)]
    fraction = 0.0
    if rest[:1] in (".", ",") and rest[1:2].isdigit():
        after = rest[1:].lstrip(_DIGITS)
        fraction = float("0." + rest[1 : len(rest) - len(after)])
        clock += "."  # In 01:02.5, this tells that the clock shows minutes and seconds.
        rest = after
    words = rest.split()
    if words and words[0].replace(".", "").upper() in ("AM", "PM"):
        clock += " " + words.pop(0).replace(".", "").upper()
    zone_words = []
    while words and (words[0][0] in "+-([" or (words[0][0].isupper() and words[0][:3].isupper())):
        zone_words.append(words.pop(0))
    return clock, fraction, " ".join(zone_words), "".join(f" {word}" for word in words)


def _time_of_day(clock: str) -> float | None:
    """Return a clock's seconds since midnight, or None if it is no time of day."""
    if not clock:
        return 0.0  # A spreadsheet leaves out the clock at midnight.
    digits, _, half_of_day = clock.partition(" ")
    if digits.rstrip(".") in ("24:00", "24:00:00"):
        return DAY
    pattern = ("%I" if half_of_day else "%H") + ":%M"
    if digits.count(":") == 2 or digits.endswith("."):
        pattern += ":%S"
    try:
        moment = datetime.datetime.strptime(
            digits.rstrip(".") + half_of_day, pattern + ("%p" if half_of_day else "")
        )
    except ValueError:
        return None
    return 3600.0 * moment.hour + 60 * moment.minute + moment.second


def _times_of_day(column: LogColumn, stamps: SplitStamps) -> Array:
    seconds = [_time_of_day(clock) for clock in stamps.clocks.distinct]
    if None in seconds:
        clock = stamps.clocks.distinct[seconds.index(None)]
        raise column.error_at(stamps.clocks.first_row(clock), _NO_TIMESTAMP)
    return np.array(seconds, float)[stamps.clocks.indices] + stamps.fractions


def _unwrapped(values: Array, period: float, tags: Integers) -> Array:
    """Return values that start again after each period as ones that go on, for each tag.

    A step against the log's direction, of over half a period, is such a new start. Each tag is
    taken to begin within half a period of the first.
    """
    steps = np.diff(values, prepend=values[0])
    is_new_tag = np.diff(tags, prepend=tags[0]) != 0
    direction = direction_of((steps[~is_new_tag] + period / 2) % period - period / 2)
    restarts = np.cumsum((direction * steps < -period / 2) & ~is_new_tag)
    first_rows = np.searchsorted(tags, tags)
    periods = direction * (restarts - restarts[first_rows])
    return values + period * (periods + np.round((values[0] - values[first_rows]) / period))


def direction_of(steps: Array) -> int:
    """Return 1 if most steps from row to row go forward in time, and -1 if most go backward."""
    return -1 if (steps < 0).sum() > (steps > 0).sum() else 1


def _without_years(days: Array, times_of_day: Array, tags: Integers) -> Array:
    """Return the seconds of dates that state no year. After an unsure 29 February they are NaN."""
    seconds = _unwrapped(DAY * days + times_of_day, 366 * DAY, tags)
    leap_days = DAY * (_LEAP_DAY + 366 * np.arange(-1, 2))
    for leap_day in leap_days[(seconds.min() < leap_days) & (leap_days < seconds.max())]:
        if not (seconds // DAY == leap_day // DAY).any():
            seconds[seconds > leap_day] = np.nan
    return seconds


def in_each_format(
    column: LogColumn, stamps: SplitStamps, date_order: str | None, tags: Integers
) -> list[LocalTimes]:
    """Return the local times under each format that fits all of the column's dates."""
    times_of_day = _times_of_day(column, stamps)
    distinct = stamps.dates.distinct
    readings = []
    furthest = 0  # the first of the distinct dates that no format reaches
    for date_format in dates.formats_of(distinct[0], dates.DATE_ORDERS):
        day_numbers = [date_format.day_number(date) for date in distinct]
        if None in day_numbers:
            furthest = max(furthest, day_numbers.index(None))
            continue
        days = np.array(day_numbers, float)[stamps.dates.indices]
        seconds = DAY * days + times_of_day
        if not date_format.has_year:
            seconds = _without_years(days, times_of_day, tags)
        readings.append(LocalTimes(seconds, stamps.zones, date_format.order, date_format.has_year))
    if not readings:
        row = int((stamps.dates.indices == furthest).argmax())
        raise column.error_at(
            row, "which is no date like the others. Mend or remove the row, or give time_format."
        )
    in_given_order = [local for local in readings if local.order == date_order]
    starts_with_year = distinct[0][:4].isdigit() and not distinct[0][4:5].isdigit()
    if date_order and not (in_given_order or starts_with_year):
        raise column.error_at(0, f"but not all the dates are in the order {date_order}.")
    return in_given_order or readings


def in_format(
    column: LogColumn, texts: Sequence[str], time_format: str, tags: Integers
) -> LocalTimes:
    """Return the local times of timestamps that have a user's format."""
    first_day = datetime.datetime(1970, 1, 1)
    seconds = np.empty(len(texts))
    known_zones: dict[str, int] = {}
    zone_indices = np.empty(len(texts), int)
    for row, text in enumerate(texts):
        try:
            moment = datetime.datetime.strptime(text, time_format)
        except ValueError:
            raise column.error_at(row, f"which does not have the format {time_format!r}.") from None
        except re.error:
            raise ValueError(
                f"time_format {time_format!r} has a code twice. %m is the month, and %M the minute."
            ) from None
        seconds[row] = (moment.replace(tzinfo=None) - first_day).total_seconds()
        zone_indices[row] = known_zones.setdefault(f"{moment:%z}", len(known_zones))
    if not any(code in time_format for code in ("%d", "%j", "%x", "%c")):
        seconds = _unwrapped(seconds, DAY, tags)
    zones = Labels(list(known_zones), zone_indices)
    return LocalTimes(seconds, zones, has_years="%y" in time_format.lower())


def elapsed(column: LogColumn, stamps: SplitStamps, two_parts: str | None, tags: Integers) -> Array:
    """Return the seconds of clocks that have no dates. They may pass midnight, or 24 hours.

    Args:
        two_parts: which of `TWO_PART_FORMATS` a clock such as 01:30 has, if that is known.
    """
    clocks = stamps.clocks.distinct
    if len(stamps.zones.distinct) > 1:
        raise column.error_at(int(stamps.zones.indices.argmax()), "in another zone, with no date.")
    if any(clock.endswith("M") for clock in clocks):
        return _unwrapped(_times_of_day(column, stamps), DAY, tags)
    parts = [clock.rstrip(".").split(":") for clock in clocks]
    for clock, numbers in zip(clocks, parts, strict=True):
        is_sound = len(numbers) in (2, 3) and all(map(str.isdigit, numbers))
        if not (is_sound and all(int(number) < 60 for number in numbers[1:])):
            raise column.error_at(stamps.clocks.first_row(clock), NO_TIME)

    short_clocks = [clock for clock in clocks if clock.count(":") == 1]
    if not two_parts and any(clock.endswith(".") for clock in short_clocks):
        two_parts = MINUTES_AND_SECONDS
    if short_clocks and not two_parts:
        raise column.error_at(
            stamps.clocks.first_row(short_clocks[0]),
            "which may be hours and minutes, or minutes and seconds. Give time_format as "
            f"{HOURS_AND_MINUTES!r} or {MINUTES_AND_SECONDS!r}.",
        )
    in_minutes = two_parts == MINUTES_AND_SECONDS
    units = {3: (3600, 60, 1), 2: (60, 1) if in_minutes else (3600, 60)}  # by the count of parts
    by_clock = [np.dot(list(map(int, numbers)), units[len(numbers)]) for numbers in parts]
    seconds = np.array(by_clock, float)[stamps.clocks.indices] + stamps.fractions
    # A clock that falls by most of its period has started again.
    period = 3600 if in_minutes and short_clocks == clocks else DAY
    return _unwrapped(seconds, period, tags) if seconds.max() < period else seconds
