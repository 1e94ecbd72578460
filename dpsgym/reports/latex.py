"""Tables for LaTeX's booktabs package, cut to fit an article's page."""

import itertools
import textwrap
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from dpsgym.reports.formats import Table, one_line

# These widths are in points.
TEXT_WIDTH = 340.0
CHARACTER_WIDTH = 4.3
COLUMN_GAP = 4.0

MOST_ROWS = 36  # in one float
LONGEST_LINE = 30  # characters of a cell, after which it is wrapped
MOST_FLOATS = 8  # between page breaks, since LaTeX can keep only so many waiting
CODE_POINT_WIDTH = 7  # the characters that a code such as U+4E2D takes up
# The titles of the columns that name a row, which each part of a wide table repeats.
NAMING_TITLES = ("Plant", "Scenario", "Agent")

# The signs that have a command in math mode, in the order of their commands.
_MATH_SIGNS = "αβγδεζηθικλμνξπρςστυφχψωΓΔΘΛΞΠΣΦΨΩ≤≥"
_MATH_COMMANDS = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho varsigma "
    "sigma tau upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega le ge"
)
_ESCAPES = {
    **{
        sign: rf"\ensuremath{{\{command}}}"
        for sign, command in zip(_MATH_SIGNS, _MATH_COMMANDS.split(), strict=True)
    },
    "\N{GREEK SMALL LETTER OMICRON}": "o",
    "\N{MICRO SIGN}": r"\textmu{}",
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    # Without braces, these would be read as an argument of the \\ that ends the line before.
    **{sign: f"{{{sign}}}" for sign in "[]*"},
}
# The signs of Latin-1 that pdflatex prints as they are, besides the letters with accents.
_PRINTABLE = "°²³±ßøØæÆ"


def _has_glyph(sign: str) -> bool:
    """Return whether pdflatex can print a sign, either as it is or by a command."""
    base_letter = unicodedata.normalize("NFD", sign)[0]  # without its accents
    is_latin = base_letter.isascii() and ord(sign) < 0x100
    return is_latin or sign in _ESCAPES or sign in _PRINTABLE


def _escape_sign(sign: str) -> str:
    if _has_glyph(sign):
        return _ESCAPES.get(sign, sign)
    return f"U+{ord(sign):04X}"


def escape(text: str) -> str:
    """Return text for LaTeX. A sign that pdflatex has no glyph for is given by its code."""
    return "".join(_escape_sign(sign) for sign in one_line(text))


class _WrappedColumn(NamedTuple):
    """A column whose cells are broken into lines.

    Attributes:
        cells: the lines of each cell, with the title's first.
        width: the width in points, with the gap to the next column.
        names_rows: whether the column says what each row is of.
    """

    cells: list[list[str]]
    width: float
    names_rows: bool


def _printed_length(line: str) -> int:
    return sum(1 if _has_glyph(sign) else CODE_POINT_WIDTH for sign in line)


def _wrap(column: Sequence[str]) -> _WrappedColumn:
    """Break a column's cells into lines. The title is as narrow as the column allows."""
    title, *texts = column
    body = [textwrap.wrap(one_line(text), LONGEST_LINE) for text in texts]
    unbreakable = [*itertools.chain(*body), *title.split()]
    cells = [textwrap.wrap(title, max(map(len, unbreakable), default=1)), *body]
    longest = max(map(_printed_length, itertools.chain(*cells)), default=0)
    return _WrappedColumn(cells, COLUMN_GAP + CHARACTER_WIDTH * longest, title in NAMING_TITLES)


def _parts_that_fit(table: Table) -> Iterator[list[_WrappedColumn]]:
    """Yield lists of columns that fit side by side. Each repeats the columns that name the rows."""
    columns = [_wrap(column) for column in zip(*table, strict=True)]
    part: list[_WrappedColumn] = []
    for index, column in enumerate(columns):
        width = sum(member.width for member in [*part, column])
        if part and width > TEXT_WIDTH:
            yield part
            part = [earlier for earlier in columns[:index] if earlier.names_rows]
        part.append(column)
    yield part


def _cell(lines: Sequence[str]) -> str:
    joined = r"\\".join(map(escape, lines))
    return rf"\shortstack[l]{{{joined}}}" if len(lines) > 1 else joined


def _float(columns: Sequence[_WrappedColumn], caption: str) -> str:
    """Return the `table*` environment that has these columns."""
    cells_by_row = zip(*(column.cells for column in columns), strict=True)
    header, *rows = [" & ".join(map(_cell, cells)) + r" \\" for cells in cells_by_row]
    alignment = "".join("l" if column.names_rows else "r" for column in columns)
    lines = [
        r"\begin{table*}",
        rf"\caption{{{escape(caption)}}}",
        rf"\centering\scriptsize\setlength{{\tabcolsep}}{{{COLUMN_GAP / 2:g}pt}}",
        rf"\begin{{tabular}}{{{alignment}}}",
        r"\toprule",
        header,
        r"\midrule",
        *rows,
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{table*}",
    ]
    return "\n".join(lines) + "\n"


def _floats(table: Table, caption: str) -> Iterator[str]:
    """Yield as many floats as a table needs, and one for a table without rows."""
    header, *rows = table
    for first in range(0, max(len(rows), 1), MOST_ROWS):
        for part in _parts_that_fit([header, *rows[first : first + MOST_ROWS]]):
            yield _float(part, caption)
            caption = "Continued."


def tables(captioned: Iterable[tuple[Table, str]]) -> str:
    """Return the LaTeX for some tables, each of which comes with its caption."""
    floats: list[str] = []
    for table, caption in captioned:
        floats.extend(_floats(table, caption))
    groups = [
        "\n".join(floats[first : first + MOST_FLOATS])
        for first in range(0, len(floats), MOST_FLOATS)
    ]
    return "\\clearpage\n".join(groups)
