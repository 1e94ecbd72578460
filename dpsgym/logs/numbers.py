"""The numbers in a log's cells, whichever decimal mark they have."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dpsgym._support.arrays import Array

_NUMBER = re.compile(r"([+-]?[.,]?\d[\d.,]*(?:[eE][+-]?\d+)?) ?([^\d]*)")  # and its unit
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_SPACING = re.compile(r"(?<=\d)['’ ](?=\d{3}(?!\d))")
_LIKE_A_NUMBER = re.compile(r"[<>=~(+\-$€£. ]*\d")


class Column(NamedTuple):
    """Its cells are text, or else numbers from a spreadsheet. `rows` are their numbers there."""

    name: str
    cells: Sequence[str | float]
    rows: Sequence[int]

    def fault(self, cell: str | float, what: str) -> ValueError:
        row = self.rows[self.cells.index(cell)]
        return ValueError(f"Row {row} has {cell!r} under {self.name!r}, {what}")


def _parts(cell: str | float) -> tuple[str, str] | None:
    """The digits and the unit of a cell of text."""
    if not isinstance(cell, str):
        return None
    found = _NUMBER.fullmatch(_SPACING.sub("", cell.replace("−", "-").removeprefix("'")))
    return (found[1], found[2]) if found else None


def is_number(cell: str | float) -> bool:
    return isinstance(cell, float) or _parts(cell) is not None


def _mark_in(digits: str) -> str:
    """The decimal mark, unless it has none, or one that could as well part thousands."""
    last = max(".,", key=digits.rfind)
    return last if digits.count(last) == 1 and not _GROUPED[last].fullmatch(digits) else ""


def decimal_mark(columns: Sequence[Column]) -> str:
    """The one that the columns show. With no sign of either, 1.245 is not a thousand and more."""
    seen: dict[str, tuple[Column, str | float]] = {}
    doubtful = None
    for column in columns:
        for cell in dict.fromkeys(column.cells):
            if parts := _parts(cell):
                seen.setdefault(_mark_in(parts[0]), (column, cell))
                doubtful = doubtful or ((column, cell) if "," in parts[0] else None)
    if "." in seen and "," in seen:
        column, cell = seen[","]
        raise column.fault(cell, f"though {seen['.'][1]!r} has a decimal point. Use one mark.")
    if doubtful and not seen.keys() & {*".,"}:
        raise doubtful[0].fault(
            doubtful[1], "whose comma may part decimals or thousands. Give decimal ',' or '.'."
        )
    return "," if "," in seen else "."


def numbers(column: Column, decimal: str) -> Array:
    """NaN for a cell that is empty, or that holds a word such as "Bad"."""
    grouping = ",."[decimal == ","]
    units = set[str]()

    def number(cell: str | float) -> float:
        if not isinstance(cell, str):
            return cell
        if not (parts := _parts(cell)):
            if _LIKE_A_NUMBER.match(cell):
                raise column.fault(cell, "which is not a plain number. Mend it, or empty it.")
            return np.nan
        whole, _, fraction = parts[0].partition(decimal)
        if {*fraction} & {*".,"} or (grouping in whole and not _GROUPED[grouping].fullmatch(whole)):
            raise column.fault(cell, f"which is no number with the decimal mark {decimal!r}.")
        units.add(parts[1])
        if len(units) > 1:
            raise column.fault(cell, "whose unit is not that of the rows before. Use one unit.")
        return float(
            f"{whole.replace(grouping, '')}.{fraction}" if fraction else whole.replace(grouping, "")
        )

    known = {cell: number(cell) for cell in dict.fromkeys(column.cells)}
    return np.array([known[cell] for cell in column.cells])
