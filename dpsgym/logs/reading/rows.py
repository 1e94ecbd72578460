"""The rows of a text file or a spreadsheet, as cells."""

import csv
import datetime
import functools
import io
import re
import unicodedata
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

import bs4
import python_calamine

from dpsgym._support import checks
from dpsgym.logs import log

MOST_BYTES = 256 * 2**20
MOST_TITLE_ROWS = 200  # the header is looked for in this many rows
MOST_SHEET_CELLS = 60_000_000  # in a sheet's whole extent, which its reader holds in memory
SPREADSHEET_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
# In the order in which they are tried. A comma or a space may also stand within a cell.
SEPARATORS = ("\t", ";", "|", ",", " ")

# A cell holds text, or a number that a spreadsheet has already parsed.
Cell: TypeAlias = str | float
# Each row's number, as an editor shows it, and its raw values.
NumberedRows: TypeAlias = Iterator[tuple[int, Sequence[object]]]

_CELL_PAST_COLUMN_Z = re.compile(rb'<c r="([A-Z]{2,3})\d')
_ROW_NUMBER = re.compile(rb'<row r="(\d+)"')


class RowSource(NamedTuple):
    """One way to read a file as rows, which is one separator or one sheet.

    Attributes:
        name: the separator, or the sheet's name.
        rows: returns the rows from the first, each time that it is called.
        is_sheet: whether each cell has a place of its own, so that none can slip into another's.
    """

    name: str
    rows: Callable[[], NumberedRows]
    is_sheet: bool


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


def row_sources(path: Path, sheet: str | None) -> list[RowSource]:
    """Return each way to read a file as rows. A file past the limits is refused at once."""
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(f"It is over the limit of {MOST_BYTES >> 20} MiB. Cut it up.")
    if path.suffix.lower() in SPREADSHEET_SUFFIXES:
        return _sheets(path, sheet)
    content = path.read_bytes()
    if max(content.count(b"\n"), content.count(b"\r")) > log.MOST_ROWS + 1:
        raise log.too_many_rows()
    # A byte order mark decides the encoding. Text that is not valid UTF-8 is from Windows.
    text = bs4.UnicodeDammit(content, user_encodings=["utf-8", "windows-1252"]).unicode_markup
    if text is None or "\0" in text:
        raise ValueError("It is neither text nor a spreadsheet. Save it as CSV in UTF-8.")
    content = text.encode()
    return [
        RowSource(separator, functools.partial(_split, content, separator), is_sheet=False)
        for separator in SEPARATORS
    ]


def _split(content: bytes, separator: str) -> NumberedRows:
    # A StringIO would take four bytes for each character.
    lines = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            if separator == " " and row[-1:] == [""]:
                row.pop()  # Spaces at the end of a line are no cell.
            yield reader.line_num, row
    except csv.Error:
        raise ValueError(f"A quote before row {reader.line_num} is never closed.") from None


def _sheets(path: Path, sheet: str | None) -> list[RowSource]:
    """Return the named sheet of a spreadsheet, or each sheet if none is named."""
    if zipfile.is_zipfile(path):
        _check_extents(path)
    try:
        book = python_calamine.CalamineWorkbook.from_path(path)
        names = [checks.choice("sheet", sheet, book.sheet_names)] if sheet else book.sheet_names
        tables = [book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names]
    except python_calamine.CalamineError as error:
        raise ValueError(f"It is no spreadsheet that can be read: {error}") from None
    return [
        RowSource(name, functools.partial(enumerate, table, 1), is_sheet=True)
        for name, table in zip(names, tables, strict=True)
    ]


def _check_extents(path: Path) -> None:
    """Refuse a workbook that would fill the memory, as one stray cell in a far corner does."""
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > 4 * MOST_BYTES:
            raise ValueError("It unpacks to over the limit of 1 GiB. Cut it up.")
        for name in archive.namelist():
            if not name.startswith("xl/worksheets/sheet"):
                continue
            markup = archive.read(name)
            letters = max(_CELL_PAST_COLUMN_Z.findall(markup), key=_column_number, default=b"Z")
            last_row = _ROW_NUMBER.match(markup, max(markup.rfind(b"<row "), 0))
            if last_row and _column_number(letters) * int(last_row[1]) > MOST_SHEET_CELLS:
                raise ValueError(
                    f"One of its sheets reaches column {letters.decode()} and row "
                    f"{last_row[1].decode()}, which is too large to read. Delete any stray cell "
                    "there, or save the log as CSV."
                )


def _column_number(letters: bytes) -> int:
    return functools.reduce(lambda number, letter: 26 * number + letter - ord("A") + 1, letters, 0)
