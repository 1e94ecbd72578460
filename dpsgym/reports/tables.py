"""The rows of the standings as cells of text."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from dpsgym.scoring.results import Result
from dpsgym.scoring.standings import Overall, Row

OVERALL_HEADER = (
    "Rank",
    "Agent",
    "Over oracle",
    "95 % interval",
    "Runaways",
    "Median step",
    "Operations",
)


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


class Column(NamedTuple):
    title: str
    key: str  # the field of `Row` that it sorts by
    text: Callable[[Row], str]


def _shown(title: str, key: str, text: Callable[[Any], str] = figure) -> Column:
    return Column(title, key, lambda row: text(getattr(row, key)))


def _interval(row: Row) -> str:
    return "" if row.loss_low is None else f"{figure(row.loss_low)} to {figure(row.loss_high)}"


def columns(rows: Sequence[Row]) -> list[Column]:
    """The loss and its parts are shown only where it is more than the ISM."""
    score = [_shown("ISM", "ism"), Column("95 % interval", "loss_low", _interval)]
    if any(row.loss != row.ism for row in rows):
        score = [_shown("Loss", "loss"), score[1], score[0], _shown("Move charge", "move_loss")]
        score += [_shown("Cost charge", "cost_loss")] * any(row.cost_loss for row in rows)
    return [
        Column("Rank", "loss", lambda row: row.rank),
        _shown("Agent", "agent", str),
        _shown("Knows", "knows", str),
        *score,
        _shown("Over oracle", "over_oracle"),
        _shown("Runaways", "runaways", str),
        _shown("Failures", "failures", str),
        _shown("Movement", "movement"),
        _shown("Median step", "median_seconds", seconds),
        _shown("Worst step", "worst_seconds", seconds),
        _shown("Operations", "operations", count),
        _shown("Off line", "offline_seconds", seconds),
        *[_shown("Training", "training", str)] * any(row.training for row in rows),
    ]


def table(rows: Sequence[Row]) -> list[list[str]]:
    """The header, and then each row's cells."""
    shown = columns(rows)
    lines = [[column.title for column in shown]]
    for row in rows:
        failed = ["", row.agent, row.knows, "failed", *[""] * (len(shown) - 4)]
        lines.append([column.text(row) for column in shown] if row.error is None else failed)
    return lines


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


def other_tasks(results: Sequence[Result]) -> list[list[str]]:
    """Results that have keywords or wrappers. With none there is no header either."""
    header = ["Plant", "Scenario", "Agent", "With", "Episodes", "Loss", "ISM"]
    rows = [
        [r.env, r.scenario, r.agent, r.departures, f"{len(r.seeds)} from seed {r.seeds[0]}"]
        + ([figure(r.loss), figure(r.ism)] if r.runs else ["failed", ""])
        for r in results
    ]
    return [header, *rows] if rows else []
