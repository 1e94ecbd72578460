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
from dpsgym.results.overall import OverallRow

UNCOUNTED = 0.3  # where on the axis of operations an agent stands that counts none
OPERATION_TICKS = (1e2, 1e4, 1e6, 1e8)
# Where a label may stand, best first: its offset from its dot, in points, and its alignment.
LABEL_POSITIONS = [
    ((6, 0), "left", "center"),
    ((-6, 0), "right", "center"),
    ((0, -5), "center", "top"),
    ((0, 5), "center", "bottom"),
    ((16, -14), "left", "center"),
    ((-16, 14), "right", "center"),
    ((16, 14), "left", "center"),
    ((-16, -14), "right", "center"),
]
DOT_CLEARANCE = 4  # the pixels around a dot that no label may cover
# An agent with over this many times the best loss is left out, since it would squeeze the
# contenders together.
FARTHEST = 10


def _draw_agent(axes: Axes, row: OverallRow, colour: str, plant_count: int) -> Annotation:
    """Draw an agent's dot and its interval, and return its label, which is yet to be placed."""
    operations = row.operations or UNCOUNTED
    axes.vlines(operations, row.low, row.high, color=colour)
    axes.plot(operations, row.ratio, "o", color=colour, markersize=4.5)
    text = f"{one_line(row.agent)} {tables.figure(row.ratio)}"
    if row.plant_count < plant_count:
        text += f" ({row.plant_count} plants)"
    label = axes.annotate(text, (operations, row.ratio), (0, 0), textcoords="offset points")
    label.set(color=colour, in_layout=False, bbox={"color": "white", "alpha": 0.8, "pad": 0})
    return label


def _minor_tick_label(value: float, _position: float) -> str:
    """Label only 2, 3 and 5 times a power of ten, since more labels would overlap."""
    leading_digit = int(f"{value:e}"[0])
    return f"{value:g}" if leading_digit in (2, 3, 5) else ""


def _draw_panel(axes: Axes, standing: Standing, colours: Mapping[str, str]) -> list[Annotation]:
    """Draw one standing, and return its agents' labels."""
    limit = FARTHEST * max(standing.rows[0].ratio, 1.0)
    labels = [
        _draw_agent(axes, row, colours[row.agent], len(standing.plants))
        for row in standing.rows
        if row.ratio <= limit
    ]
    axes.axhline(1, color="k", linestyle="--", linewidth=1)
    axes.set(xscale="log", yscale="log", xlabel="operations per step")

    title = f"{standing.scenario}, {len(standing.plants)} plants"
    left_out = ", ".join(one_line(row.agent) for row in standing.rows if row.ratio > limit)
    if left_out:
        title += f" (too high to draw: {left_out})"
    axes.set_title(title, wrap=True)

    tick_labels = ["none\ncounted", *map(tables.count, OPERATION_TICKS)]
    axes.set_xticks([UNCOUNTED, *OPERATION_TICKS], tick_labels)
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:g}")
    axes.yaxis.set_minor_formatter(_minor_tick_label)
    axes.margins(x=0.1)
    return labels


def _place_labels(axes: Axes, labels: Sequence[Annotation]) -> None:
    """Give each label the first position in which it is inside the axes and clear of the others."""
    dots = [axes.transData.transform(label.xy) for label in labels]
    taken = [Bbox([dot, dot]).padded(DOT_CLEARANCE) for dot in dots]
    for label in labels:
        for offset, horizontal, vertical in LABEL_POSITIONS:
            label.set(position=offset, ha=horizontal, va=vertical)
            box = label.get_window_extent()
            is_inside = axes.bbox.containsx(box.x0) and axes.bbox.containsx(box.x1)
            if is_inside and not box.count_overlaps(taken):
                break
        taken.append(box)


@plots.styled()
def front_figure(standings: Sequence[Standing]) -> Figure:
    """Return the chart of loss against operations per step, with a panel for each standing."""
    figure = Figure(figsize=(10, 5), layout="constrained")
    panels = figure.subplots(1, len(standings), sharey=True, squeeze=False)[0]
    agents = dict.fromkeys(row.agent for standing in standings for row in standing.rows)
    colours = {agent: f"C{index % 10}" for index, agent in enumerate(agents)}
    labels_by_panel = [
        _draw_panel(axes, standing, colours)
        for axes, standing in zip(panels, standings, strict=True)
    ]
    panels[0].set_ylabel(f"loss over that of {standings[0].rows[0].divisor}")
    figure.draw_without_rendering()  # so that the labels have their sizes
    for axes, labels in zip(panels, labels_by_panel, strict=True):
        _place_labels(axes, labels)
    return figure
