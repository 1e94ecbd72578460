"""Rows as text, and tables as Markdown, LaTeX and CSV, in each of which users' text stays text."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

from dpsgym.scoring.standings import Overall, Row

Table: TypeAlias = Sequence[Sequence[str]]  # the header, then the rows

HEADER = (
    *("Rank", "Agent", "Knows", "ISM", "95 % interval", "Over oracle", "Runaways", "Failures"),
    *("Movement", "Median move", "Worst move", "Operations", "Off line"),
)
OVERALL_HEADER = (
    "Rank",
    "Agent",
    "Over oracle",
    "95 % interval",
    "Runaways",
    "Median move",
    "Operations",
)

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "µ": r"\textmu{}"}
_LATEX |= {sign: f"\\{sign}" for sign in "&%$#_{}"} | {sign: f"{{{sign}}}" for sign in "[]*"}


def figure(value: float | None, digits: int = 3) -> str:
    if value is None:
        return ""
    text = f"{value:#.{digits}g}".rstrip(".")
    return f"{float(text):,.0f}" if "e+" in text and abs(value) < 1e9 else text


def _in_units(value: float | None, units: dict[str, float]) -> str:
    if value is None:
        return ""
    unit = next(
        (name for name, size in reversed(units.items()) if value >= size), next(iter(units))
    )
    return f"{float(f'{value / units[unit]:.2g}'):g} {unit}".strip()


def seconds(value: float | None) -> str:
    return _in_units(value, {"µs": 1e-6, "ms": 1e-3, "s": 1.0})


def count(value: float | None) -> str:
    return _in_units(value, {"": 1.0, "k": 1e3, "M": 1e6, "G": 1e9})


def cells(row: Row) -> list[str]:
    if row.error is not None:
        return ["", row.agent, row.knows, "failed", *[""] * (len(HEADER) - 4)]
    return [
        row.rank,
        row.agent,
        row.knows,
        figure(row.ism),
        "" if row.ism_low is None else f"{figure(row.ism_low)} to {figure(row.ism_high)}",
        figure(row.over_oracle),
        str(row.runaways),
        str(row.failures),
        figure(row.movement),
        seconds(row.median_seconds),
        seconds(row.worst_seconds),
        count(row.operations),
        seconds(row.offline_seconds),
    ]


def overall_cells(row: Overall) -> list[str]:
    return [
        row.rank,
        row.agent,
        figure(row.over_oracle),
        " to ".join(map(figure, row.interval)),
        str(row.runaways),
        seconds(row.median_seconds),
        count(row.operations),
    ]


def one_line(text: str) -> str:
    """Without line breaks, and without the control characters that would steer a terminal."""
    return "".join(sign if sign.isprintable() else " " for sign in text)


def markdown_text(text: str) -> str:
    # Entities, since they mean the same in every dialect. A colon or a dot could start a link.
    risky = r"[\\`*_\[\]<>|&~$#!{}@]|:(?=\S)|(?<=www)\."
    return re.sub(risky, lambda found: f"&#{ord(found[0])};", one_line(text))


def markdown(table: Table) -> str:
    header, *rows = ([markdown_text(cell) for cell in row] for row in table)
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def latex_text(text: str) -> str:
    return "".join(_LATEX.get(sign, sign) for sign in one_line(text))


def latex(table: Table, caption: str) -> str:
    """A table for the booktabs package."""
    header, *rows = (" & ".join(map(latex_text, row)) + r" \\" for row in table)
    opening = [r"\begin{table*}", r"\centering\scriptsize", rf"\caption{{{latex_text(caption)}}}"]
    opening += [rf"\begin{{tabular}}{{ll{'r' * (len(table[0]) - 2)}}}", r"\toprule"]
    return "\n".join(
        [
            *opening,
            header,
            r"\midrule",
            *rows,
            r"\bottomrule",
            r"\end{tabular}",
            r"\end{table*}",
            "",
        ]
    )


def csv_text(rows: Iterable[Sequence[Any]]) -> str:
    """Text that a spreadsheet would take for a formula gets an apostrophe before it."""

    def guarded(cell: Any) -> Any:
        is_formula = isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell)
        return f"'{cell}" if is_formula else cell

    out = io.StringIO()
    csv.writer(out).writerows([guarded(cell) for cell in row] for row in rows)
    return out.getvalue()
