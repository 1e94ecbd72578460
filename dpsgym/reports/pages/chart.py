"""The headline chart: ISM against operations, across plants."""

from collections.abc import Mapping

from matplotlib.figure import Figure

from dpsgym.envs import plots
from dpsgym.reports.formats import one_line
from dpsgym.scoring.standings import Overall


@plots.styled()
def front_figure(by_scenario: Mapping[str, tuple[tuple[str, ...], list[Overall]]]) -> Figure:
    """Agents that report no operations, as `hold` does, have no place on it."""
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    axes = figure.subplots(1, len(by_scenario), sharey=True, squeeze=False)[0]
    names = sorted({row.agent for _, rows in by_scenario.values() for row in rows})
    for axis, (scenario, (plants, rows)) in zip(axes, by_scenario.items(), strict=True):
        shown = sorted((row for row in rows if row.operations), key=lambda row: row.over_oracle)
        for k, row in enumerate(shown):
            place, colour = (row.operations, row.over_oracle), f"C{names.index(row.agent)}"
            axis.vlines(row.operations, *row.interval, color=colour)
            axis.plot(*place, "o", color=colour)
            # Agents of about one cost take turns on either side.
            alike = [o for o in shown[:k] if 0.5 < (o.operations or 0) / (row.operations or 1) < 2]
            is_left = len(alike) % 2
            side = {"xytext": (-7 if is_left else 7, 2), "ha": "right" if is_left else "left"}
            axis.annotate(
                one_line(row.agent), place, textcoords="offset points", color=colour, **side
            )
        axis.axhline(1, color="k", linestyle="--", linewidth=1)
        axis.set(
            xscale="log", xlabel="operations per step", title=f"{scenario}, {len(plants)} plants"
        )
        axis.xaxis.set_major_formatter(lambda value, _: f"{value:.0e}".replace("e+0", "e"))
        axis.margins(x=0.2)
    axes[0].set_ylabel("ISM over the oracle's")
    return figure
