"""What an experiment finds: claims with their verdicts, a plot, and perhaps a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from dpsgym._support.arrays import Array
from dpsgym.envs import plots
from dpsgym.reports.formats import Table

FEW_POINTS = 12  # a line with fewer points than this has a marker at each


class Claim(NamedTuple):
    """A statement, and whether our figures bear it out.

    Attributes:
        statement: what is claimed.
        published: the source's figure or evidence.
        ours: our figure.
        holds: whether our figures pass the claim's test.
        why: an explanation, which is shown only if the claim does not hold.
        is_ours: whether the claim is our own, and in no source.
    """

    statement: str
    published: str
    ours: str
    holds: bool | np.bool_
    why: str = ""
    is_ours: bool = False

    @property
    def verdict(self) -> str:
        """The verdict in words, as the page shows it."""
        verdict = "holds" if self.holds else "does not hold"
        return f"{verdict} (our own)" if self.is_ours else verdict


@dataclass(frozen=True)
class Finding:
    """The outcome of one experiment, which is a section of the page.

    Attributes:
        table: further figures, with the header as the first row.
        method: a note on how the figures were worked out.
    """

    title: str
    claims: Sequence[Claim]
    figure: Figure
    table: Table = ()
    method: str = ""


@plots.styled()
def line_plot(
    series: Mapping[str, tuple[Array, Array]], x_label: str, y_label: str, *, log: bool = False
) -> Figure:
    """Return a plot with a line for each named pair of x and y. `log` makes y logarithmic."""
    figure = Figure(figsize=(7, 3.2), layout="constrained")
    axis = figure.subplots()
    for name, (x, y) in series.items():
        axis.plot(x, y, "o-" if len(x) < FEW_POINTS else "-", label=name)
    axis.set(xlabel=x_label, ylabel=y_label, yscale="log" if log else "linear")
    if log:
        axis.yaxis.set_major_formatter(lambda value, _: f"{value:g}")
        axis.yaxis.set_minor_formatter(lambda *_: "")
    axis.legend()
    return figure
