"""The outcome of a sweep, as a table, a CSV file and a picture."""

import dataclasses
import json
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dpsgym._support import checks, output_files
from dpsgym.reports import formats
from dpsgym.results import statistics
from dpsgym.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PANEL_INCHES = 4.2, 2.6
_MOST_TICKS = 8  # values that each get a tick of their own


@dataclass(frozen=True)
class CurvePoint:
    """One agent's scores at one value of one key. A failed agent has an `error` and no figures.

    The fields are the columns of the CSV file. Those that end in `_low` and `_high` are the ends of
    95 % intervals.

    Attributes:
        runs: the agent's training seeds, or 1.
        loss: the mean over the episodes and the runs.
        runaways: the share of them in which the plant ran away.
    """

    key: str
    value: object
    agent: str
    episodes: int
    runs: int
    loss: float | None = None
    loss_low: float | None = None
    loss_high: float | None = None
    runaways: float | None = None
    runaways_low: float | None = None
    runaways_high: float | None = None
    error: str | None = None

    @classmethod
    def of(cls, key: str, value: object, result: Result) -> "CurvePoint":
        """Return the point that a result gives."""
        point = cls(key, value, result.agent, len(result.seeds), len(result.runs))
        if not result.runs:
            return dataclasses.replace(point, error=result.error)
        loss_low, loss_high = result.loss_interval
        runaways = float(result.column("runaway").mean())
        runaways_low, runaways_high = statistics.share_interval(runaways, len(result.seeds))
        return dataclasses.replace(
            point,
            loss=result.loss,
            loss_low=loss_low,
            loss_high=loss_high,
            runaways=runaways,
            runaways_low=runaways_low,
            runaways_high=runaways_high,
        )

    @property
    def value_text(self) -> str:
        """The value as a table or an axis shows it."""
        if isinstance(self.value, str):
            return self.value
        return f"{self.value:g}" if isinstance(self.value, float) else json.dumps(self.value)


def check_suffix(path: str | Path) -> None:
    """Refuse a path whose ending is not that of a CSV file."""
    checks.choice("ending of a sweep's file", Path(path).suffix.lower(), [".csv"])


@dataclass(frozen=True, repr=False)
class Curves:
    """What `sweep` returns: a curve for each agent and key. Print it, plot it, or save it."""

    plant: str
    scenario: str
    points: list[CurvePoint]

    @property
    def keys(self) -> list[str]:
        """The paths that were varied."""
        return list(dict.fromkeys(point.key for point in self.points))

    @property
    def agents(self) -> list[str]:
        """The agents' labels."""
        return list(dict.fromkeys(point.agent for point in self.points))

    def curve(self, key: str, agent: str) -> list[CurvePoint]:
        """Return one agent's points for one key, in the order in which the values were given."""
        checks.choice("key", key, self.keys)
        checks.choice("agent", agent, self.agents)
        return [point for point in self.points if (point.key, point.agent) == (key, agent)]

    def table(self) -> list[tuple[str, ...]]:
        """Return the header and the rows as text."""
        header = ["Key", "Agent", "Value", "Loss", "95 % interval", "Runaways", "Error"]
        rows = [
            _row(point)
            for key in self.keys
            for agent in self.agents
            for point in self.curve(key, agent)
        ]
        return formats.without_empty_columns([header, *rows])

    def __repr__(self) -> str:
        return f"{self.plant}, {self.scenario}\n\n{formats.aligned(self.table())}"

    def save(self, path: str | Path) -> None:
        """Write a CSV file with a row for each point."""
        check_suffix(path)
        header = [field.name for field in dataclasses.fields(CurvePoint)]
        rows = [
            (vars(point) | {"value": point.value if _is_number(point) else point.value_text})
            for point in self.points
        ]
        text = formats.csv_text([header, *(list(row.values()) for row in rows)])
        output_files.write_text(Path(path), text)

    def plot(self, path: str | Path | None = None) -> "Figure":
        """Return a figure with the loss and the runaways against each key. Save it to any path."""
        from matplotlib.figure import Figure
        from matplotlib.ticker import LogFormatter, PercentFormatter

        from dpsgym.envs import plots

        width, height = _PANEL_INCHES
        with plots.styled():
            figure = Figure((1 + width * len(self.keys), 1.7 * height), layout="constrained")
            loss_axes, runaway_axes = figure.subplots(
                2, len(self.keys), sharex="col", sharey="row", squeeze=False, height_ratios=[2, 1]
            )
            for key, above, below in zip(self.keys, loss_axes, runaway_axes, strict=True):
                for index, agent in enumerate(self.agents):
                    curve = self.curve(key, agent)
                    _draw(above, curve, "loss", f"C{index}")
                    _draw(below, curve, "runaways", f"C{index}")
                below.set_xlabel(key)
            if all(point.loss for point in self.points if not point.error):
                loss_axes[0].set_yscale("log")
                # The default labels are written in TeX, which the plain style does not parse.
                loss_axes[0].yaxis.set_major_formatter("{x:g}")
                loss_axes[0].yaxis.set_minor_formatter(LogFormatter())
            loss_axes[0].set_ylabel("loss")
            # Labels are given outright, since Matplotlib skips those that begin with "_".
            loss_axes[0].legend(loss_axes[0].get_lines(), self.agents)
            runaway_axes[0].set(ylabel="runaways", ylim=(-0.03, 1.03))
            runaway_axes[0].yaxis.set_major_formatter(PercentFormatter(1))
            title = f"{self.plant}, {self.scenario}, with 95 % intervals"
            loss_axes[0].set_title(title, loc="left")
        if path is not None:
            plots.save(figure, path)
        return figure


def _is_number(point: CurvePoint) -> bool:
    return isinstance(point.value, Real) and not isinstance(point.value, bool)


def _row(point: CurvePoint) -> list[str]:
    place = [point.key, point.agent, point.value_text]
    if point.error:
        return [*place, "", "", "", point.error]
    interval = f"{point.loss_low:.3g} to {point.loss_high:.3g}" if point.episodes > 1 else ""
    return [*place, f"{point.loss:.3g}", interval, f"{point.runaways:.0%}".replace("%", " %"), ""]


def _draw(axes: "Axes", curve: list[CurvePoint], metric: str, colour: str) -> None:
    """Draw a metric and its interval. Values that are not all numbers are spaced evenly."""
    is_numeric = all(map(_is_number, curve))
    places = np.array([point.value for point in curve] if is_numeric else range(len(curve)), float)
    if not is_numeric or len(curve) <= _MOST_TICKS:
        axes.set_xticks(places, [point.value_text for point in curve])
    order = places.argsort()
    mean, low, high = (
        np.array([getattr(point, name) for point in curve], float)[order]
        for name in (metric, f"{metric}_low", f"{metric}_high")
    )
    axes.plot(places[order], mean, "o-", color=colour, markersize=4)
    # An interval that reaches 0 would have no end on a logarithmic axis.
    least = mean / 10 if metric == "loss" else 0.0
    axes.fill_between(places[order], np.maximum(low, least), high, color=colour, alpha=0.15, lw=0)
