"""The rows of the standings as cells of text."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from dpsgym._support.arrays import Interval
from dpsgym.results.overall import Overall
from dpsgym.results.result import Result
from dpsgym.results.standings import Row
from dpsgym.tasks.operation import FLOOR_ERROR

R = TypeVar("R", Row, Overall)

FLOOR = (
    f"In operate, shift and economise, a ratio adds a floor to both losses: that of a constant "
    f"error of {100 * FLOOR_ERROR:g} % of the setpoints' half-range."
)


def figure(value: float | None, digits: int = 3) -> str:
    if value is None:
        return ""
    text = f"{value:#.{digits}g}".rstrip(".")
    return f"{float(text):,.0f}" if "e+" in text and abs(value) < 1e9 else text


def span(interval: Interval | None) -> str:
    return " to ".join(map(figure, interval or ()))


def estimate(value: float | None, interval: Interval | None) -> str:
    return figure(value) + (f" ({span(interval)})" if interval else "")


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


class Column(NamedTuple, Generic[R]):
    title: str
    value: Callable[[R], float | str | None]  # what it sorts by
    text: Callable[[R], str]


def _shown(title: str, key: str, text: Callable[[Any], str] = figure) -> Column[Any]:
    return Column(title, lambda row: getattr(row, key), lambda row: text(getattr(row, key)))


def _interval(row: Row) -> str:
    return "" if row.loss_low is None else f"{figure(row.loss_low)} to {figure(row.loss_high)}"


_CHARGES = {
    "Running charge": "running_loss",
    "Move charge": "move_loss",
    "Constraint charge": "cost_loss",
}
_TIME = _shown("Time per step", "median_seconds", seconds)
_COSTS = (
    _shown("Operations", "operations", count),
    _shown("Offline time", "offline_seconds", seconds),
)


def columns(rows: Sequence[Row]) -> list[Column[Row]]:
    """The loss and its parts are shown only where it is more than the ISM."""
    score = [_shown("ISM", "ism"), Column[Row]("95 % interval", lambda r: r.loss_low, _interval)]
    if any(not math.isclose(row.loss or 0, row.ism or 0) for row in rows):
        ism, interval = score
        score = [_shown("Loss", "loss"), interval]
        if any(row.cost is not None for row in rows):
            score.append(_shown("Constraint cost", "cost"))
        if any(row.ism for row in rows):
            score.append(ism)
        if any(row.ism and not math.isclose(row.error_loss or 0, row.ism) for row in rows):
            score.append(_shown("Error charge", "error_loss"))
        for title, part in _CHARGES.items():
            if any(getattr(row, part) for row in rows):
                score.append(_shown(title, part))
    return [
        Column("Rank", lambda row: row.loss, lambda row: row.rank),
        _shown("Agent", "agent", str),
        _shown("Knows", "knows", str),
        *score,
        _shown("Over oracle", "over_oracle"),
        _shown("Runaways", "runaways", str),
        _shown("Failures", "failures", str),
        _shown("Movement", "movement"),
        _TIME,
        _shown("Slowest step", "worst_seconds", seconds),
        *_COSTS,
        *[_shown("Training", "training", str)] * any(row.training for row in rows),
    ]


def halves(rows: Sequence[Row]) -> tuple[list[Column[Row]], list[Column[Row]]]:
    """The score's columns and the compute's, since few screens are wide enough for both."""
    shown = columns(rows)
    middle = shown.index(_TIME)
    return [*shown[:2], *shown[3:middle]], [*shown[:3], *shown[middle:]]


def table(rows: Sequence[Row], shown: Sequence[Column[Row]] | None = None) -> list[list[str]]:
    """The header, and then each row's cells."""
    shown = shown or columns(rows)
    lines = [[column.title for column in shown]]
    for row in rows:
        names = [column.text(row) for column in shown if column.title in ("Rank", "Agent", "Knows")]
        failed = [*names, "failed", *[""] * (len(shown) - len(names) - 1)]
        lines.append([column.text(row) for column in shown] if row.error is None else failed)
    return lines


def rises(usual: Sequence[Overall], shifted: Sequence[Overall]) -> dict[str, float]:
    """By agent, how many times higher its own loss is on `shift`, over the same plants."""
    before = {row.agent: row.mean_loss for row in usual}
    return {
        row.agent: row.mean_loss / before[row.agent] for row in shifted if before.get(row.agent)
    }


def overall_columns(on_shift: Mapping[str, float]) -> list[Column[Overall]]:
    """The cost comes early, so that a narrow screen shows it."""
    rise = Column[Overall](
        "Rise on shift",
        lambda row: on_shift.get(row.agent),
        lambda row: f"{figure(on_shift[row.agent])} times" if row.agent in on_shift else "",
    )
    return [
        Column("Rank", lambda row: row.over_oracle, lambda row: row.rank),
        _shown("Agent", "agent", str),
        Column(
            "Loss over oracle",
            lambda row: row.over_oracle,
            lambda row: estimate(row.over_oracle, row.interval),
        ),
        _TIME,
        *_COSTS,
        *([rise] if on_shift else []),
        Column(
            "On plants like them",
            lambda row: row.population_low,
            lambda row: span((row.population_low, row.population_high)),
        ),
        _shown("ISM over oracle", "ism_over_oracle"),
        Column(
            "Worst plant",
            lambda row: row.worst_ratio,
            lambda row: f"{figure(row.worst_ratio)} {row.worst_plant}",
        ),
        _shown("Runaways", "runaways", str),
    ]


def cells(shown: Sequence[Column[R]], rows: Sequence[R]) -> list[list[str]]:
    return [[column.title for column in shown], *([c.text(row) for c in shown] for row in rows)]


def constraint_record(result: Result, name: str) -> tuple[float, float, float]:
    """The share of episodes that break it, the mean time over it, and the largest excess."""
    times = result.column(f"time_over:{name}")
    peaks = result.column(f"peak_excess:{name}")
    return float((times > 0).mean()), float(times.mean()), float(peaks.max(initial=0.0))


def constraint_table(results: Sequence[Result]) -> list[list[str]]:
    """How each agent kept each constraint. With no constraint there is no header either."""
    rows = []
    for name in dict.fromkeys(name for result in results for name in result.constraints):
        for result in (result for result in results if name in result.constraints):
            share, time, peak = constraint_record(result, name)
            rows.append([name, result.agent, f"{100 * share:.0f} %", figure(time), figure(peak)])
    header = ["Constraint", "Agent", "Episodes that break it", "Mean time over", "Largest excess"]
    return [header, *rows] if rows else []


def other_tasks(results: Sequence[Result]) -> list[list[str]]:
    """Results that have keywords or wrappers. With none there is no header either."""
    header = ["Plant", "Scenario", "Agent", "With", "Episodes", "Loss", "ISM"]
    rows = [
        [r.env, r.scenario, r.agent, r.departures, f"{len(r.seeds)} from seed {r.seeds[0]}"]
        + ([figure(r.loss), figure(r.ism)] if r.runs else ["failed", ""])
        for r in results
    ]
    return [header, *rows] if rows else []
