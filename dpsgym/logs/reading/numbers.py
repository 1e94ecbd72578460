"""Reading the numbers of a column, with one decimal mark and one unit for all of its cells."""

import contextlib
import itertools
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.logs.reading.rows import Cell, cell_of

DECIMAL_MARKS = (".", ",")

# What historians, spreadsheets and programs write where they have no reading, in lower case.
# A spreadsheet's errors, which start with "#", count too.
MISSING_WORDS = frozenset(
    [
        *("", "-", "--", "---", "—", "–", "?", "???", "*", "***", "."),
        *(
            "nan",
            "-nan",
            "nat",
            "inf",
            "-inf",
            "na",
            "n/a",
            "n.a.",
            "<na>",
            "null",
            "\\n",
            "none",
            "nil",
        ),
        *("bad", "bad input", "bad data", "bad value", "bad quality", "invalid", "uncertain"),
        *("err", "error", "fail", "failed", "calc failed", "comm fail", "timeout", "i/o timeout"),
        *("missing", "no data", "no sample", "no value", "unavailable", "unknown", "not connect"),
        *("scan off", "pt created", "intf shut", "arc off-line", "out of serv"),
    ]
)
# Straight after the digits, each of these may be a factor, as in 1.2k.
_PREFIXES = frozenset("nuμmkMG")
_NO_READING = (
    "which is not a plain number. If it stands for no reading, list it in missing. If not, put its "
    "number in its place."
)
_NUMBER_SIGNS = "0123456789+-.,'’ eE"


class LogColumn(NamedTuple):
    """One column of a log's file, before its cells are parsed.

    Attributes:
        cells: the raw values, which `cell_of` has not yet cleaned.
        rows: the number of each cell's row in the file, for error messages.
    """

    title: str
    cells: Sequence[object]
    rows: Sequence[int]

    def error_at(self, index: int, reason: str) -> ValueError:
        """Return an error that names a cell and its row."""
        cell = cell_of(self.cells[index])
        return ValueError(f"Row {self.rows[index]} has {cell!r} under {self.title!r}, {reason}")

    def error_for(self, raw: object, reason: str) -> ValueError:
        """Return an error that names the first row with this raw value."""
        return self.error_at(self.cells.index(raw), reason)


class NoReadings(NamedTuple):
    """The numbers, and the words in lower case, that stand for no reading."""

    numbers: list[float]
    words: frozenset[str]

    @classmethod
    def of(cls, missing: Collection[float | str]) -> "NoReadings":
        """Return the usual words, together with what a user gives as `missing`."""
        numbers = []
        words = set(MISSING_WORDS)
        for entry in [missing] if isinstance(missing, str | int | float) else missing:
            try:
                numbers.append(float(entry))
            except ValueError:
                words.add(str(cell_of(entry)).casefold())
        return cls(numbers, frozenset(words))


class Numeral(NamedTuple):
    """A number as it is written. Its digits have no spaces or apostrophes between thousands."""

    digits: str
    unit: str
    is_unit_attached: bool


def numeral_of(cell: Cell) -> Numeral | None:
    """Split text such as "1 234,5 °C" into digits and a unit, or return None if it is no number."""
    # A spreadsheet puts an apostrophe before a number that it stores as text.
    text = str(cell).replace("−", "-").removeprefix("'")
    written = text[: len(text) - len(text.lstrip(_NUMBER_SIGNS))].rstrip("+-,'’ eE")
    groups = written.replace("'", " ").replace("’", " ").split(" ")
    for group in groups[1:]:
        if sum(1 for _ in itertools.takewhile(str.isdigit, group)) != 3:
            return None
    digits = "".join(groups)
    rest = text[len(written) :]
    unit = rest.strip()
    if unit and not (unit[0].isalpha() or unit[0] in "°%‰"):
        return None
    try:
        float(digits.replace(".", "").replace(",", ""))
    except ValueError:
        return None
    return Numeral(digits, unit, rest == unit)


def is_number(raw: object) -> bool:
    """Return whether a raw value is a number, with or without a unit."""
    cell = cell_of(raw)
    return isinstance(cell, float) or numeral_of(cell) is not None


def _is_grouped(digits: str, mark: str) -> bool:
    """Return whether a mark could separate the thousands of a whole number, as in 1,234,567."""
    first, *later = digits.lstrip("+-").split(mark)
    is_first_sound = first.isdigit() and len(first) <= 3 and first[0] != "0"
    return is_first_sound and bool(later) and all(len(one) == 3 and one.isdigit() for one in later)


def _certain_mark(digits: str) -> str | None:
    """Return a number's decimal mark, or None if it has none or the mark may separate thousands."""
    last_mark = max(DECIMAL_MARKS, key=digits.rfind)
    if digits.count(last_mark) == 1 and not _is_grouped(digits, last_mark):
        return last_mark
    return None


def _proofs(column: LogColumn) -> dict[str, object]:
    """Return, for each decimal mark that some cell proves, the first such raw value."""
    texts = [raw for raw in dict.fromkeys(column.cells) if isinstance(raw, str)]
    proofs: dict[str, object] = {}
    for mark in DECIMAL_MARKS:
        for raw in (text for text in texts if mark in text):
            numeral = numeral_of(cell_of(raw))
            if numeral and _certain_mark(numeral.digits) == mark:
                proofs[mark] = raw
                break
    return proofs


def decimal_mark(columns: Sequence[LogColumn], has_semicolons: bool) -> str:
    """Return the decimal mark that the columns use, or ask for it if no cell settles it."""
    proofs = {mark: (column, raw) for column in columns for mark, raw in _proofs(column).items()}
    if len(proofs) == 2:
        column, raw = proofs[","]
        raise column.error_for(raw, f"though {proofs['.'][1]!r} has a decimal point. Use one mark.")
    if not proofs:
        for column in columns:
            _refuse_unsettled_mark(column, has_semicolons)
    return next(iter(proofs), ".")


def _refuse_unsettled_mark(column: LogColumn, has_semicolons: bool) -> None:
    """Ask about 1,245, and about 1.245 between semicolons or among whole numbers of 3 digits."""
    texts = [raw for raw in dict.fromkeys(column.cells) if isinstance(raw, str)]
    has_hundreds = any(len(text) == 3 and text.isdigit() for text in texts)
    for raw in texts:
        if ("," in raw or ((has_hundreds or has_semicolons) and "." in raw)) and is_number(raw):
            raise column.error_for(
                raw, "whose mark may part decimals or thousands. Give decimal ',' or '.'."
            )


def _value_of(digits: str, decimal: str) -> float | None:
    """Return the number that digits stand for, or None if they do not fit this decimal mark."""
    thousands = "." if decimal == "," else ","
    whole, _, fraction = digits.partition(decimal)
    if "." in fraction or "," in fraction:
        return None
    if thousands in whole and not _is_grouped(whole, thousands):
        return None
    whole = whole.replace(thousands, "")
    try:
        return float(f"{whole}.{fraction}" if fraction else whole)
    except ValueError:
        return None


def numbers_and_unit(
    column: LogColumn, decimal: str, words: frozenset[str], if_no_number: str
) -> tuple[Array, str]:
    """Return a column's numbers, with NaN for each of the `words`, and the unit in its cells.

    `if_no_number` ends the error for any other word.
    """
    if decimal == ".":
        with contextlib.suppress(ValueError, TypeError):  # Most columns hold nothing else.
            return np.array(column.cells, float), ""
    units: set[str] = set()

    def parse(raw: object) -> float:
        cell = cell_of(raw)
        if not isinstance(cell, str):
            return cell
        if cell.casefold() in words or cell.startswith("#"):
            return np.nan
        numeral = numeral_of(cell)
        if numeral is None:
            raise column.error_for(raw, if_no_number)
        value = _value_of(numeral.digits, decimal)
        if value is None:
            raise column.error_for(raw, f"which is no number with the decimal mark {decimal!r}.")
        if numeral.is_unit_attached and numeral.unit in _PREFIXES:
            raise column.error_for(raw, "whose letter may be a factor. Write the number out.")
        units.add(numeral.unit)
        if len(units) > 1:
            raise column.error_for(raw, "whose unit is not that of the rows before. Use one unit.")
        return value

    # Logs repeat their values, so each distinct cell is parsed once.
    parsed = {raw: parse(raw) for raw in dict.fromkeys(column.cells)}
    return np.array([parsed[raw] for raw in column.cells]), next(iter(units), "")


def parse_numbers(column: LogColumn, decimal: str, no_readings: NoReadings) -> Array:
    """Return a column's numbers, with NaN where it has no reading."""
    values, _ = numbers_and_unit(column, decimal, no_readings.words, _NO_READING)
    values[np.isin(values, no_readings.numbers)] = np.nan
    return values
