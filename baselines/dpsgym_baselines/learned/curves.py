"""The picture of a training run."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from dpsgym.envs import plots


@plots.styled()
def save_curve(curve: list[list[float]], title: str, path: Path) -> None:
    figure = Figure(figsize=(6, 3.4), layout="constrained")
    axis = figure.subplots()
    (steps, losses) = np.array(curve).T
    axis.semilogy(steps, losses, "o-")
    axis.plot(steps[losses.argmin()], losses.min(), "k*", markersize=12, label="kept")
    for set_formatter in (axis.yaxis.set_major_formatter, axis.yaxis.set_minor_formatter):
        set_formatter(lambda value, _: f"{value:g}" if f"{value:e}"[0] in "125" else "")
    axis.set(xlabel="steps", ylabel="validation loss", title=title)
    axis.legend()
    plots.save(figure, path)
