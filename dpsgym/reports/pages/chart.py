"""The headline chart: loss against operations, across plants."""

from collections.abc import Mapping, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Annotation
from matplotlib.transforms import Bbox

from dpsgym.envs import plots
from dpsgym.reports import tables
from dpsgym.reports.formats import one_line
from dpsgym.reports.pages.content import Standing

UNCOUNTED = 0.3  # where an agent that counts no operations stands
# Where a label may stand, best first: its offset from its dot, in points, and its alignment.
SIDES = [
    ((6, 0), "left", "center"),
    ((-6, 0), "right", "center"),
    ((0, -5), "center", "top"),
    ((0, 5), "center", "bottom"),
    ((16, -14), "left", "center"),
    ((-16, 14), "right", "center"),
    ((16, 14), "left", "center"),
    ((-16, -14), "right", "center"),
]
FARTHEST = 10  # times the best loss. Agents past it would squeeze the contenders together.


def _draw(axis: Axes, standing: Standing, colours: Mapping[str, str]) -> list[Annotation]:
    labels = []
    limit = FARTHEST * standing.rows[0].over_oracle
    for row in (row for row in standing.rows if row.over_oracle <= limit):
        place = (row.operations or UNCOUNTED, row.over_oracle)
        colour = colours[row.agent]
        axis.vlines(place[0], *row.interval, color=colour)
        axis.plot(*place, "o", color=colour, markersize=4.5)
        text = f"{one_line(row.agent)} {tables.figure(row.over_oracle)}"
        label = axis.annotate(text, place, (0, 0), textcoords="offset points")
        label.set(color=colour, in_layout=False)
        labels.append(label)
    axis.axhline(1, color="k", linestyle="--", linewidth=1)
    axis.annotate("oracle", (0, 1), (4, 3), ("axes fraction", "data"), "offset points")
    axis.set(xscale="log", yscale="log", xlabel="operations per step")
    far = ", ".join(one_line(row.agent) for row in standing.rows if row.over_oracle > limit)
    title = f"{standing.scenario}, {len(standing.plants)} plants"
    axis.set_title(f"{title} (off the top: {far})" if far else title, wrap=True)
    ticks = [1e2, 1e4, 1e6, 1e8]
    axis.set_xticks([UNCOUNTED, *ticks], ["none\ncounted", *map(tables.count, ticks)])
    axis.yaxis.set_major_formatter(lambda value, _: f"{value:g}")
    axis.yaxis.set_minor_formatter(
        lambda value, _: f"{value:g}" if f"{value:e}"[0] in "235" else ""
    )
    axis.margins(x=0.1)
    return labels


def _spread_out(axis: Axes, labels: Sequence[Annotation]) -> None:
    """Give each label the first side on which it is inside the axes and clear of the others."""
    taken = [Bbox([axis.transData.transform(label.xy)] * 2).padded(4) for label in labels]
    for label in labels:
        for offset, across, up in SIDES:
            label.set(position=offset, ha=across, va=up)
            box = label.get_window_extent()
            if axis.bbox.containsx(box.x1) and not box.count_overlaps(taken):
                break
        taken.append(box)


@plots.styled()
def front_figure(standings: Sequence[Standing]) -> Figure:
    figure = Figure(figsize=(10, 5), layout="constrained")
    axes = figure.subplots(1, len(standings), sharey=True, squeeze=False)[0]
    names = dict.fromkeys(row.agent for standing in standings for row in standing.rows)
    colours = {name: f"C{k}" for k, name in enumerate(names)}
    labels = [_draw(axis, panel, colours) for axis, panel in zip(axes, standings, strict=True)]
    axes[0].set_ylabel("loss over the oracle's, both with their floor")
    figure.draw_without_rendering()  # so that the labels have their sizes
    for axis, panel in zip(axes, labels, strict=True):
        _spread_out(axis, panel)
    return figure
