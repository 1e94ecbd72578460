"""Drawing a plant's profiles and an episode's history with Matplotlib."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D

from dpsgym._support import checks, output_files
from dpsgym._support.arrays import Array, Interval
from dpsgym.envs.recording import History
from dpsgym.model import Plant
from dpsgym.model.symbols import Quantity
from dpsgym.tasks import Problem

STYLE: Any = {
    "text.parse_math": False,  # Users' names are plain text.
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "legend.frameon": False,
}
_BOUND_LINE: dict[str, Any] = {"color": "firebrick", "linestyle": ":", "linewidth": 1.2}
_MARGIN = 0.04  # of an axis's range, left free above and below
_MOST_LEGEND_COLUMNS = 5


def styled() -> Any:
    """Return a context, which also serves as a decorator, that gives a picture the usual look."""
    return matplotlib.rc_context(STYLE)


def axis_label(quantity: Quantity) -> str:
    """Return a quantity's name, with its unit if it has one."""
    return f"{quantity.name} ({quantity.unit})" if quantity.unit else quantity.name


def time_label(problem: Problem) -> str:
    """Return the label of a time axis, with the plant's time unit if it has one."""
    return f"time ({problem.plant.time_unit})" if problem.plant.time_unit else "time"


def format_of(path: str | Path) -> str:
    """Return the format that a picture's path asks for, which is PNG if it has no suffix."""
    formats = FigureCanvasBase.get_supported_filetypes()
    return checks.choice("format of a picture", Path(path).suffix[1:].lower() or "png", formats)


def save(figure: Figure, path: str | Path, dpi: int = 110) -> Path:
    """Write a figure in the format of the path's suffix, or as PNG if it has none."""
    path = Path(path)
    with output_files.replacing(path) as draft, styled():
        figure.savefig(draft, dpi=dpi, format=format_of(path))
    return path


def draw_profiles(
    axes: Sequence[Axes], problem: Problem, x: Array, fields: Mapping[str, Array]
) -> None:
    """Draw each field at the nodes `x` on its own axis, and mark its sensors and its bounds."""
    sensors = problem.sensors
    marked_sensors = () if sensors.is_full else sensors.points
    for k, (axis, field) in enumerate(zip(axes, problem.plant.fields, strict=True)):
        profile = fields[field.name]
        axis.plot(x, profile, color=f"C{k}")
        places = [position for field_index, position in marked_sensors if field_index == k]
        heights = np.interp(places, x, profile)
        axis.plot(places, heights, "kv", markersize=5, clip_on=False, in_layout=False)
        levels = _bound_levels(problem.plant, field.name)
        for level in levels:
            axis.axhline(level, **_BOUND_LINE)
        shown = np.concatenate([profile[np.isfinite(profile)], field.range, levels])
        axis.set(ylabel=axis_label(field), xlim=(0, x[-1]), ylim=_with_margin(shown))
    axes[0].set_title("Profiles (▼ sensors)", loc="left")
    axes[-1].set_xlabel("position")


def _bound_levels(plant: Plant, field_name: str) -> list[float]:
    """Return the level of each constraint that is a plain bound on one field."""
    bounds = [constraint.bound for constraint in plant.constraints if constraint.bound]
    return [level for name, level in bounds if name == field_name]


def _with_margin(values: Array) -> Interval:
    margin = _MARGIN * np.ptp(values)
    return values.min() - margin, values.max() + margin


def draw_history(axes: Sequence[Axes], problem: Problem, histories: Mapping[str, History]) -> None:
    """Draw named histories, on an axis for each output, then each input, then each constraint."""
    first_input = len(problem.plant.outputs)
    first_constraint = first_input + len(problem.plant.inputs)
    runs = list(histories.values())
    lines = _draw_outputs(axes[:first_input], problem, runs)
    _draw_inputs(axes[first_input:first_constraint], problem, runs)
    _draw_constraints(axes[first_constraint:], problem, runs)
    # A leading space keeps Matplotlib from hiding a name that starts with an underscore.
    names = ["setpoint", *(f" {name}" for name in histories)]
    columns = min(len(names), _MOST_LEGEND_COLUMNS)
    axes[0].legend(lines, names, ncols=columns, loc="lower left", bbox_to_anchor=(0, 1))
    axes[-1].set_xlabel(time_label(problem))


def _inexact_outputs(problem: Problem) -> list[int]:
    """Return the indices of the outputs whose readings are late, noisy or biased."""
    sensors = problem.sensors
    output_instruments = problem.instruments[sensors.parts.parameters.stop :]
    return [
        output
        for output, instrument in zip(sensors.measured_outputs, output_instruments, strict=True)
        if not instrument.is_exact
    ]


def _draw_outputs(
    axes: Sequence[Axes], problem: Problem, histories: Sequence[History]
) -> list[Line2D]:
    """Draw the outputs, and return the legend's lines: the setpoint's, and then each history's."""
    longest = max(histories, key=lambda history: len(history.times))
    inexact = _inexact_outputs(problem)
    for k, (axis, name) in enumerate(zip(axes, problem.plant.output_names, strict=True)):
        lines = axis.step(longest.times, longest.setpoints[:, k], "k--", where="post", linewidth=1)
        for n, history in enumerate(histories):
            colour = f"C{n}"
            lines += axis.plot(history.times, history.outputs[:, k], color=colour)
            if k in inexact:
                readings = history.readings[:, k]
                axis.plot(history.times, readings, ".", color=colour, markersize=2.5, alpha=0.6)
        axis.set_ylabel(f"{name}\n(dots: readings)" if k in inexact else name)
    return lines


def _draw_inputs(axes: Sequence[Axes], problem: Problem, histories: Sequence[History]) -> None:
    """Draw the applied inputs, and their commands too where an actuator is not ideal."""
    for k, (axis, entry) in enumerate(zip(axes, problem.plant.inputs, strict=True)):
        shows_commands = not problem.actuators[k].is_instant
        for n, history in enumerate(histories):
            colour = f"C{n}"
            axis.step(history.times, history.inputs[:, k], colour, where="pre", linewidth=1.1)
            if shows_commands:
                commands = history.commands[:, k]
                axis.step(history.times, commands, colour, where="pre", linewidth=0.7, alpha=0.4)
        label = axis_label(entry)
        if shows_commands:
            label += "\n(faint: command)"
        axis.set(ylabel=label, ylim=_with_margin(np.array(entry.range)))


def _draw_constraints(axes: Sequence[Axes], problem: Problem, histories: Sequence[History]) -> None:
    for k, (axis, constraint) in enumerate(zip(axes, problem.plant.constraints, strict=True)):
        axis.axhline(0, **_BOUND_LINE)
        for n, history in enumerate(histories):
            axis.plot(history.times, history.excesses[:, k], color=f"C{n}")
        axis.set_ylabel(f"{constraint.name}\n(excess)")


def _history_rows(problem: Problem) -> int:
    return len(problem.plant.outputs) + len(problem.plant.inputs) + len(problem.plant.constraints)


def history_axes(figure: Figure | SubFigure, problem: Problem) -> list[Axes]:
    """Add the axes that `draw_history` needs to a figure, and return them."""
    return list(figure.subplots(_history_rows(problem), sharex=True))


def overview_axes(figure: Figure, problem: Problem) -> tuple[list[Axes], list[Axes]]:
    """Add axes for profiles on the left and for a history on the right, and return both lists."""
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=[2, 3])[0]
    profile_axes = left.subplots(len(problem.plant.fields), sharex=True, squeeze=False)[:, 0]
    return list(profile_axes), history_axes(right, problem)


@styled()
def history_figure(problem: Problem, histories: Mapping[str, History], title: str = "") -> Figure:
    """Return a figure that compares named histories of one problem."""
    figure = Figure(figsize=(7.5, max(4.2, 1.4 * _history_rows(problem))), layout="constrained")
    axes = history_axes(figure, problem)
    draw_history(axes, problem, histories)
    first_input = len(problem.plant.outputs)
    for axis in axes[first_input : first_input + len(problem.plant.inputs)]:
        axis.autoscale(axis="y")  # Between the bounds, several agents' inputs would merge.
    figure.suptitle(title or f"{problem.name}, {problem.scenario}")
    return figure


@styled()
def space_time_figure(
    problem: Problem, times: Array, x: Array, fields: Mapping[str, Array], title: str
) -> Figure:
    """Return a figure with a colour map of each field, whose shape is (times, nodes)."""
    figure = Figure(figsize=(7.5, 0.8 + 1.7 * len(fields)), layout="constrained")
    axes = figure.subplots(len(fields), sharex=True, squeeze=False)[:, 0]
    for axis, field in zip(axes, problem.plant.fields, strict=True):
        values = np.ma.masked_invalid(fields[field.name].T)
        mesh = axis.pcolormesh(times, x, values, shading="gouraud", rasterized=True)
        figure.colorbar(mesh, ax=axis, label=axis_label(field))
        axis.set_ylabel("position")
        axis.grid(False)
    axes[-1].set_xlabel(time_label(problem))
    figure.suptitle(title)
    return figure
