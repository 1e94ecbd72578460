"""Reading a log's column of times, whether they are plain numbers or timestamps."""

import zoneinfo
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dpsgym._support import checks
from dpsgym._support.arrays import Array
from dpsgym.logs.log import SECONDS
from dpsgym.logs.reading import headers, timestamps, zones
from dpsgym.logs.reading.dates import DATE_ORDERS, DAY
from dpsgym.logs.reading.numbers import LogColumn, numbers_and_unit, numeral_of
from dpsgym.logs.reading.rows import cell_of
from dpsgym.logs.reading.tables import LogTable

PLANT_UNIT = "plant"  # as a `time_unit`
USUAL_UNITS = "ns", "us", "ms", "s", "min", "h", "d"
SERIAL_DAY_OF_1970 = 25_569  # in a spreadsheet's count of days
# The first times that may be a date as a number: a spreadsheet's, MATLAB's, a Julian day, and a
# count of seconds or less from an epoch.
_DATE_RANGES = (SERIAL_DAY_OF_1970, 73_050), (719_529, 767_011), (2.44e6, 2.49e6), (1e7, np.inf)
_PACKED_LENGTHS = 8, 12, 14  # of 20240131, 202401311405 and 20240131140530
_NO_UNITS = {"", "-", "1"}
# These words of a title say nothing of the unit.
_PLAIN_WORDS = {"t", "time", "times", "elapsed", "run", "rel", "relative", "in", "process", "zeit"}


@dataclass(frozen=True)
class TimeOptions:
    """A user's answers on how to read the times, as in the arguments of `read_log`."""

    date_order: str | None
    time_format: str | None
    time_unit: str | None
    timezone: str | None

    def __post_init__(self) -> None:
        if self.date_order:
            checks.choice("date_order", self.date_order, DATE_ORDERS)
        if self.time_unit:
            checks.choice("time_unit", self.time_unit, [*SECONDS, PLANT_UNIT])
        if self.time_unit and self.time_format:
            raise ValueError("Give time_unit for plain numbers, or time_format, but not both.")

    @property
    def zone(self) -> zoneinfo.ZoneInfo | None:
        """The time zone, if one is named."""
        try:
            return zoneinfo.ZoneInfo(self.timezone) if self.timezone else None
        except (KeyError, ValueError, OSError):
            raise ValueError(
                f"{self.timezone!r} is no time zone. Name one as in Europe/Brussels."
            ) from None


class Moments(NamedTuple):
    """The time of each row, in a `unit` that is empty if it is the plant's.

    If they are dated, only their differences have a meaning.
    """

    times: Array
    unit: str
    is_dated: bool


def _digits_of(raw: object) -> str:
    cell = cell_of(raw)
    return f"{cell:.0f}" if isinstance(cell, float) and cell.is_integer() else str(cell)


def _is_packed(column: LogColumn) -> bool:
    """Return whether the times start as a date that is all digits, such as 20240131140530."""
    digits = _digits_of(column.cells[0])
    return digits.isdigit() and len(digits) in _PACKED_LENGTHS and "1970" <= digits[:4] < "2100"


def are_timestamps(column: LogColumn, options: TimeOptions) -> bool:
    """Return whether the times are dates or clocks, and not plain numbers."""
    if options.time_format or options.time_unit:
        return bool(options.time_format) or ":" in str(cell_of(column.cells[0]))
    if _is_packed(column) or options.date_order:
        return True
    first = cell_of(column.cells[0])
    numeral = numeral_of(first)
    # A date such as 31.01.2024 has only the signs of a number, and 1 Feb 2024 looks like a unit.
    if numeral is None:
        return any(sign.isdigit() for sign in str(first))
    return numeral.digits.count(".") > 1 or any(sign.isdigit() for sign in numeral.unit)


def of_timestamps(table: LogTable, options: TimeOptions) -> Moments:
    """Return the seconds that a column of timestamps stands for."""
    column = table.times
    texts = [_digits_of(raw) for raw in column.cells]
    if options.time_format not in (None, *timestamps.TWO_PART_FORMATS):
        readings = [timestamps.in_format(column, texts, str(options.time_format), table.tags)]
    else:
        if _is_packed(column):
            texts = [f"{text[:8]}T{text[8:]}".removesuffix("T") for text in texts]
        stamps = timestamps.split(texts)
        del texts
        if not stamps.has_dates:
            hint = options.time_format or _format_in_title(table)
            return Moments(timestamps.elapsed(column, stamps, hint, table.tags), "s", True)
        readings = timestamps.in_each_format(column, stamps, options.date_order, table.tags)
    return Moments(zones.agreed_seconds(column, readings, options.zone, table.tags), "s", True)


def _format_in_title(table: LogTable) -> str | None:
    """Return the format that a title such as "time (mm:ss)" states."""
    stated = f"{table.times.title} {table.unit_cell}".casefold()
    if "h:m" in stated:
        return timestamps.HOURS_AND_MINUTES
    return timestamps.MINUTES_AND_SECONDS if "m:s" in stated or "min:s" in stated else None


def of_numbers(table: LogTable, options: TimeOptions, decimal: str) -> Moments:
    """Return the times of a column of plain numbers, with their unit."""
    column = table.times
    times, unit_in_cells = numbers_and_unit(column, decimal, frozenset(), timestamps.NO_TIME)
    if not np.isfinite(times).all():
        raise column.error_at(int(np.isfinite(times).argmin()), timestamps.NO_TIME)
    unit = options.time_unit or _stated_unit(table, unit_in_cells)
    if not unit and any(low <= times.min() < high for low, high in _DATE_RANGES):
        raise column.error_at(
            0,
            'which may be a date as a number. Give time_unit: "s" or "ms" since 1970, "d" for a '
            f"spreadsheet's days, or \"{PLANT_UNIT}\" for the plant's own unit.",
        )
    if column.title == "Time_ms" and not options.time_unit and _is_serial_day(times.min() / 1e6):
        raise column.error_at(
            0, 'which WinCC counts in millionths of a day. Give time="TimeString", or time_unit.'
        )
    is_serial = SECONDS.get(unit) == DAY and times.min() >= SERIAL_DAY_OF_1970
    if is_serial:  # A spreadsheet's dates are local times.
        local = timestamps.LocalTimes.plain(np.round((times - SERIAL_DAY_OF_1970) * DAY, 1))
        return Moments(zones.agreed_seconds(column, [local], options.zone, table.tags), "s", True)
    usual_names = [name for name in USUAL_UNITS if SECONDS[name] == SECONDS.get(unit)]
    return Moments(times, usual_names[0] if usual_names else "", False)


def _is_serial_day(number: float) -> bool:
    low, high = _DATE_RANGES[0]
    return bool(low <= number < high)


def _stated_unit(table: LogTable, unit_in_cells: str) -> str:
    """Return the unit in the cells, under the title or in the title, or else an empty string."""
    name, bracketed = headers.name_and_unit(table.times.title)
    stated = [unit for unit in (unit_in_cells, table.unit_cell, bracketed) if unit not in _NO_UNITS]
    if not stated:
        words = [word for word in headers.words_of(name) if word not in _PLAIN_WORDS]
        # After a slash, an underscore or a comma, a short word is a unit even if it is not known.
        suffix = name.replace("_", "/").replace(", ", "/").rpartition("/")[2]
        is_suffixed = len(suffix) <= min(3, len(name) - 2)
        stated = [word for word in words if word in SECONDS] or (words[-1:] if is_suffixed else [])
    units = [unit.casefold().removeprefix("in ").rstrip(".") for unit in stated]
    if len({SECONDS.get(unit) for unit in units}) > 1 or any(unit not in SECONDS for unit in units):
        raise ValueError(
            f"The unit of its times, {' or '.join(map(repr, stated))}, is not clear. Give "
            f'time_unit, as in "min", or "{PLANT_UNIT}" for the plant\'s own unit. For clocks, '
            'give time_format, as in "%H%M%S".'
        )
    return units[0] if units else ""
