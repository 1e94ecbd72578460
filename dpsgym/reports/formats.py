"""Tables as plain text, Markdown and CSV, in each of which users' text stays text."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import TypeAlias

Table: TypeAlias = Sequence[Sequence[str]]  # the header, then the rows


def one_line(text: str) -> str:
    """Without line breaks, and without the control characters that would steer a terminal."""
    return "".join(sign if sign.isprintable() else " " for sign in text)


def without_empty_columns(table: Table) -> list[tuple[str, ...]]:
    columns = (column for column in zip(*table, strict=True) if any(column[1:]))
    return list(zip(*columns, strict=True))


def aligned(table: Table) -> str:
    rows = [[one_line(cell) for cell in row] for row in table]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def markdown_text(text: str) -> str:
    # Entities, since they mean the same in every dialect. A colon or a dot could start a link.
    risky = r"[\\`*_\[\]<>|&~$#!{}@]|:(?=\S)|(?<=www)\."
    return re.sub(risky, lambda found: f"&#{ord(found[0])};", one_line(text))


def markdown(table: Table) -> str:
    header, *rows = ([markdown_text(cell) for cell in row] for row in table)
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    """Text that a spreadsheet would take for a formula gets an apostrophe before it."""

    def guarded(cell: object) -> object:
        is_formula = isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell)
        return f"'{cell}" if is_formula else cell

    out = io.StringIO()
    csv.writer(out).writerows([guarded(cell) for cell in row] for row in rows)
    return out.getvalue()
