"""The plot of a training run's learning curve."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from dpsgym.envs import plots


def _tick_label(value: float, _position: float) -> str:
    """Label only the ticks at 1, 2 and 5 times a power of ten."""
    leading_digit = f"{value:e}"[0]
    return f"{value:g}" if leading_digit in "125" else ""


@plots.styled()
def save_curve(curve: list[list[float]], title: str, path: Path) -> None:
    """Plot the `curve`'s pairs of steps and validation loss, and mark the policy that is kept."""
    figure = Figure(figsize=(6, 3.4), layout="constrained")
    axis = figure.subplots()
    steps, losses = np.array(curve).T
    axis.semilogy(steps, losses, "o-")
    axis.plot(steps[losses.argmin()], losses.min(), "k*", markersize=12, label="kept")
    axis.yaxis.set_major_formatter(_tick_label)
    axis.yaxis.set_minor_formatter(_tick_label)
    axis.set(xlabel="steps", ylabel="validation loss", title=title)
    axis.legend()
    plots.save(figure, path)
