"""Finding a log's header in a text file or a spreadsheet, and the rows under it."""

import csv
import datetime
import io
import itertools
import re
import unicodedata
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

import charset_normalizer
import python_calamine

from dpsgym._support import checks

MOST_BYTES = 256 * 2**20
MOST_TITLE_ROWS = 200
SPREADSHEETS = ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"
_UNIT = re.compile(r"(.*?) ?[(\[](.*)[)\]]")

Row: TypeAlias = Sequence[object]


class Table(NamedTuple):
    """`places` are those of the wanted columns, and `rows` are numbered as an editor shows them."""

    header: list[str]
    places: list[int]
    rows: Iterator[tuple[int, Row]]


def cell_of(value: object) -> str | float:
    """A number stays one. All else is text, without stray spaces and invisible signs."""
    if isinstance(value, str):
        return " ".join((value if value.isascii() else _visible(value)).split())
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return float(value) if isinstance(value, int | float) else str(value)


def _visible(text: str) -> str:
    return "".join(
        c for c in unicodedata.normalize("NFKC", text) if unicodedata.category(c) != "Cf"
    )


def name_and_unit(title: str) -> tuple[str, str]:
    """Of a title such as "time (min)"."""
    found = _UNIT.fullmatch(title)
    return (found[1], found[2]) if found else (title, "")


def _places(header: Sequence[str], name: str) -> list[int]:
    """Of the titles that are this name, or else are so but for their case, or their unit too."""
    forms: list[Callable[[str], str]] = [
        str,
        str.casefold,
        lambda t: name_and_unit(t)[0].casefold(),
    ]
    wanted = str(cell_of(name))
    matches = (
        [k for k, title in enumerate(header) if form(title) == (wanted.casefold() if n else wanted)]
        for n, form in enumerate(forms)
    )
    return next(filter(None, matches), [])


def _separated(path: Path) -> dict[str, Iterator[tuple[int, Row]]]:
    text = charset_normalizer.from_path(path, cp_isolation=["utf_8", "utf_16", "cp1252"]).best()
    if text is None:
        raise ValueError("It is neither text nor a spreadsheet. Save it as CSV in UTF-8.")

    def rows(separator: str) -> Iterator[tuple[int, Row]]:
        lines = io.StringIO(str(text), newline=None)
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        try:
            yield from ((reader.line_num, row) for row in reader)
        except csv.Error:
            raise ValueError(f"A quote before row {reader.line_num} is never closed.") from None

    return {separator: rows(separator) for separator in ",;\t| "}


def _sheets(path: Path, sheet: str | None) -> dict[str, Iterator[tuple[int, Row]]]:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > 4 * MOST_BYTES:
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


def find_table(path: Path, names: Sequence[str], sheet: str | None) -> Table:
    """Its header is the first row that has all the names, under whichever separator does that."""
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(f"It is over the limit of {MOST_BYTES >> 20} MiB. Cut it up.")
    is_book = path.suffix.lower() in SPREADSHEETS
    found = dict[str, Table]()
    nearest = (0, 0, [""])
    for key, rows in (_sheets(path, sheet) if is_book else _separated(path)).items():
        for _, row in itertools.islice(rows, MOST_TITLE_ROWS):
            header = [str(cell_of(cell)).lstrip("# ") for cell in row]
            places = [_places(header, name) for name in names]
            titles = [title for title in header if title[:1].isalpha()]
            nearest = max(nearest, (sum(map(bool, places)), len(titles) * (key != " "), titles))
            if all(places):
                if twice := [name for name, own in zip(names, places, strict=True) if own[1:]]:
                    raise ValueError(f"Two columns are named {twice[0]!r}. Rename one.")
                found[key] = Table(header, [own[0] for own in places], rows)
                break
        if found and not is_book:
            break
    if len(found) > 1:
        raise ValueError(f"Several sheets have these columns. Give sheet: {', '.join(found)}.")
    if not found:
        absent = next((name for name in names if not _places(nearest[2], name)), names[0])
        raise ValueError(checks.unknown("column", absent, [*filter(None, nearest[2][:40])]))
    return found.popitem()[1]
