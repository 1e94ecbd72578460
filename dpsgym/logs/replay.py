"""Replaying a log: what the plant's model would have done under the same inputs."""

import functools
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from dpsgym._support.arrays import Array
from dpsgym.logs import plots
from dpsgym.logs.channels import Drive, PlantLike, plant_of
from dpsgym.logs.log import Log
from dpsgym.logs.simulation import LogSimulation, Start, solver_for


def root_mean_square(residuals: Array) -> float:
    """Return the root mean square of the residuals that are not NaN."""
    return float(np.nanmean(residuals**2) ** 0.5)


def _response(simulation: LogSimulation, nominal: Array) -> Array:
    """Return the outputs and the compared channels, with the shape (rows, outputs + channels)."""
    drive = simulation.drive
    pointwise = simulation.solver.pointwise
    chunks = []
    for rows, states in simulation.states(nominal):
        values = drive.at(drive.times[rows], nominal)
        outputs = pointwise.outputs(states.reshape(-1, *pointwise.shape), values)
        chunks.append(np.hstack([outputs, simulation.channels.read(states, values)]))
    return np.vstack(chunks)


class Replay:
    """A model's response beside a log. Each array has an entry for each of the log's rows.

    Attributes:
        log: the log that was replayed.
        times: from the log's start, in the plant's unit.
        outputs: the model's values, by compared column and by output.
        residuals: the log less the model, by compared column.
        rms: the root mean square of each column's residuals.
        x: the positions of the `profiles`.
    """

    def __init__(self, simulation: LogSimulation, nominal: Array) -> None:
        self._simulation = simulation
        self._nominal = nominal
        plant = simulation.solver.plant
        compared = simulation.channels.names
        self.log = simulation.drive.log
        self.times = simulation.drive.times
        self.x = simulation.solver.grid.nodes
        self.time_unit = plant.time_unit

        response = _response(simulation, nominal)
        is_finite = np.isfinite(response).all(axis=1)
        if not is_finite.all():
            raise ValueError(
                f"The model runs away at the time {self.times[is_finite.argmin()]:g} of "
                f"{self.log.name}. Check the columns' units and the parameters."
            )
        self.outputs = dict(zip([*plant.output_names, *compared], response.T, strict=True))
        self.residuals = {name: self.log.columns[name] - self.outputs[name] for name in compared}
        self.rms = {name: root_mean_square(self.residuals[name]) for name in compared}

    @functools.cached_property
    def profiles(self) -> dict[str, Array]:
        """The model's profiles by field, with the shape (rows, positions).

        A lumped state has one value at each row.
        """
        chunks = [states for _, states in self._simulation.states(self._nominal)]
        return self._simulation.by_field(np.vstack(chunks))

    def plot(self, path: str | Path | None = None) -> Figure:
        """Plot the log, the model and the residuals. With a `path` the figure is saved too."""
        return plots.comparison([self], path)


def replay(plant: PlantLike, log: Log, *, start: Start | None = None) -> Replay:
    """Drive a plant with a log's inputs and parameters, and compare it with the other columns.

    Args:
        plant: a `Plant`, a `Benchmark`, or a name such as `"my_file.py:my_plant"`.
        start: the first profiles by field, as values at evenly spaced points. By default the plant
            is at rest under the first inputs, corrected by the first readings.
    """
    model = plant_of(plant)
    drive = Drive(model, log)
    solver = solver_for(model, [drive], model.values())
    return Replay(LogSimulation(solver, drive, start), model.values())
