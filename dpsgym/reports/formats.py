"""Tables as plain text, Markdown and CSV, in each of which users' text stays text."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import TypeAlias

Table: TypeAlias = Sequence[Sequence[str]]  # the header, then the rows

# The signs that mean something in Markdown. A colon or a dot could start a link.
_MARKDOWN_SIGN = re.compile(r"[\\`*_\[\]<>|&~$#!{}@]|:(?=\S)|(?<=www)\.")
# The start of text that a spreadsheet would take for a formula.
_FORMULA_START = re.compile(r"\s*[=+\-@]|[\t\r]")


def one_line(text: str) -> str:
    """Return the text with spaces for line breaks, and for signs that would steer a terminal."""
    return "".join(sign if sign.isprintable() else " " for sign in text)


def without_empty_columns(table: Table) -> list[tuple[str, ...]]:
    """Return the table without the columns that have nothing under their title."""
    columns = [column for column in zip(*table, strict=True) if any(column[1:])]
    return list(zip(*columns, strict=True))


def aligned(table: Table) -> str:
    """Return the table as plain text, with its columns aligned on the left."""
    rows = [[one_line(cell) for cell in row] for row in table]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        padded = [cell.ljust(width) for cell, width in zip(row, widths, strict=True)]
        lines.append("  ".join(padded).rstrip())
    return "\n".join(lines)


def markdown_text(text: str) -> str:
    """Return the text escaped for Markdown, with entities, which every dialect reads alike."""
    return _MARKDOWN_SIGN.sub(lambda match: f"&#{ord(match[0])};", one_line(text))


def markdown(table: Table) -> str:
    """Return the table in Markdown."""
    header, *rows = [[markdown_text(cell) for cell in row] for row in table]
    rule = ["---"] * len(header)
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))


def _without_formula(cell: object) -> object:
    if isinstance(cell, str) and _FORMULA_START.match(cell):
        return f"'{cell}"
    return cell


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    """Return the rows as CSV. Text that looks like a formula gets an apostrophe before it."""
    stream = io.StringIO()
    writer = csv.writer(stream)
    for row in rows:
        writer.writerow([_without_formula(cell) for cell in row])
    return stream.getvalue()
