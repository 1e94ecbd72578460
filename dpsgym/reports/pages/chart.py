"""The headline chart: loss against operations, across plants."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dpsgym.envs import plots
from dpsgym.reports import tables
from dpsgym.reports.formats import one_line
from dpsgym.reports.pages.content import Standing

UNCOUNTED = 0.3  # where an agent that counts no operations stands


def _draw(axis: Axes, standing: Standing, colours: Mapping[str, str]) -> None:
    labels: list[tuple[float, float]] = []
    for row in standing.rows:
        place, colour = (row.operations or UNCOUNTED, row.over_oracle), colours[row.agent]
        axis.vlines(place[0], *row.interval, color=colour)
        axis.plot(*place, "o", color=colour, markersize=4.5)
        # A label goes to the left where the right is taken by a neighbour's.
        is_left = any((np.abs(np.log10(np.divide(place, at))) < (1, 0.09)).all() for at in labels)
        labels += [place] * (not is_left)
        axis.annotate(
            one_line(row.agent),
            place,
            (-6 if is_left else 6, 0),
            textcoords="offset points",
            color=colour,
            ha="right" if is_left else "left",
            va="center",
        )
    axis.axhline(1, color="k", linestyle="--", linewidth=1)
    axis.annotate("oracle", (UNCOUNTED, 1), (0, 3), textcoords="offset points")
    axis.set(xscale="log", yscale="log", xlabel="operations per step")
    axis.set_title(f"{standing.scenario}, {len(standing.plants)} plants")
    ticks = [1e2, 1e4, 1e6, 1e8]
    axis.set_xticks([UNCOUNTED, *ticks], ["none\ncounted", *map(tables.count, ticks)])
    axis.yaxis.set_major_formatter(lambda value, _: f"{value:g}")
    axis.yaxis.set_minor_formatter(lambda value, _: f"{value:g}" * (f"{value:e}"[0] in "25"))
    axis.margins(x=0.1)


@plots.styled()
def front_figure(standings: Sequence[Standing]) -> Figure:
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    axes = figure.subplots(1, len(standings), sharey=True, squeeze=False)[0]
    names = dict.fromkeys(row.agent for standing in standings for row in standing.rows)
    for axis, standing in zip(axes, standings, strict=True):
        _draw(axis, standing, {name: f"C{k}" for k, name in enumerate(names)})
    axes[0].set_ylabel("loss over the oracle's")
    return figure
