"""Drawing a plant's profiles and an episode's history with Matplotlib."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from dpsgym import files
from dpsgym.arrays import Array
from dpsgym.model.symbols import Quantity
from dpsgym.scenarios import Problem

STYLE: Any = {
    "text.parse_math": False,  # users' names are plain text
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "legend.frameon": False,
}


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
    """One axis a field, with its sensors marked."""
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
        shown = np.concatenate([profile[np.isfinite(profile)], field.range])
        axis.set(ylabel=axis_label(field), xlim=(0, x[-1]), ylim=_with_margin(shown))
    axes[0].set_title("Profiles (▼ sensors)", loc="left")
    axes[-1].set_xlabel("position")


def _with_margin(values: Array) -> tuple[float, float]:
    margin = 0.04 * np.ptp(values)
    return values.min() - margin, values.max() + margin


def draw_history(axes: Sequence[Axes], problem: Problem, histories: Mapping[str, Any]) -> None:
    """One axis an output, then one an input. A history has times, outputs, setpoints and inputs."""
    plant, handles = problem.plant, []
    longest = max(histories.values(), key=lambda history: len(history.times))
    for k, name in enumerate(plant.output_names):
        dashes: dict[str, Any] = {"color": "k", "linestyle": "--", "linewidth": 1}
        handles = axes[k].step(longest.times, longest.setpoints[:, k], where="post", **dashes)
        for history in histories.values():
            handles += axes[k].plot(history.times, history.outputs[:, k])
        axes[k].set_ylabel(name)
    for k, (axis, entry) in enumerate(zip(axes[len(plant.outputs) :], plant.inputs, strict=True)):
        for history in histories.values():
            axis.step(history.times, history.inputs[:, k], where="pre", linewidth=1.1)
        axis.set(ylabel=axis_label(entry), ylim=_with_margin(np.array(entry.range)))
    # A leading space keeps Matplotlib from hiding a name that starts with an underscore.
    names = ["setpoint", *(f" {name}" for name in histories)]
    axes[0].legend(
        handles, names, ncols=min(len(names), 4), loc="lower left", bbox_to_anchor=(0, 1)
    )
    axes[-1].set_xlabel(time_label(problem))


def history_axes(figure: Figure | SubFigure, problem: Problem) -> list[Axes]:
    rows = len(problem.plant.outputs) + len(problem.plant.inputs)
    return list(figure.subplots(rows, sharex=True))


def overview_axes(figure: Figure, problem: Problem) -> tuple[list[Axes], list[Axes]]:
    """Axes for profiles on the left, and for a history on the right."""
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=[2, 3])[0]
    profiles = left.subplots(len(problem.plant.fields), sharex=True, squeeze=False)[:, 0]
    return list(profiles), history_axes(right, problem)


@styled()
def history_figure(problem: Problem, histories: Mapping[str, Any], title: str = "") -> Figure:
    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    draw_history(history_axes(figure, problem), problem, histories)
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
