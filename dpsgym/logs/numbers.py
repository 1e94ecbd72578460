"""Reading the numbers in a log's cells, whichever decimal mark they have."""

import re
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from dpsgym._support.arrays import Array

# A cell holds text, or a number that a spreadsheet has already parsed.
Cell: TypeAlias = str | float

DECIMAL_MARKS = (".", ",")

_NUMBER_WITH_UNIT = re.compile(
    r"(?P<digits>[+-]?[.,]?\d[\d.,]*(?:[eE][+-]?\d+)?) ?(?P<unit>[^\d]*)"
)
# For each mark, a whole number whose thousands it separates, such as 1,234,567.
_GROUPED_BY = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in DECIMAL_MARKS}
# An apostrophe or a space between thousands, as in 1'234 and 1 234.
_THOUSANDS_SPACE = re.compile(r"(?<=\d)['’ ](?=\d{3}(?!\d))")
# The start of text such as "<0.1" or "(5)", which must not pass for a missing value.
_LIKE_A_NUMBER = re.compile(r"[<>=~(+\-$€£. ]*\d")


class LogColumn(NamedTuple):
    """One column of a log's file, before its cells are parsed.

    Attributes:
        rows: the number of each cell's row in the file, for error messages.
    """

    title: str
    cells: Sequence[Cell]
    rows: Sequence[int]

    def error_at(self, cell: Cell, reason: str) -> ValueError:
        """Return an error that names the first row with this cell."""
        row = self.rows[self.cells.index(cell)]
        return ValueError(f"Row {row} has {cell!r} under {self.title!r}, {reason}")


def _match_number(cell: Cell) -> re.Match[str] | None:
    """Return the "digits" and the "unit" of a cell of text, or None if it is not such a number."""
    if not isinstance(cell, str):
        return None
    # A spreadsheet puts an apostrophe before a number that it stores as text.
    text = cell.replace("−", "-").removeprefix("'")
    return _NUMBER_WITH_UNIT.fullmatch(_THOUSANDS_SPACE.sub("", text))


def is_number(cell: Cell) -> bool:
    """Return whether a cell holds a number, with or without a unit."""
    return isinstance(cell, float) or _match_number(cell) is not None


def _certain_mark(digits: str) -> str | None:
    """Return a number's decimal mark, or None if it has none or the mark may separate thousands."""
    last_mark = max(DECIMAL_MARKS, key=digits.rfind)
    if digits.count(last_mark) == 1 and not _GROUPED_BY[last_mark].fullmatch(digits):
        return last_mark
    return None


def decimal_mark(columns: Sequence[LogColumn]) -> str:
    """Return the decimal mark that the columns use.

    If no cell settles it, the point in 1.245 is taken as a decimal point, and 1,245 is refused.
    """
    examples: dict[str, tuple[LogColumn, Cell]] = {}  # the first cell that proves each mark
    first_with_comma = None
    for column in columns:
        for cell in dict.fromkeys(column.cells):
            match = _match_number(cell)
            if not match:
                continue
            if mark := _certain_mark(match["digits"]):
                examples.setdefault(mark, (column, cell))
            if first_with_comma is None and "," in match["digits"]:
                first_with_comma = (column, cell)

    if "." in examples and "," in examples:
        column, cell = examples[","]
        _, cell_with_point = examples["."]
        raise column.error_at(
            cell, f"though {cell_with_point!r} has a decimal point. Use one mark."
        )
    if first_with_comma and not examples:
        column, cell = first_with_comma
        raise column.error_at(
            cell, "whose comma may part decimals or thousands. Give decimal ',' or '.'."
        )
    return "," if "," in examples else "."


def _plain_digits(digits: str, decimal: str) -> str | None:
    """Return the digits as Python writes them, or None if they do not fit this decimal mark."""
    thousands = "." if decimal == "," else ","
    whole, _, fraction = digits.partition(decimal)
    if "." in fraction or "," in fraction:
        return None
    if thousands in whole and not _GROUPED_BY[thousands].fullmatch(whole):
        return None
    whole = whole.replace(thousands, "")
    return f"{whole}.{fraction}" if fraction else whole


def parse_numbers(column: LogColumn, decimal: str) -> Array:
    """Return a column's numbers, with NaN for a cell that is empty or has a word such as "Bad"."""
    units: set[str] = set()

    def parse(cell: Cell) -> float:
        if not isinstance(cell, str):
            return cell
        match = _match_number(cell)
        if not match:
            if _LIKE_A_NUMBER.match(cell):
                raise column.error_at(cell, "which is not a plain number. Mend it, or empty it.")
            return np.nan
        digits = _plain_digits(match["digits"], decimal)
        if digits is None:
            raise column.error_at(cell, f"which is no number with the decimal mark {decimal!r}.")
        units.add(match["unit"])
        if len(units) > 1:
            raise column.error_at(cell, "whose unit is not that of the rows before. Use one unit.")
        return float(digits)

    # Logs repeat their values, so each distinct cell is parsed once.
    parsed = {cell: parse(cell) for cell in dict.fromkeys(column.cells)}
    return np.array([parsed[cell] for cell in column.cells])
