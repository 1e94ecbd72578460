"""From local times to true ones, across the changes of the clocks."""

import datetime
import zoneinfo
from collections.abc import Sequence

import numpy as np

from dpsgym._support.arrays import Array, Integers
from dpsgym.logs.reading.dates import DAY
from dpsgym.logs.reading.numbers import LogColumn
from dpsgym.logs.reading.timestamps import LocalTimes, direction_of

HOUR = 3600.0
_QUARTER = 900  # seconds. Every change of the clocks falls on a whole quarter of an hour.
_EPOCH = datetime.datetime(1970, 1, 1)
_GIVE_TIMEZONE = "Give timezone, as in Europe/Brussels"


def agreed_seconds(
    column: LogColumn,
    readings: Sequence[LocalTimes],
    zone: zoneinfo.ZoneInfo | None,
    tags: Integers,
) -> Array:
    """Return the true seconds, if every reading of the dates that is in order gives the same."""
    in_order = [local for local in readings if _is_in_order(local.seconds, tags)] or readings[:1]
    outcomes = []
    errors = []
    for local in in_order:
        try:
            outcomes.append(_true_seconds(column, local, zone, tags))
        except ValueError as error:
            errors.append(error)
    if not outcomes:
        raise errors[0]

    chosen = outcomes[0]
    differs = np.zeros(len(chosen), bool)
    for other in outcomes[1:]:
        differs |= np.abs(other - other[0] - chosen + chosen[0]) > 1e-3
    if errors or differs.any():
        orders = ", ".join(local.order for local in in_order)
        raise column.error_at(
            int(differs.argmax()),
            f"a date that can be read two ways. Give date_order as one of {orders}.",
        )
    return chosen


def _is_in_order(seconds: Array, tags: Integers) -> bool:
    """Return whether no row goes back by more than a change of the clocks could explain."""
    steps = np.diff(seconds)[np.diff(tags) == 0]
    return not (direction_of(steps) * steps < -2 * HOUR).any()


def _true_seconds(
    column: LogColumn, local: LocalTimes, zone: zoneinfo.ZoneInfo | None, tags: Integers
) -> Array:
    seconds = local.seconds
    if np.isnan(seconds).any() or (zone and not local.has_years):
        raise column.error_at(
            int(np.isnan(seconds).argmax()),
            "whose year matters here, and is not stated. Save the dates with their years.",
        )
    names = local.zones.distinct
    offsets = [_written_offset(name) for name in names]
    if zone:
        named = _offsets_by_name(zone, seconds)
        for index, name in enumerate(names):
            if name and offsets[index] is None:
                if name.strip("()[]") not in named:
                    raise column.error_at(
                        local.zones.first_row(name), f"whose zone is none of {zone.key}'s."
                    )
                offsets[index] = named[name.strip("()[]")]
    if None not in offsets:
        return seconds - np.array(offsets, float)[local.zones.indices]
    if len(names) > 1:
        raise column.error_at(
            int((local.zones.indices > 0).argmax()),
            f"in another time zone than the rows before. {_GIVE_TIMEZONE}, and write all the "
            "times alike.",
        )

    true_seconds = seconds.copy()
    for rows in np.split(np.arange(len(tags)), np.flatnonzero(np.diff(tags)) + 1):
        oldest_first = rows[:: direction_of(np.diff(seconds[rows]))]
        if zone:
            true_seconds[oldest_first] -= _zone_offsets(column, seconds, oldest_first, zone)
        elif local.has_years and not names[0]:
            _refuse_change_of_clocks(column, seconds, oldest_first)
    return true_seconds


def _written_offset(name: str) -> float | None:
    """Return the seconds by which a zone such as Z, +0530 or GMT-3 is ahead of UTC, or None."""
    first_word = name.partition("[")[0].partition(" (")[0].replace(" ", "")
    offset = first_word.removeprefix("UTC").removeprefix("GMT").rstrip("ABCDEFGHIJKLMNOPQRSTUVWXY")
    if first_word in ("UTC", "GMT", "Z"):
        return 0.0
    hours, _, minutes = offset[1:].partition(":")
    if len(hours) <= 2:
        offset = f"{offset[:1]}{hours:0>2}{minutes or '00'}"
    try:
        ahead = datetime.datetime.strptime(offset, "%z").utcoffset()
    except ValueError:
        return None
    return None if ahead is None else ahead.total_seconds()


def _moment(seconds: float, zone: zoneinfo.ZoneInfo, fold: int = 0) -> datetime.datetime:
    return (_EPOCH + datetime.timedelta(seconds=seconds)).replace(tzinfo=zone, fold=fold)


def _offset(moment: datetime.datetime) -> float:
    return (moment.utcoffset() or datetime.timedelta()).total_seconds()


def _offsets_by_name(zone: zoneinfo.ZoneInfo, seconds: Array) -> dict[str, float | None]:
    """Return the offset of each abbreviation that a zone has had around these local times."""
    days = np.arange(seconds.min() - 180 * DAY, seconds.max() + 180 * DAY, 10 * DAY)
    moments = [_moment(day, zone) for day in days.tolist()]
    offsets: dict[str, float | None] = {zone.key: None}  # The zone's own name tells nothing more.
    return offsets | {str(moment.tzname()): _offset(moment) for moment in moments}


def _zone_offsets(
    column: LogColumn, all_seconds: Array, rows: Integers, zone: zoneinfo.ZoneInfo
) -> Array:
    """Return the seconds by which each of the `rows`, from the oldest on, is ahead of UTC."""
    seconds = all_seconds[rows]
    quarters, of_row = np.unique(seconds // _QUARTER * _QUARTER, return_inverse=True)
    # The two differ in an hour that comes twice, and in one that is skipped.
    earlier, later = (
        np.array([_offset(_moment(quarter, zone, fold)) for quarter in quarters.tolist()])[of_row]
        for fold in (0, 1)
    )
    if (earlier < later).any():
        raise column.error_at(
            int(rows[(earlier < later).argmax()]),
            f"which the clocks of {zone.key} skipped. If the logger keeps no summer time, give "
            "timezone as UTC.",
        )

    offsets = earlier.copy()
    repeated = np.flatnonzero(earlier > later)
    for run in (
        np.split(repeated, np.flatnonzero(np.diff(repeated) > 1) + 1) if len(repeated) else ()
    ):
        switch = _second_pass(seconds, earlier, later, run)
        if switch is None:
            raise column.error_at(
                int(rows[run[0]]),
                f"which the clocks of {zone.key} showed twice, and the rows do not tell which. "
                "Add the zone's abbreviation to the times, or leave out the rows of that hour.",
            )
        offsets[run[switch:]] = later[run[switch:]]
    return offsets


def _second_pass(seconds: Array, earlier: Array, later: Array, run: Integers) -> int | None:
    """Return how many of a run of rows in a repeated hour are of its first pass, if that is clear.

    The clock may be seen to go back. Otherwise only evenly spaced rows can tell.
    """
    goes_back = np.flatnonzero(np.diff(seconds[run]) < 0)
    if len(goes_back):
        return int(goes_back[0]) + 1
    near = np.arange(max(run[0] - 3, 0), min(run[-1] + 4, len(seconds)))
    even = []
    for switch in range(len(run) + 1):
        is_later = (near >= run[0] + switch) & (near <= run[-1])
        gaps = np.diff(seconds[near] - np.where(is_later, later[near], earlier[near]))
        if len(gaps) >= 2 and np.ptp(gaps) <= 0.05 * gaps.max():
            even.append(switch)
    # If all the rows lie in that hour, every reading that is even gives the same differences.
    return even[0] if len(even) == 1 or (even and len(near) == len(run)) else None


def _refuse_change_of_clocks(column: LogColumn, all_seconds: Array, rows: Integers) -> None:
    """Ask for the zone if the rows lose or gain an hour early on a Sunday in spring or autumn."""
    seconds = all_seconds[rows]
    gaps = np.diff(seconds)
    if len(gaps) < 2:
        return
    usual = np.median(gaps)
    is_skip = (gaps > HOUR) & (np.abs(gaps - HOUR - usual) <= min(2 * usual, HOUR / 2))
    is_repeat = (gaps <= 0) & (gaps >= -HOUR) & (np.abs(gaps + HOUR - usual) <= HOUR / 2)
    for step in np.flatnonzero(is_skip | is_repeat):
        before, after = (
            _EPOCH + datetime.timedelta(seconds=time) for time in seconds[step : step + 2]
        )
        is_early = before.hour <= 3 or before.date() < after.date()
        if after.weekday() == 6 and after.month in (3, 4, 9, 10, 11) and is_early:
            raise column.error_at(
                int(rows[step + 1]),
                f"where the clocks may have been changed. {_GIVE_TIMEZONE}, "
                "or UTC if they were not.",
            )
