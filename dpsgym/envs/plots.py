"""Drawing a plant's profiles and an episode's history with Matplotlib."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D

from dpsgym._support import files
from dpsgym._support.arrays import Array
from dpsgym.envs.recording import History
from dpsgym.model.symbols import Quantity
from dpsgym.tasks import Problem
from dpsgym.tasks.equipment import Actuator

STYLE: Any = {
    "text.parse_math": False,  # users' names are plain text
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "legend.frameon": False,
}
_BOUND: dict[str, Any] = {"color": "firebrick", "linestyle": ":", "linewidth": 1.2}


def styled() -> Any:
    """A context, or a decorator, for the look of every picture."""
    return matplotlib.rc_context(STYLE)


def axis_label(quantity: Quantity) -> str:
    return f"{quantity.name} ({quantity.unit})" if quantity.unit else quantity.name


def time_label(problem: Problem) -> str:
    return f"time ({problem.plant.time_unit})" if problem.plant.time_unit else "time"


def save(figure: Figure, path: str | Path, dpi: int = 110) -> Path:
    with files.replacing(Path(path)) as draft, styled():
        figure.savefig(draft, dpi=dpi, format=Path(path).suffix[1:] or "png")
    return Path(path)


def draw_profiles(
    axes: Sequence[Axes], problem: Problem, x: Array, fields: Mapping[str, Array]
) -> None:
    """One axis a field, with its sensors and its constraints marked."""
    sensors = problem.sensors
    for k, (axis, field) in enumerate(zip(axes, problem.plant.fields, strict=True)):
        profile = fields[field.name]
        axis.plot(x, profile, color=f"C{k}")
        places = [] if sensors.is_full else [at for owner, at in sensors.points if owner == k]
        axis.plot(
            places,
            np.interp(places, x, profile),
            "kv",
            markersize=5,
            clip_on=False,
            in_layout=False,
        )
        bounds = [c.bound for c in problem.plant.constraints]
        levels = [level for name, level in filter(None, bounds) if name == field.name]
        for level in levels:
            axis.axhline(level, **_BOUND)
        shown = np.concatenate([profile[np.isfinite(profile)], field.range, levels])
        axis.set(ylabel=axis_label(field), xlim=(0, x[-1]), ylim=_with_margin(shown))
    axes[0].set_title("Profiles (▼ sensors)", loc="left")
    axes[-1].set_xlabel("position")


def _with_margin(values: Array) -> tuple[float, float]:
    margin = 0.04 * np.ptp(values)
    return values.min() - margin, values.max() + margin


def _draw_outputs(
    axes: Sequence[Axes], problem: Problem, histories: Sequence[History]
) -> list[Line2D]:
    """Gives the setpoint's line and then each history's."""
    longest = max(histories, key=lambda history: len(history.times))
    sensors = problem.sensors
    instruments = problem.instruments[sensors.parts.parameters.stop :]
    inexact = [
        output
        for output, instrument in zip(sensors.measured_outputs, instruments, strict=True)
        if instrument.is_late or instrument.noise or any(instrument.bias)
    ]
    for k, (axis, name) in enumerate(zip(axes, problem.plant.output_names, strict=False)):
        lines = axis.step(longest.times, longest.setpoints[:, k], "k--", where="post", linewidth=1)
        for n, history in enumerate(histories):
            lines += axis.plot(history.times, history.outputs[:, k], color=f"C{n}")
            if k in inexact:
                axis.plot(
                    history.times,
                    history.readings[:, k],
                    ".",
                    color=f"C{n}",
                    markersize=2.5,
                    alpha=0.6,
                )
        axis.set_ylabel(f"{name}\n(dots: readings)" if k in inexact else name)
    return lines


def _draw_inputs(axes: Sequence[Axes], problem: Problem, histories: Sequence[History]) -> None:
    for k, (axis, entry) in enumerate(zip(axes, problem.plant.inputs, strict=False)):
        lags = problem.actuators[k] != Actuator()
        for n, history in enumerate(histories):
            axis.step(history.times, history.inputs[:, k], f"C{n}", where="pre", linewidth=1.1)
            if lags:
                axis.step(
                    history.times,
                    history.commands[:, k],
                    f"C{n}",
                    where="pre",
                    linewidth=0.7,
                    alpha=0.4,
                )
        label = axis_label(entry) + "\n(faint: command)" * lags
        axis.set(ylabel=label, ylim=_with_margin(np.array(entry.range)))


def _draw_constraints(axes: Sequence[Axes], problem: Problem, histories: Sequence[History]) -> None:
    for k, (axis, constraint) in enumerate(zip(axes, problem.plant.constraints, strict=True)):
        axis.axhline(0, **_BOUND)
        for n, history in enumerate(histories):
            axis.plot(history.times, history.excesses[:, k], color=f"C{n}")
        axis.set_ylabel(f"{constraint.name}\n(excess)")


def draw_history(axes: Sequence[Axes], problem: Problem, histories: Mapping[str, History]) -> None:
    """One axis for each output, then each input, then each constraint."""
    outputs = len(problem.plant.outputs)
    inputs = len(problem.plant.inputs)
    runs = [*histories.values()]
    handles = _draw_outputs(axes, problem, runs)
    _draw_inputs(axes[outputs:], problem, runs)
    _draw_constraints(axes[outputs + inputs :], problem, runs)
    # A leading space keeps Matplotlib from hiding a name that starts with an underscore.
    names = ["setpoint", *(f" {name}" for name in histories)]
    axes[0].legend(
        handles, names, ncols=min(len(names), 5), loc="lower left", bbox_to_anchor=(0, 1)
    )
    axes[-1].set_xlabel(time_label(problem))


def _history_rows(problem: Problem) -> int:
    return len(problem.plant.outputs) + len(problem.plant.inputs) + len(problem.plant.constraints)


def history_axes(figure: Figure | SubFigure, problem: Problem) -> list[Axes]:
    return list(figure.subplots(_history_rows(problem), sharex=True))


def overview_axes(figure: Figure, problem: Problem) -> tuple[list[Axes], list[Axes]]:
    """Axes for profiles on the left, and for a history on the right."""
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=[2, 3])[0]
    profiles = left.subplots(len(problem.plant.fields), sharex=True, squeeze=False)[:, 0]
    return list(profiles), history_axes(right, problem)


@styled()
def history_figure(problem: Problem, histories: Mapping[str, History], title: str = "") -> Figure:
    figure = Figure(figsize=(7.5, max(4.2, 1.4 * _history_rows(problem))), layout="constrained")
    axes = history_axes(figure, problem)
    outputs = len(problem.plant.outputs)
    draw_history(axes, problem, histories)
    for axis in axes[outputs : outputs + len(problem.plant.inputs)]:
        axis.autoscale(axis="y")  # between the bounds, several agents' inputs would merge
    figure.suptitle(title or f"{problem.name}, {problem.scenario}")
    return figure


@styled()
def space_time_figure(
    problem: Problem, times: Array, x: Array, fields: Mapping[str, Array]
) -> Figure:
    figure = Figure(figsize=(7.5, 0.8 + 1.7 * len(fields)), layout="constrained")
    axes = figure.subplots(len(fields), sharex=True, squeeze=False)[:, 0]
    for axis, field in zip(axes, problem.plant.fields, strict=True):
        values = np.ma.masked_invalid(fields[field.name].T)
        mesh = axis.pcolormesh(times, x, values, shading="gouraud", rasterized=True)
        figure.colorbar(mesh, ax=axis, label=axis_label(field))
        axis.set_ylabel("position")
        axis.grid(False)
    axes[-1].set_xlabel(time_label(problem))
    figure.suptitle(f"{problem.name}, {problem.scenario}")
    return figure
