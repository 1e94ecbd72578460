"""Tables for LaTeX's booktabs package, cut to fit an article's page."""

import itertools
import textwrap
import unicodedata
from collections.abc import Iterable, Iterator, Sequence

from dpsgym.reports.formats import Table, one_line

WIDTH, SIGN, PADDING = 340.0, 4.3, 8.0  # points: of the text, of a character, between columns
MOST_ROWS = 26
LONGEST_LINE = 30
FLOATS = 8  # between page breaks, since LaTeX can keep only so many waiting
NAMING = "Plant", "Scenario", "Agent"  # the columns that each part of a table repeats

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma "
    "sigma tau upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega le ge"
)
_SIGNS = {
    sign: rf"\ensuremath{{\{name}}}" if name != "o" else name
    for sign, name in zip(
        [*map(chr, range(0x3B1, 0x3CA)), *"ΓΔΘΛΞΠΣΦΨΩ≤≥"], _GREEK.split(), strict=True
    )
}
_SIGNS |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_SIGNS |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "µ": r"\textmu{}"}
_SIGNS |= {sign: f"\\{sign}" for sign in "&%$#_{}"} | {sign: f"{{{sign}}}" for sign in "[]*"}


def _sign(sign: str) -> str:
    """One that pdflatex has no glyph for is given by its code."""
    parts = unicodedata.normalize("NFD", sign)  # a letter, and then its accents
    is_known = parts[0].isascii() and ord(sign) < 0x100
    return _SIGNS.get(sign) or (sign if is_known or sign in "°²³±ßøØæÆ" else f"U+{ord(sign):04X}")


def text(plain: str) -> str:
    return "".join(map(_sign, one_line(plain)))


def _lines(column: Sequence[str]) -> list[list[str]]:
    """Of each cell. A heading is as narrow as its words and its column allow."""
    cells = [textwrap.wrap(one_line(cell), LONGEST_LINE) for cell in column[1:]]
    widest = max(map(len, [*itertools.chain(*cells), *column[0].split()]), default=1)
    return [textwrap.wrap(column[0], widest), *cells]


def _width(column: list[list[str]]) -> float:
    def signs(line: str) -> int:
        return sum(7 if _sign(sign).startswith("U+") else 1 for sign in line)

    return PADDING + SIGN * max(map(signs, itertools.chain(*column)), default=0)


def _cell(lines: list[str]) -> str:
    joined = r"\\".join(map(text, lines))
    return rf"\shortstack[l]{{{joined}}}" if len(lines) > 1 else joined


def _parts(table: Table) -> Iterator[list[list[list[str]]]]:
    """Lists of columns that fit side by side."""
    columns = [_lines(column) for column in zip(*table, strict=True)]
    part: list[list[list[str]]] = []
    for k, column in enumerate(columns):
        if part and sum(map(_width, [*part, column])) > WIDTH:
            yield part
            part = [columns[n] for n in range(k) if table[0][n] in NAMING]
        part.append(column)
    yield part


def _floats(table: Table, caption: str) -> Iterator[str]:
    for first in range(1, max(len(table), 2), MOST_ROWS):
        for part in _parts([table[0], *table[first : first + MOST_ROWS]]):
            header, *rows = (
                " & ".join(map(_cell, row)) + r" \\" for row in zip(*part, strict=True)
            )
            sides = "".join("l" if " ".join(column[0]) in NAMING else "r" for column in part)
            lines = [r"\begin{table*}", rf"\caption{{{text(caption)}}}"]
            lines += [rf"\centering\scriptsize\setlength{{\tabcolsep}}{{{PADDING / 2:g}pt}}"]
            lines += [rf"\begin{{tabular}}{{{sides}}}", r"\toprule", header, r"\midrule", *rows]
            yield "\n".join([*lines, r"\bottomrule", r"\end{tabular}", r"\end{table*}", ""])
            caption = "Continued."


def tables(captioned: Iterable[tuple[Table, str]]) -> str:
    floats = [one for table, caption in captioned for one in _floats(table, caption)]
    groups = ("\n".join(floats[k : k + FLOATS]) for k in range(0, len(floats), FLOATS))
    return "\\clearpage\n".join(groups)
