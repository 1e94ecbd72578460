"""A log's timestamps, as seconds."""

import contextlib
import datetime
import functools
import re
import zoneinfo
from typing import NamedTuple

import dateutil.parser
import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.logs.numbers import Column

ORDERS = "DMY", "MDY", "YMD"
DAY = 86_400
_CLOCK = re.compile(
    r"(?:^|(?<=[ T_]))(?P<hours>\d+):(?P<minutes>\d\d)(?::(?P<seconds>\d\d))?(?P<part>[.,]\d+)?"
    r" ?(?P<half>[ap]\.?m\.?)? ?(?P<zone>[a-z]*) ?(?P<offset>[+-]\d\d(?::?\d\d)?)?(?= |$)",
    re.IGNORECASE,
)
_SHORT_DATE = re.compile(r"(\d\d?)([./-]) ?(\d\d?)\2 ?(\d\d|\d{4})")
_BASIC = re.compile(r"(\d{8})T(\d\d)(\d\d)(\d\d)")


class _Stamp(NamedTuple):
    date: str
    seconds: float  # from its midnight
    zone: str
    offset: float | None


def _stamp(text: str) -> _Stamp:
    text = _BASIC.sub(r"\1 \2:\3:\4", text) if "T" in text and ":" not in text[:15] else text
    if not (clock := _CLOCK.search(text)):
        return _Stamp(text, 0.0, "", None)
    date = f"{text[: clock.start()].removesuffix('T')}{text[clock.end() :]}".strip(" ,_")
    hours, minutes, seconds = (int(clock[unit] or 0) for unit in ("hours", "minutes", "seconds"))
    if clock["part"] and not clock["seconds"]:  # as a spreadsheet shows 01:02.5
        hours, minutes, seconds = 0, hours, minutes
    if clock["half"]:
        hours = hours % 12 + 12 * (clock["half"][0] in "pP")
    seconds += 3600 * hours + 60 * minutes
    offset = 0.0 if clock["zone"].upper() in ("Z", "UTC", "GMT") else None
    if given := (clock["offset"] or "").replace(":", ""):
        offset = 3600.0 * int(given[:3]) + 60 * int(given[0] + (given[3:] or "0"))
    if minutes > 59 or (date and seconds > DAY):
        date = text  # which is then found to be no date
    part = float("0." + clock["part"][1:]) if clock["part"] else 0.0
    return _Stamp(date, seconds + part, clock["zone"] if offset is None else "", offset)


@functools.lru_cache(maxsize=4096)
def _day(date: str, order: str) -> int | None:
    """Its ordinal, if it is a date. The `order` is for one that is all short numbers."""
    with contextlib.suppress(ValueError, OverflowError):
        if not (short := _SHORT_DATE.search(date)) or date[: short.start()][-1:].isdigit():
            # Two defaults show whether it left out its day or its month.
            days = {
                dateutil.parser.parse(date, default=datetime.datetime(2000, k, k)) for k in (1, 2)
            }
            return days.pop().toordinal() if len(days) == 1 else None
        parts = dict(zip(order, map(int, short.group(1, 3, 4)), strict=True))
        if parts["Y"] < 100:
            parts["Y"] += 2000 if parts["Y"] < 69 else 1900
        return datetime.date(parts["Y"], parts["M"], parts["D"]).toordinal()
    return None


def is_timestamp(cell: str | float) -> bool:
    if not isinstance(cell, str) or not re.search(r"\d", cell):
        return False
    date = _stamp(cell).date
    return not date or any(_day(date, order) for order in ORDERS)


def _days(column: Column, dates: dict[str, str], given: str | None) -> dict[str, int]:
    """`dates` has the first cell with each."""
    # A year of two digits comes first only in the manner of 24-01-31.
    usual = ORDERS if any("-" in date for date in dates) else ORDERS[:2]
    readings = {order: [_day(d, order) for d in dates] for order in ([given] if given else usual)}
    whole = {order: np.array(days) for order, days in readings.items() if None not in days}
    if not whole:
        furthest = max(days.index(None) for days in readings.values())
        raise column.fault([*dates.values()][furthest], "which is no date like those before it.")
    first, *others = (days - days[0] for days in whole.values())
    if differing := [int((days != first).argmax()) for days in others if (days != first).any()]:
        raise column.fault(
            [*dates.values()][differing[0]],
            f"a date that can be read two ways. Give date_order as one of {', '.join(whole)}.",
        )
    return dict(zip(dates, next(iter(whole.values())).tolist(), strict=True))


def _offsets(local: Array, timezone: str) -> Array:
    """From UTC, of times from the first ordinal day. An hour that comes again is its second one."""
    try:
        zone = zoneinfo.ZoneInfo(timezone)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"{timezone!r} is no time zone. Name one as in Europe/Brussels.") from None
    order = slice(None, None, 1 if local[0] <= local[-1] else -1)
    has_come = local[order] <= np.maximum.accumulate([0, *local[order][:-1]])
    offsets = []
    for seconds, fold in zip(local[order].tolist(), has_come.tolist(), strict=True):
        moment = datetime.datetime.min + datetime.timedelta(seconds=seconds - DAY)
        offsets.append(zone.utcoffset(moment.replace(fold=fold)) or datetime.timedelta())
    return np.array([offset.total_seconds() for offset in offsets])[order]


def seconds(column: Column, date_order: str | None, timezone: str | None) -> Array:
    """From some origin."""
    stamps = [_stamp(str(cell)) for cell in column.cells]
    clocks = np.array([stamp.seconds for stamp in stamps])
    dates = dict[str, str]()
    for stamp, cell in zip(stamps, column.cells, strict=True):
        dates.setdefault(stamp.date, str(cell))
        if (stamp.offset is None) != (stamps[0].offset is None) or (
            stamp.zone != stamps[0].zone and not timezone
        ):
            raise column.fault(cell, "in another time zone. Give timezone, as in Europe/Brussels.")
    if [*dates] == [""]:  # a clock that falls by most of a day has passed midnight
        clocks = np.unwrap(clocks, period=DAY) if clocks.max() < DAY else clocks
    else:
        days = _days(column, dates, date_order)
        midnights = DAY * np.array([days[stamp.date] for stamp in stamps], float)
        if timezone and stamps[0].offset is None:
            clocks -= _offsets(midnights + clocks, timezone)
        clocks += midnights - midnights[0]
    return clocks - [stamp.offset or 0.0 for stamp in stamps]
