"""Finding a table's header, and the columns that a user's names stand for."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from dpsgym._support import checks
from dpsgym.logs.reading.numbers import is_number
from dpsgym.logs.reading.rows import MOST_TITLE_ROWS, RowSource, cell_of

MOST_TITLES_SHOWN = 40  # in an error message
_TIME_WORDS = {"time", "date", "datetime", "timestamp", "timestamps", "times", "zeit", "datum"}

# A column's title, or its index from 0.
ColumnName: TypeAlias = str | int


class Header(NamedTuple):
    """The titles of a table's columns.

    Attributes:
        row: the header's row in the file, or 0 if the table has none.
        titles: one for each column. The columns of a table with no header are titled by number.
    """

    row: int
    titles: list[str]

    def column(self, name: ColumnName) -> int:
        """Return the index of the one column that has this name."""
        indices = matching_columns(self.titles, name)
        if not indices:
            shown = [title for title in self.titles[:MOST_TITLES_SHOWN] if title]
            raise ValueError(checks.unknown("column", str(name), shown))
        if len(indices) > 1:
            raise ValueError(f"Two columns are named {name!r}. Rename one.")
        return indices[0]

    def time_indices(self, names: Sequence[ColumnName], taken: Sequence[int] = ()) -> list[int]:
        """Return the named columns, or else the one whose title names a time.

        A column of dates may be followed by one of clocks.
        """
        if names:
            return [self.column(name) for name in names]
        indices = [k for k, title in enumerate(self.titles) if names_time(title) and k not in taken]
        found = [bare_name(self.titles[index]) for index in indices]
        if len(found) != 1 and found not in (["date", "time"], ["datum", "zeit"]):
            titles = ", ".join(self.titles[:MOST_TITLES_SHOWN])
            raise ValueError(f"Give time, the column of its times: {titles}.")
        return indices


def name_and_unit(title: str) -> tuple[str, str]:
    """Split a title such as "time (min)" into its name and its unit, which may be empty."""
    for opening, closing in ("()", "[]"):
        if title.endswith(closing) and opening in title:
            name, _, unit = title[:-1].partition(opening)
            return name.strip(), unit.strip()
    return title, ""


def bare_name(title: str) -> str:
    """Return a title in lower case and without its unit."""
    name, _ = name_and_unit(title)
    return name.casefold()


def words_of(title: str) -> list[str]:
    """Return the words of a title such as "ElapsedTime_min", in lower case."""
    spaced = "".join(
        f" {sign}" if sign.isupper() and before.islower() else sign
        for before, sign in itertools.pairwise(f" {title}")
    )
    runs = itertools.groupby(spaced.casefold(), str.isalpha)
    return ["".join(signs) for is_word, signs in runs if is_word]


def names_time(title: str) -> bool:
    """Return whether a title is that of a column of times. A capital T is a temperature."""
    name, _ = name_and_unit(title)
    return name.split("_")[0].split("/")[0] == "t" or not _TIME_WORDS.isdisjoint(words_of(name))


def matching_columns(titles: Sequence[str], name: ColumnName) -> list[int]:
    """Return the indices of the titles that match a name.

    Exact matches count first. If there is none the case is ignored, and then the unit too.
    """
    if not isinstance(name, str):
        return [name] if 0 <= name < len(titles) else []
    wanted = str(cell_of(name))
    exact = [index for index, title in enumerate(titles) if title == wanted]
    if exact:
        return exact
    wanted = wanted.casefold()
    in_any_case = [index for index, title in enumerate(titles) if title.casefold() == wanted]
    if in_any_case:
        return in_any_case
    return [index for index, title in enumerate(titles) if bare_name(title) == wanted]


def titles_of(row: Sequence[object], source: RowSource) -> list[str]:
    """Return a row as titles, without the mark of a comment that NumPy puts before a header."""
    cells = [cell_of(value) for value in row]
    titles = [f"{cell:g}" if isinstance(cell, float) else cell for cell in cells]
    if source.name == " " and titles[:1] == ["#"]:
        return titles[1:]
    return [title.lstrip("# ") for title in titles]


def first_rows(source: RowSource) -> list[Header]:
    """Return each row in which a header is looked for, as though it were the header."""
    rows = itertools.islice(source.rows(), MOST_TITLE_ROWS)
    return [Header(number, titles_of(row, source)) for number, row in rows]


def is_data(cell: str) -> bool:
    """Return whether a cell holds a number or a timestamp, and so is no title."""
    return is_number(cell) or (cell[:1].isdigit() and sum(map(str.isdigit, cell)) >= 4)


def header_with(candidates: Sequence[Header], names: Sequence[ColumnName]) -> Header | None:
    """Return the first row that has all the names, and is not itself a row of numbers."""
    for header in candidates:
        has_names = all(matching_columns(header.titles, name) for name in names)
        if has_names and not all(is_data(title) for title in header.titles if title):
            return header
    return None


def header_above_numbers(candidates: Sequence[Header], indices: Sequence[int]) -> Header | None:
    """Return the header of a table whose columns are given by index. It may have none.

    The table starts at the first row with a number or a timestamp in two of those columns.
    """
    for place, (_, cells) in enumerate(candidates):
        if len(cells) <= max(indices) or sum(is_data(cells[index]) for index in indices) < 2:
            continue
        above = candidates[max(place - 2, 0) : place]  # Titles may have their units under them.
        titled = [header for header in above if len(header.titles) == len(cells)]
        if titled:
            return titled[0]
        last_row = candidates[place - 1].row if place else 0
        return Header(last_row, [f"column {index}" for index in range(len(cells))])
    return None
