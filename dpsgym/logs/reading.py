"""Reading a log from a file, as historians and people save them."""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np

from dpsgym._support import checks
from dpsgym._support.arrays import Array, Integers
from dpsgym.logs import numbers, timestamps
from dpsgym.logs.log import MOST_ROWS, SECONDS, Key, Log, key_name, too_many_rows
from dpsgym.logs.numbers import Cell, LogColumn
from dpsgym.logs.tables import (
    MOST_TITLES_SHOWN,
    LogTable,
    bare_name,
    cell_of,
    find_table,
    name_and_unit,
)

_TIME_TITLE = re.compile(r"^t$|time|date")
# A cell with more line breaks than this has swallowed the rows after an open quote.
MOST_LINE_BREAKS = 2


def _guess_time_indices(table: LogTable) -> list[int]:
    """Return the index of the one title that names a time, or those of "date" and "time"."""
    indices = [
        index
        for index, title in enumerate(table.header)
        if _TIME_TITLE.search(bare_name(title)) and index not in table.indices
    ]
    names = [bare_name(table.header[index]) for index in indices]
    if len(names) != 1 and names != ["date", "time"]:
        titles = ", ".join(table.header[:MOST_TITLES_SHOWN])
        raise ValueError(f"Give time, the title of its times: {titles}.")
    return indices


def _cells_at(row: Sequence[object], indices: Sequence[int]) -> list[Cell]:
    """Return some cells of a row. Those beyond its end are empty."""
    return [cell_of(row[index]) if index < len(row) else "" for index in indices]


def _read_columns(
    table: LogTable, time_indices: Sequence[int], value_indices: Sequence[int]
) -> tuple[LogColumn, list[LogColumn], str]:
    """Return the column of times, the columns of values, and the unit of time if one is stated.

    Only rows with a number among their values are kept. A date and a clock are joined in one cell.
    """
    header = table.header
    _, unit = name_and_unit(header[time_indices[0]])
    row_numbers: list[int] = []
    rows: list[list[Cell]] = []
    previous_number = 0
    for number, row in table.rows:
        spans_lines = previous_number > 0 and number > previous_number + 1
        if spans_lines and any(str(cell).count("\n") > MOST_LINE_BREAKS for cell in row):
            raise ValueError(
                f"A quote in row {previous_number + 1} is not closed there. Remove it."
            )
        previous_number = number

        time_cells = _cells_at(row, time_indices)
        value_cells = _cells_at(row, value_indices)
        if any(map(numbers.is_number, value_cells)):
            if any(map(cell_of, row[len(header) :])):
                raise ValueError(
                    f"Row {number} has {len(row)} cells, and the header {len(header)}. If its "
                    "numbers have commas, save the file with another separator."
                )
            time = time_cells[0] if len(time_cells) == 1 else " ".join(map(str, time_cells))
            row_numbers.append(number)
            rows.append([time, *value_cells])
            if len(rows) > MOST_ROWS:
                raise too_many_rows()
        elif not rows:
            # A row of units may stand between the header and the numbers.
            stated_unit = str(time_cells[0]).strip("([])")
            if stated_unit in SECONDS:
                unit = stated_unit
    if not rows:
        raise ValueError("No row under its header has a number in these columns.")

    titles = [header[index] for index in (time_indices[0], *value_indices)]
    cells_by_column = zip(*rows, strict=True)
    time_column, *value_columns = [
        LogColumn(title, cells, row_numbers)
        for title, cells in zip(titles, cells_by_column, strict=True)
    ]
    return time_column, value_columns, unit if unit in SECONDS else ""


def _has_timestamps(time_column: LogColumn) -> bool:
    """Return whether the times are dates or clocks, and not plain numbers."""
    first = time_column.cells[0]
    # A date such as 31.01.2024 has only the characters of a number, but two points.
    is_plain_number = numbers.is_number(first) and str(first).count(".") <= 1
    return not is_plain_number and timestamps.is_timestamp(first)


def _chronological_rows(time_column: LogColumn, times: Array, values: Array) -> Integers:
    """Return the indices of the rows from the oldest on, less those that repeat the one before.

    The file may run forward or backward in time. `values` has the shape (rows, columns).
    """
    if np.isnan(times).any():
        cell = time_column.cells[int(np.isnan(times).argmax())]
        raise time_column.error_at(
            cell, "which is no time. Remove the row, or name the column of times."
        )
    gaps = np.diff(times)
    direction = -1 if (gaps < 0).sum() > (gaps > 0).sum() else 1
    is_equal = np.isclose(values[1:], values[:-1], rtol=0, atol=0, equal_nan=True)
    is_repeat = is_equal.all(axis=1) & (gaps == 0)

    is_misplaced = (direction * gaps <= 0) & ~is_repeat
    if is_misplaced.any():
        first = int(is_misplaced.argmax())
        if gaps[first] == 0:
            cause = "is that of the row before, with other values. Save the times with more digits."
        else:
            cause = "is out of order. Sort the rows, or if the clocks were changed, give timezone."
        row = time_column.rows[first + 1]
        cell = time_column.cells[first + 1]
        raise ValueError(f"Row {row} has the time {cell!r}, which {cause}")
    return np.flatnonzero(np.append(True, ~is_repeat))[::direction]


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
    if decimal:
        decimal = checks.choice("decimal", decimal, numbers.DECIMAL_MARKS)
    if date_order:
        date_order = checks.choice("date_order", date_order, timestamps.DATE_ORDERS)
    path = Path(path)
    if not path.is_file():
        raise ValueError(f"There is no file {path}.")
    time_titles = [time] if isinstance(time, str) else list(time or ())

    try:
        table = find_table(path, [*time_titles, *map(str, columns.values())], sheet)
        time_indices = table.indices[: len(time_titles)] or _guess_time_indices(table)
        value_indices = table.indices[len(time_titles) :]
        time_column, value_columns, unit = _read_columns(table, time_indices, value_indices)

        is_dated = _has_timestamps(time_column)
        if not decimal:
            numeric_columns = value_columns if is_dated else [time_column, *value_columns]
            decimal = numbers.decimal_mark(numeric_columns)
        values = np.transpose([numbers.parse_numbers(column, decimal) for column in value_columns])
        values[np.isin(values, list(missing))] = np.nan
        if is_dated:
            times = timestamps.parse_timestamps(time_column, date_order, timezone)
            unit = "s"
        else:
            times = numbers.parse_numbers(time_column, decimal)

        order = _chronological_rows(time_column, times, values)
        times = times[order]
        if is_dated:
            times = times - times[0]
        values_by_name = dict(zip(map(key_name, columns), values[order].T, strict=True))
        return Log(times, values_by_name, held=held, time_unit=unit, name=path.name)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
