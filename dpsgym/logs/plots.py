"""Pictures of a log beside a model."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Protocol

from matplotlib.figure import Figure

from dpsgym._support.arrays import Array
from dpsgym.envs.plots import save, styled
from dpsgym.logs.log import Log


class Compared(Protocol):
    log: Log
    times: Array
    time_unit: str
    outputs: dict[str, Array]
    residuals: dict[str, Array]


def _time_label(unit: str) -> str:
    return f"time ({unit})" if unit else "time"


@styled()
def comparison(replays: Sequence[Compared], path: str | Path | None) -> Figure:
    """A column for each log, and two rows for each quantity."""
    names = [*dict.fromkeys(name for one in replays for name in one.residuals or one.outputs)]
    figure = Figure(figsize=(1.5 + 3.5 * len(replays), 3.6 * len(names)), layout="constrained")
    axes = figure.subplots(
        2 * len(names), len(replays), sharex="col", squeeze=False, height_ratios=[2, 1] * len(names)
    )
    for column, one in zip(axes.T, replays, strict=True):
        for name, values, residuals in zip(names, column[::2], column[1::2], strict=True):
            if name in one.residuals:
                values.plot(one.times, one.log.columns[name], ".", markersize=3, label="log")
                residuals.plot(one.times, one.residuals[name], ".", markersize=3)
            if name in one.outputs:
                values.plot(one.times, one.outputs[name], color="C1", label="model")
                values.legend()
            values.set_ylabel(name)
            residuals.set_ylabel("log less model")
        column[0].set_title(one.log.name)
        column[-1].set_xlabel(_time_label(one.time_unit))
    if path:
        save(figure, path)
    return figure


@styled()
def bands(
    times: Array, unit: str, curves: Mapping[str, tuple[Array, Array]], path: str | Path | None
) -> Figure:
    """Each mean, within two standard deviations."""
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
