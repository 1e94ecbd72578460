"""Finding a log's table in a file, and picking out the cells that are wanted of it.

A table is **wide** if it has a column for each quantity. A historian may export a **long** one,
which has a row for each reading, with the quantity's tag in one column and its value in another.
A **paired** table has a column of times before each column of values.
"""

import array
import collections
import contextlib
import itertools
import operator
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dpsgym._support import checks
from dpsgym._support.arrays import Integers
from dpsgym.logs import log
from dpsgym.logs.reading import headers, quality
from dpsgym.logs.reading.headers import ColumnName, Header
from dpsgym.logs.reading.numbers import LogColumn, is_number
from dpsgym.logs.reading.rows import MOST_TITLE_ROWS, RowSource, cell_of, row_sources

MOST_LINE_BREAKS = 2  # A cell with more has swallowed the rows after an open quote.
_VALUE_TITLES = {"value", "_value", "val", "state", "reading", "pv", "wert"}


class TableRequest(NamedTuple):
    """What a user has asked of a file, as in the arguments of `read_log`."""

    times: list[ColumnName]
    values: list[ColumnName]
    value_column: ColumnName | None
    sheet: str | None


class LogTable(NamedTuple):
    """The wanted cells of a file.

    Attributes:
        times: the column of times. A date and a clock are joined in one cell.
        values: a column for each quantity, or in a long table the one column of them all.
        unit_cell: what stands between the times' title and their first value, such as "min".
        tags: in a long table, which quantity each row is of. The rows of a quantity stand
            together, in the file's order. In a wide table all are 0.
        has_semicolons: whether those part its cells, as they do where decimals have commas.
    """

    times: LogColumn
    values: list[LogColumn]
    unit_cell: str
    tags: Integers
    has_semicolons: bool


def read_table(path: Path, request: TableRequest) -> LogTable:
    """Return the cells that a request asks for.

    A text file is read with the first separator that gives a header. A spreadsheet must have just
    one sheet with such a header, unless the request names one.
    """
    sources = row_sources(path, request.sheet)
    candidates = [headers.first_rows(source) for source in sources]
    for asked in _readings_of(request):
        found = []
        for source, rows in zip(sources, candidates, strict=True):
            if header := _wide_header(rows, asked):
                found.append((source, header))
        if len(found) > 1 and sources[0].is_sheet:
            names = ", ".join(source.name for source, _ in found)
            raise ValueError(f"Several sheets have these columns. Give sheet: {names}.")
        if found:
            source, header = found[0]
            read = _paired_table if _is_paired(header) else _wide_table
            return read(source, header, asked)
    for source, rows in zip(sources, candidates, strict=True):
        if table := _long_table(source, rows, request):
            return table
    raise _missing_column(request, sources, candidates)


def _readings_of(request: TableRequest) -> Iterator[TableRequest]:
    """Yield the request, and then with its digits as indices, which is all that a command has."""
    yield request

    def as_indices(names: list[ColumnName]) -> list[ColumnName]:
        return [int(name) if str(name).isdecimal() else name for name in names]

    yield request._replace(times=as_indices(request.times), values=as_indices(request.values))


def _wide_header(candidates: Sequence[Header], request: TableRequest) -> Header | None:
    names = [*request.times, *request.values]
    indices = [name for name in names if isinstance(name, int)]
    if len(indices) < len(names):
        header = headers.header_with(candidates, names)
        if header is None or request.times or any(map(headers.names_time, header.titles)):
            return header
        # In a long table, the first row of a lone tag has that name too, but beside its numbers.
        return None if any(map(headers.is_data, header.titles)) else header
    if not request.times:
        raise ValueError("With columns by their index, give time as an index too, as in time=0.")
    return headers.header_above_numbers(candidates, indices)


def _missing_column(
    request: TableRequest, sources: Sequence[RowSource], candidates: Sequence[Sequence[Header]]
) -> ValueError:
    """Return an error that names a column which the likeliest header lacks."""
    names = [*request.times, *request.values]

    def likelihood(pair: tuple[RowSource, Header]) -> tuple[int, int]:
        source, (_, titles) = pair
        matched = sum(bool(headers.matching_columns(titles, name)) for name in names)
        # Spaces split any sentence into many words, so their count is no sign of a header.
        return matched, 0 if source.name == " " else sum(title[:1].isalpha() for title in titles)

    pairs = [
        (source, row) for source, rows in zip(sources, candidates, strict=True) for row in rows
    ]
    _, nearest = max(pairs, key=likelihood, default=(None, Header(0, [])))
    if nearest.titles and not any(title[:1].isalpha() for title in nearest.titles):
        return ValueError(
            "It has no header, or too few columns. Give each column and time by its index from 0."
        )
    try:
        for name in names:
            nearest.column(name)
    except ValueError as error:
        return error
    return ValueError("No row has all of these columns, with numbers under it.")


def _body(source: RowSource, header: Header) -> Iterator[tuple[int, Sequence[object]]]:
    """Yield the rows under a header that have a cell for each title, and refuse misshapen data.

    A row that is a cell short or long could have its values under the wrong titles.
    """
    width = len(header.titles)
    while width and not header.titles[width - 1]:
        width -= 1
    rows = itertools.dropwhile(lambda row: row[0] <= header.row, source.rows())
    first_rows = list(itertools.islice(rows, MOST_TITLE_ROWS))
    lengths = collections.Counter(len(row) for _, row in first_rows if len(row) > 1)
    usual_length = max(lengths, key=lengths.__getitem__, default=width)

    previous_number = header.row
    for number, row in itertools.chain(first_rows, rows):
        spans_lines = number > previous_number + 1
        if spans_lines and any(str(cell).count("\n") > MOST_LINE_BREAKS for cell in row):
            raise ValueError(
                f"A quote in row {previous_number + 1} is not closed there. Remove it."
            )
        previous_number = number
        if len(row) == width or source.is_sheet:
            yield number, row
            continue
        if len(row) == width - 1 and header.titles[width - 1].casefold() == "comment":
            yield number, [*row, ""]  # LabVIEW leaves out a comment that is empty.
            continue
        # A separator may end each row, as long as it ends the others too.
        may_be_padded = len(row) in (usual_length, len(header.titles))
        if len(row) > width and may_be_padded and not any(map(cell_of, row[width:])):
            yield number, row
        elif _holds_data(row):
            advice = "Mend the row, or remove it."
            if len(row) > width and source.name == ",":
                advice = "If its numbers have commas, save the file with another separator."
            elif source.name == " ":
                advice = (
                    "Spaces cannot show which cell is which, so save it with another separator."
                )
            raise ValueError(f"Row {number} has {len(row)} cells, and the header {width}. {advice}")


def _holds_data(row: Sequence[object]) -> bool:
    """Return whether a row is of the table, and no note or comment."""
    cells = [str(cell_of(value)) for value in row]
    is_comment = bool(cells) and cells[0].startswith("#")
    return not is_comment and sum(map(headers.is_data, cells)) >= 2


def _joined_times(cells: Sequence[Sequence[object]]) -> Sequence[object]:
    """Return one column of times, given that or a column of dates and one of clocks."""
    if len(cells) == 1:
        return cells[0]
    return [" ".join(map(str, map(cell_of, parts))) for parts in zip(*cells, strict=True)]


def _wide_table(source: RowSource, header: Header, request: TableRequest) -> LogTable:
    value_indices = [header.column(name) for name in request.values]
    time_indices = header.time_indices(request.times, value_indices)
    quality_indices = [quality.index_beside(header.titles, index) for index in value_indices]
    other_indices = {index for index in quality_indices if index is not None} - {*value_indices}
    indices = [*time_indices, *other_indices, *value_indices]
    pick = operator.itemgetter(*indices)
    time_count = len(time_indices)

    row_numbers = array.array("l")
    cells: list[object] = []  # row after row
    unit_cell = ""
    for number, row in _body(source, header):
        picked = pick(row)
        # This quick test passes nearly every row of data, and the slow one judges the rest.
        if str(picked[0])[:1].isdigit() and picked[-1] != "":
            is_data = True
        else:
            is_data = _has_readings(picked[0], picked[-len(value_indices) :])
        if is_data:
            row_numbers.append(number)
            cells.extend(picked)
        elif not row_numbers and not unit_cell:
            unit_cell = str(cell_of(picked[0])).strip("([])")
        else:
            _refuse_other_header(Header(number, headers.titles_of(row, source)), header, indices)
    _check_row_count(len(row_numbers))

    by_column = [cells[place :: len(indices)] for place in range(len(indices))]
    del cells
    times = LogColumn(header.titles[indices[0]], _joined_times(by_column[:time_count]), row_numbers)
    columns = {
        index: LogColumn(header.titles[index], column, row_numbers)
        for index, column in zip(indices, by_column, strict=True)
    }
    values = [
        quality.without_bad_readings(columns[index], columns[beside])
        if beside is not None and beside in other_indices
        else columns[index]
        for index, beside in zip(value_indices, quality_indices, strict=True)
    ]
    unit_cell = unit_cell or _unit_above(source, header, indices[0])
    return LogTable(times, values, unit_cell, np.zeros(len(row_numbers), int), source.name == ";")


def _unit_above(source: RowSource, header: Header, time_index: int) -> str:
    """Return the unit of time that stands just above the times' title, if one does."""
    for row, cells in headers.first_rows(source):
        if row == header.row - 1 and len(cells) == len(header.titles):
            unit = cells[time_index].strip("([])")
            return unit if unit in log.SECONDS else ""
    return ""


def _is_paired(header: Header) -> bool:
    """Return whether every other column, and no more, is one of times."""
    names_time = [headers.names_time(title) for title in header.titles if title]
    titles_times = [names_time[k] == (k % 2 == 0) for k in range(len(names_time))]
    # In "time, inlet, residence time, outlet" the third is no column of times.
    names = [headers.bare_name(title) for title in header.titles]
    pairs = list(zip(names[::2], names[1::2], strict=False))
    is_alike = len({time for time, _ in pairs}) == 1 or all(
        time[:1] == value[:1] for time, value in pairs
    )
    return len(names_time) >= 4 and all(titles_times) and is_alike


def _paired_table(source: RowSource, header: Header, request: TableRequest) -> LogTable:
    """Return each quantity's readings at its own times, as a long table has them."""
    value_indices = [header.column(name) for name in request.values]
    by_quantity: list[list[tuple[int, object, object]]] = [[] for _ in value_indices]
    for number, row in _body(source, header):
        for readings, index in zip(by_quantity, value_indices, strict=True):
            if _has_readings(row[index - 1], [row[index]]):
                readings.append((number, row[index - 1], row[index]))
    counts = [len(readings) for readings in by_quantity]
    _check_row_count(min(counts) and sum(counts))
    row_numbers, time_cells, value_cells = zip(*itertools.chain(*by_quantity), strict=True)
    titles = " or ".join(header.titles[index] for index in value_indices)
    return LogTable(
        times=LogColumn(header.titles[value_indices[0] - 1], time_cells, row_numbers),
        values=[LogColumn(titles, value_cells, row_numbers)],
        unit_cell="",
        tags=np.repeat(range(len(counts)), counts),
        has_semicolons=source.name == ";",
    )


def _has_readings(time: object, values: Sequence[object]) -> bool:
    """Return whether a row has a number among its values, or has a time and any value at all."""
    time_text = str(cell_of(time))
    if time_text.startswith("#"):
        return False
    has_time = any(sign.isdigit() for sign in time_text)
    return any(map(is_number, values)) or (has_time and any(cell_of(one) != "" for one in values))


def _refuse_other_header(row: Header, header: Header, indices: Sequence[int]) -> None:
    """Refuse a row that repeats the header's titles, but in other places or with other units."""
    for index in indices:
        title = header.titles[index]
        name, unit = headers.name_and_unit(title)
        name_now, unit_now = headers.name_and_unit(row.titles[index])
        if name_now == name and unit_now != unit:
            raise ValueError(f"Row {row.row} changes the unit of {title!r}. Use one unit.")
        if title in row.titles and row.titles[index : index + 1] != [title]:
            raise ValueError(
                f"Row {row.row} is a second header, with {title!r} in another column. Put each "
                "table in a file of its own."
            )


def _check_row_count(count: int) -> None:
    if not count:
        raise ValueError("No row under its header has a number in these columns.")
    if count > log.MOST_ROWS:
        raise log.too_many_rows()


def _long_header(candidates: Sequence[Header], request: TableRequest) -> Header | None:
    """Return the first row of three titles or more that has the column of times."""
    for header in candidates:
        if len(header.titles) >= 3 and not any(map(headers.is_data, header.titles)):
            with contextlib.suppress(ValueError):
                header.time_indices(request.times)
                return header
    return None


def _tag_index(source: RowSource, header: Header, tags: Sequence[str]) -> int | None:
    """Return the first column that holds any of the tags."""
    for number, row in source.rows():
        if number > header.row:
            for index, value in enumerate(row):
                if isinstance(value, str) and value.strip() in tags:
                    return index
    return None


def _value_index(header: Header, request: TableRequest, taken: Sequence[int]) -> int:
    if request.value_column is not None:
        return header.column(request.value_column)
    others = [k for k, title in enumerate(header.titles) if title and k not in taken]
    named = [index for index in others if headers.bare_name(header.titles[index]) in _VALUE_TITLES]
    if len(named or others) != 1:
        titles = ", ".join(header.titles[index] for index in others)
        raise ValueError(
            f"It has a row for each tag. Give value, the column of readings: {titles}."
        )
    return (named or others)[0]


def _long_table(
    source: RowSource, candidates: Sequence[Header], request: TableRequest
) -> LogTable | None:
    """Return the rows of the wanted tags, or None if no column has any of them."""
    tags = [str(name) for name in request.values]
    header = _long_header(candidates, request)
    if header is None:
        if not request.times and any(set(tags) & set(row.titles) for row in candidates[1:]):
            titles = ", ".join(candidates[0].titles[: headers.MOST_TITLES_SHOWN])
            raise ValueError(
                f"It has a row for each tag. Give time, the column of times: {titles}."
            )
        return None
    is_wide = any(headers.matching_columns(header.titles, tag) for tag in tags)
    tag_index = None if is_wide else _tag_index(source, header, tags)
    if tag_index is None:
        return None
    time_indices = header.time_indices(request.times)
    value_index = _value_index(header, request, [tag_index, *time_indices])
    taken = [tag_index, value_index, *time_indices]
    quality_indices = [
        k
        for k, title in enumerate(header.titles)
        if quality.names_quality(title) and k not in taken
    ]

    by_tag: dict[str, list[tuple[object, ...]]] = {tag: [] for tag in tags}
    pick = operator.itemgetter(value_index, *time_indices, *quality_indices)
    other_tags = set()
    for number, row in _body(source, header):
        tag = str(row[tag_index]).strip()
        if tag not in by_tag:
            other_tags.add(tag)
        else:
            by_tag[tag].append((number, *pick(row)))
    for tag, rows in by_tag.items():
        if not rows:
            known = sorted(other_tags | {name for name in tags if by_tag[name]})
            raise ValueError(checks.unknown("tag", tag, known[: headers.MOST_TITLES_SHOWN]))

    row_numbers, value_cells, *others = zip(*itertools.chain(*by_tag.values()), strict=True)
    _check_row_count(len(row_numbers))
    time_cells = others[: len(time_indices)]
    values = LogColumn(header.titles[value_index], value_cells, row_numbers)
    for index, cells in zip(quality_indices, others[len(time_indices) :], strict=True):
        qualities = LogColumn(header.titles[index], cells, row_numbers)
        values = quality.without_bad_readings(values, qualities)
    return LogTable(
        times=LogColumn(header.titles[time_indices[0]], _joined_times(time_cells), row_numbers),
        values=[values],
        unit_cell="",
        tags=np.repeat(range(len(tags)), [len(rows) for rows in by_tag.values()]),
        has_semicolons=source.name == ";",
    )
