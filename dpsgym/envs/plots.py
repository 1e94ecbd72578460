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
from dpsgym.discretise.sections import mean_weights, whole_fields
from dpsgym.envs.recording import History
from dpsgym.model import Plant
from dpsgym.model.radial_grid import radial_interpolation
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
_DRAWN_RADII = 25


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
    """Draw each field at the nodes `x` on its own axis, and mark its sensors and its bounds.

    A field that varies across has a line for each radius, which is the fainter the further out.
    """
    plant = problem.plant
    sensors = problem.sensors
    marked_sensors = () if sensors.is_full else sensors.points
    for k, (axis, field) in enumerate(zip(axes, _shown_fields(plant), strict=True)):
        rows = plant.rows_of(field.name)
        positions = plant.positions(field.name, x)
        profiles = np.array([fields[plant.field_names[row]] for row in rows])
        for row, profile, alpha in zip(rows, profiles, np.linspace(1, 0.3, len(rows)), strict=True):
            axis.plot(positions, profile, color=f"C{k}", alpha=alpha)
            places = [place for sensed, place in marked_sensors if sensed == row]
            heights = np.interp(places, x, profile)
            marks = plant.positions(field.name, places)
            axis.plot(marks, heights, "kv", markersize=5, clip_on=False, in_layout=False)
        levels = _bound_levels(plant, field.name)
        for level in levels:
            axis.axhline(level, **_BOUND_LINE)
        shown = np.concatenate([profiles[np.isfinite(profiles)], field.range, levels])
        axis.set(ylabel=axis_label(field), xlim=(0, positions[-1]), ylim=_with_margin(shown))
    legend = "▼ sensors; faint: further out" if plant.sections else "▼ sensors"
    axes[0].set_title(f"Profiles ({legend})", loc="left")
    axes[-1].set_xlabel("position")


def _shown_fields(plant: Plant) -> list[Quantity]:
    """Return the plant's rows, with each field that varies across as a whole."""
    quantities = [*plant.fields, *(section.declared for section in plant.sections)]
    by_name = {quantity.name: quantity for quantity in quantities}
    return [by_name[name] for name in whole_fields(plant)]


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
    plant = problem.plant
    has_one_length = all(field.length in (None, plant.length) for field in plant.fields)
    rows = len(whole_fields(plant))
    profile_axes = left.subplots(rows, sharex=has_one_length, squeeze=False)[:, 0]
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
    """Return a figure with a colour map of each field, whose shape is (times, nodes).

    For a field that varies across it shows the mean, and beside it the last state in x and r.
    """
    plant = problem.plant
    shown = _shown_fields(plant)
    states = np.array([fields[name] for name in plant.field_names])
    width_ratios = [2, 1] if plant.sections else [1]
    figure = Figure(figsize=(7.5, 0.8 + 1.7 * len(shown)), layout="constrained")
    axes = figure.subplots(
        len(shown), len(width_ratios), sharex="col", squeeze=False, width_ratios=width_ratios
    )
    radii = {section.declared.name: section.radii for section in plant.sections}
    for (axis, *beside), field, weights in zip(axes, shown, mean_weights(plant), strict=True):
        rows = plant.rows_of(field.name)
        positions = plant.positions(field.name, x)
        means = np.tensordot(weights[rows], states[rows], 1)
        _colour_map(axis, times, positions, means.T, axis_label(field))
        axis.set_ylabel("position")
        if field.name in radii:
            drawn = np.linspace(0, radii[field.name][-1], _DRAWN_RADII)
            last = radial_interpolation(radii[field.name], drawn) @ states[rows, -1]
            _colour_map(beside[0], drawn, positions, last.T, "at the end")
            beside[0].set(xlabel="r over its greatest value", xlim=(0, 1))
            beside[0].tick_params(labelbottom=True)
            axis.set_title("mean across", loc="left")
        elif beside:
            beside[0].set_axis_off()
    axes[-1, 0].set_xlabel(time_label(problem))
    figure.suptitle(title)
    return figure


def _colour_map(axis: Axes, across: Array, upward: Array, values: Array, label: str) -> None:
    masked = np.ma.masked_invalid(values)
    mesh = axis.pcolormesh(across, upward, masked, shading="gouraud", rasterized=True)
    axis.figure.colorbar(mesh, ax=axis, label=label)
    axis.grid(False)
