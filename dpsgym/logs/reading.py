"""Reading a log from a file, as historians and people save them."""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np

from dpsgym._support import checks
from dpsgym._support.arrays import Array, Integers
from dpsgym.logs import numbers, timestamps
from dpsgym.logs.log import MOST_ROWS, SECONDS, Key, Log, key_name, too_long
from dpsgym.logs.numbers import Column
from dpsgym.logs.tables import Table, cell_of, find_table, name_and_unit


def _columns(
    table: Table, time_places: Sequence[int], places: Sequence[int]
) -> tuple[list[Column], str]:
    """The times and then the rest, from the rows that have a number; and the unit of the times."""
    header = table.header
    rows = list[int]()
    kept = list[list[str | float]]()
    unit = name_and_unit(header[time_places[0]])[1]
    last = 0
    for number, row in table.rows:
        if number > last + 1 > 1 and any(str(cell).count("\n") > 2 for cell in row):
            raise ValueError(f"A quote in row {last + 1} is not closed there. Remove it.")
        last = number
        cells = [cell_of(row[k]) if k < len(row) else "" for k in (*time_places, *places)]
        time = cells[: len(time_places)]
        values = cells[len(time_places) :]
        if any(map(numbers.is_number, values)):
            if any(map(cell_of, row[len(header) :])):
                raise ValueError(
                    f"Row {number} has {len(row)} cells, and the header {len(header)}. If its "
                    "numbers have commas, save the file with another separator."
                )
            rows.append(number)
            kept.append([" ".join(map(str, time)) if time[1:] else time[0], *values])
        elif not rows and str(time[0]).strip("([])") in SECONDS:  # a row of units
            unit = str(time[0]).strip("([])")
        if len(rows) > MOST_ROWS:
            raise too_long()
    if not rows:
        raise ValueError("No row under its header has a number in these columns.")
    titles = [header[k] for k in (time_places[0], *places)]
    columns = [
        Column(t, cells, rows) for t, cells in zip(titles, zip(*kept, strict=True), strict=True)
    ]
    return columns, unit if unit in SECONDS else ""


def _time_places(table: Table) -> list[int]:
    """Of the one title that names a time, or of a date and a clock."""
    names = {k: name_and_unit(title)[0].casefold() for k, title in enumerate(table.header)}
    places = [
        k
        for k, name in names.items()
        if re.search(r"^t$|time|date", name) and k not in table.places
    ]
    if len(places) != 1 and [names[k] for k in places] != ["date", "time"]:
        raise ValueError(f"Give time, the title of its times: {', '.join(table.header[:40])}.")
    return places


def _in_order(column: Column, times: Array, values: Array) -> Integers:
    """The rows from the oldest on, less those that repeat the one before."""
    if np.isnan(times).any():
        cell = column.cells[int(np.isnan(times).argmax())]
        raise column.fault(cell, "which is no time. Remove the row, or name the column of times.")
    gaps = np.diff(times)
    way = -1 if (gaps < 0).sum() > (gaps > 0).sum() else 1
    is_same = np.isclose(values[1:], values[:-1], 0, 0, equal_nan=True).all(axis=1) & (gaps == 0)
    if (wrong := np.flatnonzero((way * gaps <= 0) & ~is_same)).size:
        row = column.rows[wrong[0] + 1]
        cell = column.cells[wrong[0] + 1]
        cause = "is out of order. Sort the rows, or if the clocks were changed, give timezone."
        if gaps[wrong[0]] == 0:
            cause = "is that of the row before, with other values. Save the times with more digits."
        raise ValueError(f"Row {row} has the time {cell!r}, which {cause}")
    return np.flatnonzero(np.append(True, ~is_same))[::way]


def read_log(
    path: str | Path,
    columns: Mapping[Key, str] | Mapping[str, str],
    *,
    time: str | Sequence[str] | None = None,
    held: Collection[Key] = (),
    missing: Collection[float] = (),
    decimal: str | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    sheet: str | None = None,
) -> Log:
    """Read a CSV file or a spreadsheet, of at most 2,000,000 rows and 256 MiB.

    Args:
        columns: for each key of the `Log`, the title of its column.
        time: the title of the times, or those of a date and a clock. By default it goes by
            the words "time" and "date".
        held: as for `Log`.
        missing: numbers that stand for no reading, such as -9999.
        decimal: "." or ",", if the numbers do not show it.
        date_order: "DMY", "MDY" or "YMD", if the dates do not show it.
        timezone: such as "Europe/Brussels", for local times across a change of the clocks.
        sheet: its name, if several have these columns.
    """
    if not isinstance(columns, Mapping) or not columns:
        raise ValueError('columns must give a title for each name, as in {"T_in": "inlet"}.')
    decimal = decimal and checks.choice("decimal", decimal, [".", ","])
    date_order = date_order and checks.choice("date_order", date_order, timestamps.ORDERS)
    if not (path := Path(path)).is_file():
        raise ValueError(f"There is no file {path}.")
    titles = [time] if isinstance(time, str) else [*(time or ())]
    try:
        table = find_table(path, [*titles, *map(str, columns.values())], sheet)
        places = table.places[len(titles) :]
        (clock, *found), unit = _columns(
            table, table.places[: len(titles)] or _time_places(table), places
        )
        is_dated = not numbers.is_number(clock.cells[0]) or str(clock.cells[0]).count(".") > 1
        is_dated = is_dated and timestamps.is_timestamp(clock.cells[0])
        mark = decimal or numbers.decimal_mark(found if is_dated else [clock, *found])
        values = np.transpose([numbers.numbers(column, mark) for column in found])
        values[np.isin(values, [*missing])] = np.nan
        if is_dated:
            times = timestamps.seconds(clock, date_order, timezone)
            unit = "s"
        else:
            times = numbers.numbers(clock, mark)
        order = _in_order(clock, times, values)
        named = dict(zip(map(key_name, columns), values[order].T, strict=True))
        times = times[order] - is_dated * times[order[0]]
        return Log(times, named, held=held, time_unit=unit, name=path.name)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
