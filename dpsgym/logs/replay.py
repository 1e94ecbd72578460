"""Replaying a log: what the plant's model would have done under the same inputs."""

import functools
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from dpsgym._support import status
from dpsgym._support.arrays import Array
from dpsgym.logs import plots
from dpsgym.logs.channels import PlantLike, declaration_of, plant_of
from dpsgym.logs.drive import Drive
from dpsgym.logs.equipment import LogEquipment
from dpsgym.logs.log import Log
from dpsgym.logs.ranges import check_ranges
from dpsgym.logs.resolution import solver_for
from dpsgym.logs.simulation import LogModel, LogSimulation
from dpsgym.logs.starting import Start
from dpsgym.model import Plant
from dpsgym.tasks.equipment_keywords import ByName


def root_mean_square(residuals: Array) -> float:
    """Return the root mean square of the residuals that are not NaN."""
    return float(np.nanmean(residuals**2) ** 0.5)


def checked_drive(plant: Plant, log: Log) -> Drive:
    """Return a log's drive, once its columns are found to suit the plant."""
    drive = Drive(plant, log)
    check_ranges(plant, log)
    return drive


class Replay:
    """A model's response beside a log. Each array has an entry for each of the log's rows.

    Attributes:
        log: the log that was replayed.
        times: from the log's start, in the plant's unit.
        outputs: the model's values by output, and what its instruments show by compared column.
        residuals: the log less the model, by compared column. An outlier has NaN, and so has a row
            in which an analyser only shows its last reading again.
        rms: the root mean square of each column's residuals.
        outliers: by column, the rows whose readings a fit has set aside.
        x: the positions of the `profiles`. In a flowsheet, `Plant.positions` gives a field's own.
    """

    def __init__(self, simulation: LogSimulation, model: LogModel) -> None:
        self._simulation = simulation
        self._model = model
        plant = simulation.solver.plant
        compared = simulation.channels.names
        self.log = simulation.drive.log
        self.times = simulation.drive.times
        self.x = simulation.solver.grid.nodes
        self.time_unit = plant.time_unit

        signals = simulation.true_signals(model)
        is_finite = np.isfinite(signals).all(axis=1)
        if not is_finite.all():
            raise ValueError(
                f"The model runs away at the time {self.times[is_finite.argmin()]:g} of "
                f"{self.log.name}. Check the columns' units and the parameters."
            )
        shown = signals[:, len(plant.outputs) :]
        if simulation.late_instruments(model.equipment):
            shown[:] = simulation.predicted(model)
        self.outputs = dict(zip([*plant.output_names, *compared], signals.T, strict=True))
        self.residuals = dict(zip(compared, (simulation.measured - shown).T, strict=True))
        self.rms = {name: root_mean_square(self.residuals[name]) for name in compared}
        self.outliers = dict(zip(compared, map(np.flatnonzero, simulation.outliers.T), strict=True))

    @functools.cached_property
    def profiles(self) -> dict[str, Array]:
        """The model's profiles by field, with the shape (rows, positions).

        A lumped state has one value at each row.
        """
        chunks = [states for states, _ in self._simulation.row_states(self._model)]
        return self._simulation.by_field(np.vstack(chunks))

    def plot(self, path: str | Path | None = None) -> Figure:
        """Plot the log, the model and the residuals. With a `path` the figure is saved too."""
        return plots.comparison([self], path)


@status.waiting_for("replaying the log", once=False)
def replay(
    plant: PlantLike,
    log: Log,
    *,
    start: Start | None = None,
    actuators: ByName | None = None,
    instruments: ByName | None = None,
) -> Replay:
    """Drive a plant with a log's inputs and parameters, and compare it with the other columns.

    Args:
        plant: a `Plant`, a `Benchmark`, or a name such as `"my_file.py:my_plant"`. The equipment
            that a benchmark states is part of the model.
        start: the first profiles by field, each as one value or as values at evenly spaced points.
            By default the plant is at rest under the first inputs, corrected by the first readings.
        actuators, instruments: amend that equipment, as the keywords of `gym.make` do.
    """
    declaration = declaration_of(plant)
    equations = plant_of(declaration)
    model = LogModel(equations.values(), LogEquipment.of(declaration, actuators, instruments))
    drive = checked_drive(equations, log)
    solver = solver_for(equations, [drive], [start], model)
    return Replay(LogSimulation(solver, drive, model.equipment, start), model)
