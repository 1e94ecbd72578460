"""Replaying a log: what the plant's model would have done under the same inputs."""

import functools
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from dpsgym._support.arrays import Array
from dpsgym.logs import plots
from dpsgym.logs.channels import Drive, PlantLike, plant_of
from dpsgym.logs.log import Log
from dpsgym.logs.simulation import Simulation, Start, solver_for


class Replay:
    """A model's response beside a log. Each array has an entry for each of the log's rows.

    Attributes:
        log: the one that was replayed.
        times: from its start, in the plant's unit.
        outputs: the model's values, by compared column and by output.
        residuals: the log less the model, by compared column.
        rms: the root mean square of each of those.
        x: the positions of the `profiles`.
    """

    def __init__(self, simulation: Simulation, nominal: Array) -> None:
        self._simulation = simulation
        self._nominal = nominal
        drive = simulation.drive
        solver = simulation.solver
        names = simulation.channels.names
        self.log = drive.log
        self.times = drive.times
        self.x = solver.grid.nodes
        self.time_unit = solver.plant.time_unit
        parts = []
        for rows, states in simulation.states(nominal):
            values = drive.at(drive.times[rows], nominal)
            outputs = solver.pointwise.outputs(states.reshape(-1, *solver.pointwise.shape), values)
            parts.append(np.hstack([outputs, simulation.channels.read(states, values)]))
        found = np.vstack(parts)
        if not (is_finite := np.isfinite(found).all(axis=1)).all():
            raise ValueError(
                f"The model runs away at the time {self.times[is_finite.argmin()]:g} of "
                f"{self.log.name}. Check the columns' units and the parameters."
            )
        self.outputs = dict(zip([*solver.plant.output_names, *names], found.T, strict=True))
        self.residuals = {name: self.log.columns[name] - self.outputs[name] for name in names}
        self.rms = {name: float(np.nanmean(r**2) ** 0.5) for name, r in self.residuals.items()}

    @functools.cached_property
    def profiles(self) -> dict[str, Array]:
        """By field, of shape (rows, positions). A lumped state has one value at each row."""
        chunks = [states for _, states in self._simulation.states(self._nominal)]
        return self._simulation.by_field(np.vstack(chunks))

    def plot(self, path: str | Path | None = None) -> Figure:
        """The log, the model and the residuals. With a `path` the figure is saved too."""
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
    return Replay(Simulation(solver, drive, start), model.values())
