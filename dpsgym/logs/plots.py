"""Pictures of a log beside a model."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Protocol

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dpsgym._support.arrays import Array
from dpsgym.envs.plots import save, styled
from dpsgym.logs.log import Log


class ReplayLike(Protocol):
    """What a plot needs of a `Replay`, whose module imports this one."""

    log: Log
    times: Array
    time_unit: str
    outputs: dict[str, Array]
    residuals: dict[str, Array]


def _time_label(unit: str) -> str:
    return f"time ({unit})" if unit else "time"


def _draw_quantity(replay: ReplayLike, name: str, value_axes: Axes, residual_axes: Axes) -> None:
    """Draw one quantity's logged and modelled values, and their difference."""
    if name in replay.residuals:
        value_axes.plot(replay.times, replay.log.columns[name], ".", markersize=3, label="log")
        residual_axes.plot(replay.times, replay.residuals[name], ".", markersize=3)
    if name in replay.outputs:
        value_axes.plot(replay.times, replay.outputs[name], color="C1", label="model")
        value_axes.legend()
    value_axes.set_ylabel(name)
    residual_axes.set_ylabel("log less model")


@styled()
def comparison(replays: Sequence[ReplayLike], path: str | Path | None) -> Figure:
    """Return a figure with a column for each log, and save it if there is a path.

    Each quantity has a row for its values and a row for its residuals.
    """
    names: list[str] = []
    for replay in replays:
        # A log with nothing to compare shows the model's outputs.
        shown = replay.residuals or replay.outputs
        names.extend(name for name in shown if name not in names)

    figure = Figure(figsize=(1.5 + 3.5 * len(replays), 3.6 * len(names)), layout="constrained")
    axes = figure.subplots(
        2 * len(names), len(replays), sharex="col", squeeze=False, height_ratios=[2, 1] * len(names)
    )
    for column, replay in zip(axes.T, replays, strict=True):
        for name, value_axes, residual_axes in zip(names, column[::2], column[1::2], strict=True):
            _draw_quantity(replay, name, value_axes, residual_axes)
        column[0].set_title(replay.log.name)
        column[-1].set_xlabel(_time_label(replay.time_unit))
    if path:
        save(figure, path)
    return figure


@styled()
def bands(
    times: Array, unit: str, curves: Mapping[str, tuple[Array, Array]], path: str | Path | None
) -> Figure:
    """Return a figure of estimates over time, and save it if there is a path.

    Each curve is a mean and a standard deviation, and is drawn with a band of two deviations.
    """
    figure = Figure(figsize=(7, 0.6 + 1.8 * len(curves)), layout="constrained")
    axes = figure.subplots(len(curves), sharex=True, squeeze=False)[:, 0]
    for axis, (name, (mean, std)) in zip(axes, curves.items(), strict=True):
        axis.plot(times, mean)
        axis.fill_between(times, mean - 2 * std, mean + 2 * std, alpha=0.25, linewidth=0)
        axis.set_ylabel(name)
    axes[-1].set_xlabel(_time_label(unit))
    if path:
        save(figure, path)
    return figure
