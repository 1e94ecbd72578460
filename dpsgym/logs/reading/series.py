"""Putting a log's rows in order, and joining the tags of a long table."""

import numpy as np

from dpsgym._support.arrays import Array, Integers, Mask
from dpsgym.logs.reading.numbers import LogColumn
from dpsgym.logs.reading.tables import LogTable
from dpsgym.logs.reading.timestamps import direction_of

# If a larger share of the times come twice, they have been rounded, and are no jumps.
MOST_JUMP_SHARE = 0.2
FEW_JUMPS = 2


def chronological(table: LogTable, times: Array, values: Array) -> tuple[Array, Array]:
    """Return the times from the oldest on, and a row of all the quantities for each.

    `values` has the shape (rows, columns of the table).
    """
    by_tag = []
    for rows in np.split(np.arange(len(times)), np.flatnonzero(np.diff(table.tags)) + 1):
        by_tag.append(_in_order(table.times, times, values, rows))
    if len(by_tag) == 1:
        return times[by_tag[0]], values[by_tag[0]]

    # A time that one tag has twice gets a second row, so the keys are a time and its count so far.
    keys = [np.c_[times[rows], np.diff(times[rows], prepend=-np.inf) == 0] for rows in by_tag]
    joined_keys, places = np.unique(np.vstack(keys), axis=0, return_inverse=True)
    joined = np.full((len(joined_keys), len(by_tag)), np.nan)
    rows = np.concatenate(by_tag)
    joined[places.ravel(), table.tags[rows]] = values[rows, 0]
    return joined_keys[:, 0], joined


def _in_order(column: LogColumn, times: Array, values: Array, rows: Integers) -> Integers:
    """Return the rows from the oldest on, less those that only repeat the one before.

    The file may run forward or backward in time. A time that comes twice is a jump.
    """
    direction = direction_of(np.diff(times[rows]))
    is_misplaced = direction * np.diff(times[rows]) < 0
    if is_misplaced.any():
        raise column.error_at(
            int(rows[is_misplaced.argmax() + 1]),
            "which is out of order. Sort the rows, or if the clocks were changed, give timezone.",
        )
    rows = rows[::direction]
    is_repeat = (np.diff(times[rows]) == 0) & _equals_row_before(values[rows])
    rows = rows[np.append(True, ~is_repeat)]

    is_jump = np.diff(times[rows]) == 0
    # A historian that draws steps repeats the old values just before each jump.
    is_unannounced = is_jump & ~np.append(False, _equals_row_before(values[rows])[:-1])
    is_too_common = is_unannounced.sum() > max(FEW_JUMPS, MOST_JUMP_SHARE * len(rows))
    is_third = is_jump[1:] & is_jump[:-1]
    if is_too_common or is_third.any():
        place = is_jump.argmax() if is_too_common else is_third.argmax() + 1
        raise column.error_at(
            int(rows[place + 1]),
            "which is also the time of the row before. A time may come twice, for a jump, but "
            "these seem to be rounded. Save the times with more digits.",
        )
    return rows


def _equals_row_before(values: Array) -> Mask:
    is_equal = np.isclose(values[1:], values[:-1], rtol=0, atol=0, equal_nan=True)
    return np.asarray(is_equal.all(axis=1))
