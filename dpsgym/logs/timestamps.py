"""Reading a log's timestamps as seconds."""

import datetime
import functools
import re
import zoneinfo
from typing import NamedTuple

import dateutil.parser
import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.logs.numbers import Cell, LogColumn

DATE_ORDERS = ("DMY", "MDY", "YMD")
DAY = 86_400  # seconds
FIRST_YEAR_OF_1900S = 69  # as in POSIX, the year 68 is 2068 and the year 69 is 1969

# A time of day, such as 14:05, 2:05:30.5 pm or 14:05:30 +01:00.
_CLOCK = re.compile(
    r"(?:^|(?<=[ T_]))(?P<hours>\d+):(?P<minutes>\d\d)(?::(?P<seconds>\d\d))?(?P<fraction>[.,]\d+)?"
    r" ?(?P<am_pm>[ap]\.?m\.?)? ?(?P<zone>[a-z]*) ?(?P<offset>[+-]\d\d(?::?\d\d)?)?(?= |$)",
    re.IGNORECASE,
)
# A date that does not show the order of its parts, such as 01/02/24 or 1.2.2024.
_SHORT_DATE = re.compile(r"(\d\d?)([./-]) ?(\d\d?)\2 ?(\d\d|\d{4})")
# The basic format of ISO 8601, such as 20240131T140530.
_ISO_BASIC = re.compile(r"(\d{8})T(\d\d)(\d\d)(\d\d)")
_ISO_BASIC_LENGTH = 15


class _Timestamp(NamedTuple):
    """The parts of a timestamp.

    Attributes:
        date: the text that is left without the clock. It is empty for a clock alone.
        seconds: the time since midnight.
        zone: the name of the zone, such as "CET", if there is a name and no offset.
        offset: the seconds ahead of UTC, if they are stated.
    """

    date: str
    seconds: float
    zone: str
    offset: float | None


def _stated_offset(clock: re.Match[str]) -> float | None:
    """Return the seconds by which a clock is ahead of UTC, or None if it does not say."""
    if clock["offset"]:
        digits = clock["offset"].replace(":", "")  # such as +01 or -0330
        sign = digits[0]
        hours = int(sign + digits[1:3])
        minutes = int(sign + (digits[3:] or "0"))
        return 3600.0 * hours + 60 * minutes
    if clock["zone"].upper() in ("Z", "UTC", "GMT"):
        return 0.0
    return None


def _split_timestamp(text: str) -> _Timestamp:
    """Split text into its date and its clock. Text without a clock is a date at midnight."""
    if "T" in text and ":" not in text[:_ISO_BASIC_LENGTH]:
        text = _ISO_BASIC.sub(r"\1 \2:\3:\4", text)
    clock = _CLOCK.search(text)
    if not clock:
        return _Timestamp(text, 0.0, "", None)
    before_clock = text[: clock.start()].removesuffix("T")
    date = (before_clock + text[clock.end() :]).strip(" ,_")

    if clock["fraction"] and not clock["seconds"]:
        # A spreadsheet shows minutes and seconds as 01:02.5.
        hours = 0
        minutes = int(clock["hours"])
        seconds = int(clock["minutes"])
    else:
        hours = int(clock["hours"])
        minutes = int(clock["minutes"])
        seconds = int(clock["seconds"] or 0)
    if clock["am_pm"]:
        hours %= 12
        if clock["am_pm"][0] in "pP":
            hours += 12
    since_midnight = seconds + 3600 * hours + 60 * minutes
    if minutes > 59 or (date and since_midnight > DAY):
        date = text  # The clock is impossible, and the whole text will be refused as a date.

    fraction = float("0." + clock["fraction"][1:]) if clock["fraction"] else 0.0
    offset = _stated_offset(clock)
    zone = clock["zone"] if offset is None else ""
    return _Timestamp(date, since_midnight + fraction, zone, offset)


def _short_date(match: re.Match[str], order: str) -> datetime.date:
    """Return the date whose three numbers stand in this order, such as "DMY"."""
    parts = dict(zip(order, map(int, match.group(1, 3, 4)), strict=True))
    year = parts["Y"]
    if year < FIRST_YEAR_OF_1900S:
        year += 2000
    elif year < 100:
        year += 1900
    return datetime.date(year, parts["M"], parts["D"])


@functools.lru_cache(maxsize=4096)
def _day_number(date: str, order: str) -> int | None:
    """Return a date's ordinal, or None if the text is no date.

    `order` matters only for a date that does not show the order of its parts.
    """
    short = _SHORT_DATE.search(date)
    try:
        # A match right after a digit is only the tail of a date such as 2024-01-31.
        if short and not date[: short.start()][-1:].isdigit():
            return _short_date(short, order).toordinal()
        # The two defaults give different dates if the text leaves out its day or its month.
        first = dateutil.parser.parse(date, default=datetime.datetime(2000, 1, 1))
        second = dateutil.parser.parse(date, default=datetime.datetime(2000, 2, 2))
    except (ValueError, OverflowError):
        return None
    return first.toordinal() if first == second else None


def is_timestamp(cell: Cell) -> bool:
    """Return whether a cell holds a date, a time of day or both."""
    if not isinstance(cell, str) or not re.search(r"\d", cell):
        return False
    date = _split_timestamp(cell).date
    return not date or any(_day_number(date, order) for order in DATE_ORDERS)


def _day_numbers(
    column: LogColumn, first_cells: dict[str, str], date_order: str | None
) -> dict[str, int]:
    """Return the ordinal of each date, in an order of day, month and year that fits them all.

    Where several orders fit, they must agree on the days between the dates. `first_cells` has the
    first cell with each date, for error messages.
    """
    dates = list(first_cells)
    if date_order:
        orders = [date_order]
    elif any("-" in date for date in dates):
        orders = list(DATE_ORDERS)
    else:
        # A year of two digits comes first only in the manner of 24-01-31.
        orders = ["DMY", "MDY"]
    readings = {order: [_day_number(date, order) for date in dates] for order in orders}
    complete = {order: np.array(days) for order, days in readings.items() if None not in days}
    if not complete:
        furthest = max(days.index(None) for days in readings.values())
        raise column.error_at(
            first_cells[dates[furthest]], "which is no date like those before it."
        )

    chosen, *alternatives = complete.values()
    for alternative in alternatives:
        differs = alternative - alternative[0] != chosen - chosen[0]
        if differs.any():
            choices = ", ".join(complete)
            raise column.error_at(
                first_cells[dates[differs.argmax()]],
                f"a date that can be read two ways. Give date_order as one of {choices}.",
            )
    return dict(zip(dates, chosen.tolist(), strict=True))


def _zone_offsets(local_times: Array, timezone: str) -> Array:
    """Return the seconds by which each local time is ahead of UTC.

    A local time is its day's ordinal times `DAY`, plus its seconds since midnight. When the clocks
    go back an hour comes twice, and a time that has already been passed is in the second of them.
    """
    try:
        zone = zoneinfo.ZoneInfo(timezone)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"{timezone!r} is no time zone. Name one as in Europe/Brussels.") from None
    direction = 1 if local_times[0] <= local_times[-1] else -1
    oldest_first = local_times[::direction]
    is_repeated = oldest_first <= np.maximum.accumulate([0, *oldest_first[:-1]])
    offsets = []
    for seconds, fold in zip(oldest_first.tolist(), is_repeated.tolist(), strict=True):
        # The day of `datetime.min` has the ordinal 1.
        moment = datetime.datetime.min + datetime.timedelta(seconds=seconds - DAY)
        offset = zone.utcoffset(moment.replace(fold=fold))
        offsets.append(offset.total_seconds() if offset else 0.0)
    return np.array(offsets)[::direction]


def parse_timestamps(column: LogColumn, date_order: str | None, timezone: str | None) -> Array:
    """Return a column's timestamps as seconds. Only their differences have a meaning."""
    stamps = [_split_timestamp(str(cell)) for cell in column.cells]
    has_offsets = stamps[0].offset is not None
    first_cells: dict[str, str] = {}
    for stamp, cell in zip(stamps, column.cells, strict=True):
        first_cells.setdefault(stamp.date, str(cell))
        has_offset = stamp.offset is not None
        is_in_unknown_zone = stamp.zone != stamps[0].zone and not timezone
        if has_offset != has_offsets or is_in_unknown_zone:
            raise column.error_at(
                cell, "in another time zone. Give timezone, as in Europe/Brussels."
            )

    seconds = np.array([stamp.seconds for stamp in stamps])
    if any(stamp.date for stamp in stamps):
        days = _day_numbers(column, first_cells, date_order)
        midnights = DAY * np.array([days[stamp.date] for stamp in stamps], float)
        if timezone and not has_offsets:
            seconds -= _zone_offsets(midnights + seconds, timezone)
        seconds += midnights - midnights[0]
    elif seconds.max() < DAY:
        # Without dates, a clock that falls by most of a day has passed midnight.
        seconds = np.unwrap(seconds, period=DAY)
    return seconds - [stamp.offset or 0.0 for stamp in stamps]
