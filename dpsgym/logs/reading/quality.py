"""Telling from a historian's column of qualities which readings are bad."""

from collections.abc import Sequence

import numpy as np

from dpsgym._support.arrays import Mask
from dpsgym.logs.reading import headers
from dpsgym.logs.reading.numbers import MISSING_WORDS, LogColumn
from dpsgym.logs.reading.rows import cell_of

_TITLE_WORDS = {"quality", "qualität", "status", "validity", "valid", "questionable"}
_GOOD_WORDS = {"", "ok", "valid", "gut", "normal"}
_YES, _NO = {"1", "true", "yes"}, {"0", "false", "no"}
_OPC_GOOD = 192  # In OPC's classic codes of one byte, this and all above it are good.


def names_quality(title: str) -> bool:
    """Return whether a title is that of a column of qualities, in a file with a row per reading."""
    return not _TITLE_WORDS.isdisjoint(headers.words_of(title))


def index_beside(titles: Sequence[str], value_index: int) -> int | None:
    """Return the column that has a value's qualities, in a file with a column per quantity.

    A status there may be the plant's own, so only a title with the word "quality" counts.
    """
    own = [*headers.words_of(titles[value_index]), "quality"]
    words = [headers.words_of(title) for title in titles]
    if words[value_index + 1 : value_index + 2] in ([own], [["quality"]]):
        return value_index + 1
    return words.index(["quality"]) if words.count(["quality"]) == 1 else None


def _text_of(raw: object) -> str:
    cell = cell_of(raw)
    return f"{cell:.0f}" if isinstance(cell, float) else cell.casefold()


def _is_bad(text: str, title_words: Sequence[str], has_opc_codes: bool) -> bool | None:
    """Return whether a quality is bad, or None if its meaning is not known."""
    if text in _GOOD_WORDS or text.startswith("good"):
        return False
    if text in MISSING_WORDS or text.startswith(("bad", "uncertain")):
        return True
    if has_opc_codes and text.isdecimal():
        return int(text) < _OPC_GOOD
    if text in _YES | _NO and "questionable" in title_words:
        return text in _YES
    if text in _YES | _NO and ("valid" in title_words or "validity" in title_words):
        return text in _NO
    return None


def bad_rows(column: LogColumn) -> Mask:
    """Return which rows have a bad quality. Codes that differ and are not known are refused."""
    texts = {raw: _text_of(raw) for raw in dict.fromkeys(column.cells)}
    title_words = headers.words_of(column.title)
    has_opc_codes = str(_OPC_GOOD) in texts.values()
    verdicts = {raw: _is_bad(text, title_words, has_opc_codes) for raw, text in texts.items()}
    unknown = [raw for raw, verdict in verdicts.items() if verdict is None]
    # One code that stands on every row but the plainly bad ones is the usual one.
    if len(unknown) > 1 or (
        unknown and any(texts[raw] and verdicts[raw] is False for raw in texts)
    ):
        raise column.error_for(
            unknown[-1],
            "which may be a good or a bad quality. Write Good or Bad there, or remove that column.",
        )
    return np.array([bool(verdicts[raw]) for raw in column.cells])


def without_bad_readings(values: LogColumn, qualities: LogColumn) -> LogColumn:
    """Return a column with an empty cell in place of each bad reading."""
    is_bad = bad_rows(qualities)
    cells = ["" if bad else cell for cell, bad in zip(values.cells, is_bad, strict=True)]
    return values._replace(cells=cells)
