"""Numbers as short text, and the rows of the standings as tables of such text."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Generic, NamedTuple, TypeVar

from dpsgym._support.arrays import Interval
from dpsgym.results.overall import OverallRow
from dpsgym.results.result import Result
from dpsgym.results.standings import PlantRow
from dpsgym.tasks.operation import FLOOR_ERROR

RowT = TypeVar("RowT", PlantRow, OverallRow)

FLOOR_NOTE = (
    f"In operate, shift and economise, a ratio adds a floor to both losses: that of a constant "
    f"error of {100 * FLOOR_ERROR:g} % of the setpoints' half-range."
)


def figure(value: float | None, digits: int = 3) -> str:
    """Return a number to some significant digits, as in "0.250" and "12,300". None gives ""."""
    if value is None:
        return ""
    text = f"{value:#.{digits}g}".rstrip(".")
    # A large number is written out in full, up to a billion.
    if "e+" in text and abs(value) < 1e9:
        return f"{float(text):,.0f}"
    return text


def span(interval: Interval | None) -> str:
    """Return an interval as in "1.20 to 1.50". None gives ""."""
    if not interval:
        return ""
    low, high = interval
    return f"{figure(low)} to {figure(high)}"


def estimate(value: float | None, interval: Interval | None) -> str:
    """Return a value with its interval, if it has one, as in "1.30 (1.20 to 1.50)"."""
    if not interval:
        return figure(value)
    return f"{figure(value)} ({span(interval)})"


def _in_units(value: float | None, units: dict[str, float]) -> str:
    """Return a value to two digits in the largest unit that it reaches, or else in the smallest.

    `units` has the size of each unit, from the smallest up.
    """
    if value is None:
        return ""
    reached = [unit for unit, size in units.items() if value >= size]
    unit = reached[-1] if reached else next(iter(units))
    rounded = float(f"{value / units[unit]:.2g}")
    return f"{rounded:g} {unit}".strip()


def seconds(value: float | None) -> str:
    """Return a time in seconds as in "120 µs" or "3.4 s". None gives ""."""
    return _in_units(value, {"µs": 1e-6, "ms": 1e-3, "s": 1.0})


def count(value: float | None) -> str:
    """Return a count as in "120" or "3.4 M". None gives ""."""
    return _in_units(value, {"": 1.0, "k": 1e3, "M": 1e6, "G": 1e9})


def share(value: float | None) -> str:
    """Return a fraction as in "0.43 %" or "12 %". None gives ""."""
    return "" if value is None else f"{float(f'{100 * value:.2g}'):g} %"


class TableColumn(NamedTuple, Generic[RowT]):
    """A column in the table of a standing.

    Attributes:
        sort_value: gives the value by which the HTML page sorts a row.
        text: gives a row's cell.
        is_label: whether the column says who the agent is, so that a failed agent has it too.
    """

    title: str
    sort_value: Callable[[RowT], float | str | None]
    text: Callable[[RowT], str]
    is_label: bool = False


def _field_column(
    title: str, field: str, show: Callable[[float | None], str] = figure
) -> TableColumn:
    """Return the column that shows and sorts by one field of a row."""
    value_of = operator.attrgetter(field)
    return TableColumn(title, value_of, lambda row: show(value_of(row)))


def _loss_interval(row: PlantRow) -> str:
    if row.loss_low is None or row.loss_high is None:
        return ""
    return span((row.loss_low, row.loss_high))


def _operations_text(row: PlantRow | OverallRow) -> str:
    return count(row.operations) + (" (claimed)" if row.claims_operations else "")


_RANK = TableColumn[PlantRow](
    "Rank", lambda row: row.loss, lambda row: row.rank_text, is_label=True
)
_AGENT = _field_column("Agent", "agent", str)._replace(is_label=True)
_KNOWS = _field_column("Knows", "knows", str)._replace(is_label=True)
_RUNAWAYS = _field_column("Runaways", "runaway_share", share)
_STEP_TIME = _field_column("Time per step", "median_seconds", seconds)
_OPERATIONS = _field_column("Operations", "operations")._replace(text=_operations_text)
_OFFLINE_TIME = _field_column("Offline time", "offline_seconds", seconds)
_CHARGES = (
    _field_column("Running charge", "running_loss"),
    _field_column("Move charge", "move_loss"),
    _field_column("Constraint charge", "cost_loss"),
)


def _loss_columns(rows: Sequence[PlantRow]) -> list[TableColumn[PlantRow]]:
    """Return the columns of the loss and of those parts of it that some row has.

    Where every loss is just the ISM, only the ISM is shown.
    """
    ism = _field_column("ISM", "ism")
    interval = TableColumn[PlantRow]("95 % interval", lambda row: row.loss_low, _loss_interval)
    if all(math.isclose(row.loss or 0, row.ism or 0) for row in rows):
        return [ism, interval]

    columns = [_field_column("Loss", "loss"), interval]
    if any(row.cost is not None for row in rows):
        columns.append(_field_column("Constraint cost", "cost"))
    if any(row.ism for row in rows):
        columns.append(ism)
    if any(row.ism and not math.isclose(row.error_loss or 0, row.ism) for row in rows):
        columns.append(_field_column("Error charge", "error_loss"))
    for charge in _CHARGES:
        if any(charge.sort_value(row) for row in rows):
            columns.append(charge)
    return columns


def _score_columns(rows: Sequence[PlantRow]) -> list[TableColumn[PlantRow]]:
    return [
        *_loss_columns(rows),
        _field_column("Over oracle", "over_oracle"),
        _RUNAWAYS,
        _field_column("Failures", "failures", str),
        _field_column("Movement", "movement"),
    ]


def _compute_columns(rows: Sequence[PlantRow]) -> list[TableColumn[PlantRow]]:
    slowest_step = _field_column("Slowest step", "worst_seconds", seconds)
    columns = [_STEP_TIME, slowest_step, _OPERATIONS, _OFFLINE_TIME]
    if any(row.training for row in rows):
        columns.append(_field_column("Training", "training", str))
    return columns


def plant_columns(rows: Sequence[PlantRow]) -> list[TableColumn[PlantRow]]:
    """Return all the columns of the standing on one plant."""
    return [_RANK, _AGENT, _KNOWS, *_score_columns(rows), *_compute_columns(rows)]


def halves(
    rows: Sequence[PlantRow],
) -> tuple[list[TableColumn[PlantRow]], list[TableColumn[PlantRow]]]:
    """Return the columns of the score and of the computing cost, for two narrower tables."""
    return [_RANK, _AGENT, *_score_columns(rows)], [_RANK, _AGENT, _KNOWS, *_compute_columns(rows)]


def table(
    rows: Sequence[PlantRow], columns: Sequence[TableColumn[PlantRow]] | None = None
) -> list[list[str]]:
    """Return the header and the rows of the standing on one plant, by default with all columns."""
    columns = columns or plant_columns(rows)
    lines = [[column.title for column in columns]]
    for row in rows:
        if row.error is None:
            lines.append([column.text(row) for column in columns])
        else:
            labels = [column.text(row) for column in columns if column.is_label]
            blanks = [""] * (len(columns) - len(labels) - 1)
            lines.append([*labels, "failed", *blanks])
    return lines


def rises_on_shift(
    on_operate: Sequence[OverallRow], on_shift: Sequence[OverallRow]
) -> dict[str, float]:
    """Return each agent's loss on `shift` over its loss on `operate`, on the same plants."""
    usual = {(row.agent, row.plant_count): row.mean_loss for row in on_operate}
    return {
        row.agent: row.mean_loss / usual[row.agent, row.plant_count]
        for row in on_shift
        if usual.get((row.agent, row.plant_count))
    }


def ratio_text(row: OverallRow) -> str:
    """Return an agent's ratio across plants with its interval, which the divisor has none of."""
    return "1" if row.agent == row.divisor else estimate(row.ratio, row.interval)


def _unless_divisor(row: OverallRow, text: str) -> str:
    return "" if row.agent == row.divisor else text


def overall_columns(
    rows: Sequence[OverallRow], rises: Mapping[str, float]
) -> list[TableColumn[OverallRow]]:
    """Return the columns of a standing across plants. `rises` is from `rises_on_shift`.

    The computing cost comes early, so that a narrow screen shows it.
    """
    columns: list[TableColumn[OverallRow]] = [
        TableColumn("Rank", lambda row: row.ratio, lambda row: row.rank_text, is_label=True),
        _AGENT,
        TableColumn(f"Loss over {rows[0].divisor}", lambda row: row.ratio, ratio_text),
        _STEP_TIME,
        _OPERATIONS,
        _field_column("Median", "median_ratio"),
        _field_column("Plants", "plant_count", str),
        _OFFLINE_TIME,
    ]
    if any(row.ism_ratio for row in rows):
        columns.append(_field_column("ISM ratio", "ism_ratio"))
    if rises:
        columns.append(
            TableColumn(
                "Rise on shift",
                lambda row: rises.get(row.agent),
                lambda row: f"{figure(rises[row.agent])} times" if row.agent in rises else "",
            )
        )
    columns += [
        TableColumn(
            "On plants like them",
            lambda row: row.population_low,
            lambda row: _unless_divisor(row, span((row.population_low, row.population_high))),
        ),
        TableColumn(
            "Worst plant",
            lambda row: row.worst_ratio,
            lambda row: _unless_divisor(row, f"{figure(row.worst_ratio)} {row.worst_plant}"),
        ),
        _RUNAWAYS,
    ]
    return columns


def overall_table(
    rows: Sequence[OverallRow], columns: Sequence[TableColumn[OverallRow]]
) -> list[list[str]]:
    """Return the header and the rows of a standing across plants."""
    header = [column.title for column in columns]
    return [header, *([column.text(row) for column in columns] for row in rows)]


class ConstraintRecord(NamedTuple):
    """How an agent kept one constraint, over all its episodes.

    Attributes:
        broken_share: the share of the episodes that break the constraint.
        time_over: an episode's mean time beyond the constraint.
        peak_excess: the largest excess in any episode.
    """

    broken_share: float
    time_over: float
    peak_excess: float


def constraint_record(result: Result, name: str) -> ConstraintRecord:
    """Return how an agent kept the constraint of this name."""
    times = result.column(f"time_over:{name}")
    peaks = result.column(f"peak_excess:{name}")
    return ConstraintRecord(
        broken_share=float((times > 0).mean()),
        time_over=float(times.mean()),
        peak_excess=float(peaks.max(initial=0.0)),
    )


def constraint_table(results: Sequence[Result], name: str) -> list[list[str]]:
    """Return the table of how each agent kept the constraint of this name."""
    lines = [["Agent", "Episodes that break it", "Mean time over", "Largest excess"]]
    for result in results:
        if name in result.constraints:
            record = constraint_record(result, name)
            lines.append(
                [
                    result.agent,
                    share(record.broken_share),
                    figure(record.time_over),
                    figure(record.peak_excess),
                ]
            )
    return lines


def other_tasks_table(results: Sequence[Result]) -> list[list[str]]:
    """Return the table of results with keywords or wrappers. With none it has no header either."""
    if not results:
        return []
    lines = [["Plant", "Scenario", "Agent", "With", "Episodes", "Loss", "ISM"]]
    for result in results:
        labels = [result.env, result.scenario, result.agent, result.departures]
        episodes = f"{len(result.seeds)} from seed {result.seeds[0]}"
        scores = [figure(result.loss), figure(result.ism)] if result.runs else ["failed", ""]
        lines.append([*labels, episodes, *scores])
    return lines
