"""Finding a log's header in a text file or a spreadsheet, and the rows under it."""

import csv
import datetime
import io
import itertools
import re
import unicodedata
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

import charset_normalizer
import python_calamine

from dpsgym._support import checks
from dpsgym.logs.numbers import Cell

MOST_BYTES = 256 * 2**20
MOST_TITLE_ROWS = 200  # the header is looked for in this many rows
MOST_TITLES_SHOWN = 40  # in an error message
SPREADSHEET_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
SEPARATORS = (",", ";", "\t", "|", " ")  # in the order in which they are tried

_TITLE_WITH_UNIT = re.compile(r"(?P<name>.*?) ?[(\[](?P<unit>.*)[)\]]")

# Each row's number, as an editor shows it, and its raw values.
NumberedRows: TypeAlias = Iterator[tuple[int, Sequence[object]]]


class LogTable(NamedTuple):
    """The table in a log's file.

    Attributes:
        header: the title of each column.
        indices: the place in the header of each column that was asked for.
        rows: the rows under the header, which can be read once.
    """

    header: list[str]
    indices: list[int]
    rows: NumberedRows


class _NearMiss(NamedTuple):
    """A row that may have been meant as the header. The greatest is the likeliest."""

    names_matched: int
    title_count: int
    titles: list[str]


def cell_of(value: object) -> Cell:
    """Return a raw value as a float, or else as text without stray spaces and invisible signs."""
    if isinstance(value, str):
        text = value if value.isascii() else _without_invisible_signs(value)
        return " ".join(text.split())
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, int | float):
        return float(value)
    return str(value)


def _without_invisible_signs(text: str) -> str:
    """Drop Unicode's format characters (category Cf), such as the zero-width space."""
    normalised = unicodedata.normalize("NFKC", text)
    return "".join(sign for sign in normalised if unicodedata.category(sign) != "Cf")


def name_and_unit(title: str) -> tuple[str, str]:
    """Split a title such as "time (min)" into its name and its unit, which may be empty."""
    match = _TITLE_WITH_UNIT.fullmatch(title)
    if match:
        return match["name"], match["unit"]
    return title, ""


def bare_name(title: str) -> str:
    """Return a title in lower case and without its unit."""
    name, _ = name_and_unit(title)
    return name.casefold()


def _matching_columns(header: Sequence[str], name: str) -> list[int]:
    """Return the indices of the titles that match a name.

    Exact matches count first. If there is none the case is ignored, and then the unit too.
    """
    wanted = str(cell_of(name))
    exact = [index for index, title in enumerate(header) if title == wanted]
    if exact:
        return exact
    wanted = wanted.casefold()
    in_any_case = [index for index, title in enumerate(header) if title.casefold() == wanted]
    if in_any_case:
        return in_any_case
    return [index for index, title in enumerate(header) if bare_name(title) == wanted]


def _rows_by_separator(path: Path) -> dict[str, NumberedRows]:
    """Return the rows of a text file, as each of the separators would split them."""
    text = charset_normalizer.from_path(path, cp_isolation=["utf_8", "utf_16", "cp1252"]).best()
    if text is None:
        raise ValueError("It is neither text nor a spreadsheet. Save it as CSV in UTF-8.")

    def rows(separator: str) -> NumberedRows:
        lines = io.StringIO(str(text), newline=None)
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        try:
            for row in reader:
                yield reader.line_num, row
        except csv.Error:
            raise ValueError(f"A quote before row {reader.line_num} is never closed.") from None

    return {separator: rows(separator) for separator in SEPARATORS}


def _rows_by_sheet(path: Path, sheet: str | None) -> dict[str, NumberedRows]:
    """Return the rows of the named sheet of a spreadsheet, or of each sheet if none is named."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            unpacked_bytes = sum(member.file_size for member in archive.infolist())
        if unpacked_bytes > 4 * MOST_BYTES:
            raise ValueError("It unpacks to over the limit of 1 GiB. Cut it up.")
    try:
        book = python_calamine.CalamineWorkbook.from_path(path)
        names = [checks.choice("sheet", sheet, book.sheet_names)] if sheet else book.sheet_names
        return {
            name: enumerate(book.get_sheet_by_name(name).to_python(skip_empty_area=False), 1)
            for name in names
        }
    except python_calamine.CalamineError as error:
        raise ValueError(f"It is no spreadsheet that can be read: {error}") from None


def _search_for_header(rows: NumberedRows, names: Sequence[str]) -> LogTable | list[_NearMiss]:
    """Return the table under the first row with all the names, or else how near each row came."""
    misses = []
    for _, row in itertools.islice(rows, MOST_TITLE_ROWS):
        header = [str(cell_of(value)).lstrip("# ") for value in row]
        matches = [_matching_columns(header, name) for name in names]
        if all(matches):
            for name, indices in zip(names, matches, strict=True):
                if len(indices) > 1:
                    raise ValueError(f"Two columns are named {name!r}. Rename one.")
            return LogTable(header, [indices[0] for indices in matches], rows)
        titles = [title for title in header if title[:1].isalpha()]
        names_matched = sum(1 for indices in matches if indices)
        misses.append(_NearMiss(names_matched, len(titles), titles))
    return misses


def _missing_column(names: Sequence[str], nearest: _NearMiss) -> ValueError:
    """Return an error that names a column which the likeliest header lacks."""
    absent = [name for name in names if not _matching_columns(nearest.titles, name)]
    shown = [title for title in nearest.titles[:MOST_TITLES_SHOWN] if title]
    return ValueError(checks.unknown("column", absent[0] if absent else names[0], shown))


def find_table(path: Path, names: Sequence[str], sheet: str | None) -> LogTable:
    """Return the table whose header is the first row that has all the names.

    A text file is read with the first separator that gives such a row. A spreadsheet must have
    just one sheet with such a row, unless `sheet` names one.
    """
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(f"It is over the limit of {MOST_BYTES >> 20} MiB. Cut it up.")
    is_spreadsheet = path.suffix.lower() in SPREADSHEET_SUFFIXES
    candidates = _rows_by_sheet(path, sheet) if is_spreadsheet else _rows_by_separator(path)

    tables: dict[str, LogTable] = {}
    nearest = _NearMiss(0, 0, [""])
    for sheet_or_separator, rows in candidates.items():
        outcome = _search_for_header(rows, names)
        if isinstance(outcome, LogTable):
            if not is_spreadsheet:
                return outcome
            tables[sheet_or_separator] = outcome
            continue
        if sheet_or_separator == " ":
            # Spaces split any sentence into many words, so their count is no sign of a header.
            outcome = [miss._replace(title_count=0) for miss in outcome]
        nearest = max([nearest, *outcome])

    if not tables:
        raise _missing_column(names, nearest)
    if len(tables) > 1:
        raise ValueError(f"Several sheets have these columns. Give sheet: {', '.join(tables)}.")
    (table,) = tables.values()
    return table
