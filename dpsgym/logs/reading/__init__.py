"""Reading a log from a file, as historians and people save them.

Nothing is guessed. Where a file can be read in two ways that disagree, the error asks which is
meant. Read the parts in this order:

- `rows.py`: from a file to rows of cells.
- `tables.py`: finding the header, and picking out the wanted cells.
- `numbers.py`: the numbers of a column, and `quality.py`: which of them are bad.
- `times.py`: a column of times, with `timestamps.py`, `dates.py` and `zones.py` for dated ones.
- `series.py`: putting rows in order, and joining the tags of a long file.
"""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np

from dpsgym._support import checks, status
from dpsgym.logs.log import Key, Log, key_name
from dpsgym.logs.reading import numbers, series, times
from dpsgym.logs.reading.tables import ColumnName, TableRequest, read_table


@status.waiting_for("reading the log", once=False)
def read_log(
    path: str | Path,
    columns: Mapping[Key, ColumnName] | Mapping[str, str] | Mapping[str, ColumnName],
    *,
    time: ColumnName | Sequence[ColumnName] | None = None,
    held: Collection[Key] = (),
    missing: Collection[float | str] = (),
    decimal: str | None = None,
    date_order: str | None = None,
    time_format: str | None = None,
    time_unit: str | None = None,
    timezone: str | None = None,
    sheet: str | None = None,
    value: ColumnName | None = None,
) -> Log:
    """Read a CSV file or a spreadsheet, of at most 2,000,000 rows and 256 MiB.

    Args:
        columns: for each key of the `Log`, the title of its column or its index from 0. In a file
            that has a row for each tag and reading, it is the tag.
        time: the column of the times, or those of a date and a clock. By default it is the one
            whose title has the word "time" or "date".
        held: as for `Log`.
        missing: numbers and words that stand for no reading, such as -9999.
        decimal: "." or ",", if the numbers do not show it.
        date_order: "DMY", "MDY" or "YMD", if the dates do not show it.
        time_format: the times' format in the codes of `strptime`, such as "%M:%S".
        time_unit: the unit of times that are plain numbers, such as "ms", "min" or "d". "plant"
            says that they are in the plant's own unit.
        timezone: such as "Europe/Brussels", for local times across a change of the clocks.
        sheet: its name, if several have these columns.
        value: the column of the readings in a file with a row for each tag, if several could be.
    """
    if not isinstance(columns, Mapping) or not columns:
        raise ValueError('columns must give a title for each name, as in {"T_in": "inlet"}.')
    if decimal:
        decimal = checks.choice("decimal", decimal, numbers.DECIMAL_MARKS)
    time_options = times.TimeOptions(date_order, time_format, time_unit, timezone)
    no_readings = numbers.NoReadings.of(missing)
    path = Path(path)
    if not path.is_file():
        raise ValueError(f"There is no file {path}.")
    time_names = [time] if isinstance(time, str | int) else list(time or ())
    request = TableRequest(time_names, list(dict.fromkeys(columns.values())), value, sheet)

    try:
        table = read_table(path, request)
        has_timestamps = times.are_timestamps(table.times, time_options)
        if not decimal:
            numeric_columns = table.values if has_timestamps else [table.times, *table.values]
            decimal = numbers.decimal_mark(numeric_columns, table.has_semicolons)
        values = [numbers.parse_numbers(column, decimal, no_readings) for column in table.values]
        if has_timestamps:
            moments = times.of_timestamps(table, time_options)
        else:
            moments = times.of_numbers(table, time_options, decimal)
        row_times, rows = series.chronological(table, moments.times, np.transpose(values))
        if moments.is_dated:
            row_times = row_times - row_times[0]
        by_key = {
            key_name(key): rows[:, request.values.index(name)] for key, name in columns.items()
        }
        return Log(row_times, by_key, held=held, time_unit=moments.unit, name=path.name)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
