"""A soft sensor, which estimates the whole plant at each row of a log."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from dpsgym._support import checks, status
from dpsgym._support.arrays import Array, Integers, Mask
from dpsgym.logs import plots
from dpsgym.logs.channels import PlantLike, declaration_of, plant_of
from dpsgym.logs.drive import Drive
from dpsgym.logs.equipment import LogEquipment
from dpsgym.logs.filtering import TUNING_ROWS, LogFilter
from dpsgym.logs.fitting import without_spikes
from dpsgym.logs.least_squares import LeastSquares
from dpsgym.logs.log import Key, Log, key_name
from dpsgym.logs.outliers import noise_of
from dpsgym.logs.replay import checked_drive
from dpsgym.logs.resolution import solver_for
from dpsgym.logs.simulation import LogModel, LogSimulation
from dpsgym.logs.starting import Start
from dpsgym.logs.unknowns import of_parameter, parameters_named
from dpsgym.tasks.equipment_keywords import ByName

MOST_NUMBERS = 2**27  # in the profiles of all the rows, which is a gibibyte


class Uncertain(NamedTuple):
    """Estimates, and the standard deviation of each."""

    mean: Array
    std: Array


@dataclass(frozen=True)
class Estimates:
    """What a log shows of a plant at each of its rows, from the readings up to that row.

    Attributes:
        times: from the log's start, in the plant's unit.
        x: the positions along the plant.
        profiles: by field, of shape (rows, positions). A lumped state has one value at each row.
        parameters: those that were unknown, by name.
        outputs: by name, whether they were measured or not.
        outliers: by column, the rows whose readings were set aside as spikes.
    """

    times: Array
    x: Array
    profiles: dict[str, Uncertain]
    parameters: dict[str, Uncertain]
    outputs: dict[str, Uncertain]
    time_unit: str
    outliers: dict[str, Integers]

    def plot(self, path: str | Path | None = None) -> Figure:
        """Plot the outputs and the parameters with error bars. With a `path`, save that too."""
        return plots.bands(self.times, self.time_unit, self.outputs | self.parameters, path)


def _noises(run: LogSimulation, stated: Mapping[Key, float]) -> dict[str, float]:
    """Return the standard deviation of each compared column, as stated or else as judged."""
    noises = dict(zip(run.channels.names, map(noise_of, run.logged.T), strict=True))
    by_name = {key_name(key): value for key, value in stated.items()}
    for name, value in checks.by_name("column", by_name, noises, "").items():
        noises[name] = checks.positive(f"The noise of {name}", value)
    return noises


def _check_size(run: LogSimulation, log: Log) -> None:
    if not run.channels.names:
        raise ValueError(f"There is no reading in {log.name} to estimate from. Add one, or replay.")
    most_rows = MOST_NUMBERS // run.solver.model.state_size
    if len(log) > most_rows:
        raise ValueError(
            f"This plant can be estimated over {most_rows:,} rows. Give it log[:{most_rows}]."
        )


def _filtered(log_filter: LogFilter, run: LogSimulation, width: int) -> tuple[Uncertain, Mask]:
    """Return `LogFilter.summary` at every row, with the shape (rows, width), and the outliers."""
    log = run.drive.log
    is_outlier = np.zeros(run.logged.shape, bool)
    means = np.empty((len(log), width))
    deviations = np.empty((len(log), width))
    with status.waiting_for("estimating", once=False), np.errstate(all="ignore"):
        try:
            for row, filtered in enumerate(log_filter.rows(log_filter.likeliest_noises())):
                means[row], deviations[row] = log_filter.summary(filtered)
                is_outlier[row] = filtered.is_outlier
                if row % 100 == 0:
                    status.log.info("estimating, at row %d of %d", row, len(log))
        except FloatingPointError as error:
            raise ValueError(f"In {log.name}, {error}. Check the columns' units.") from None
    return Uncertain(means, deviations), is_outlier


def estimate(
    plant: PlantLike,
    log: Log,
    unknown: Sequence[Key] | Key = (),
    *,
    noise: Mapping[Key, float] | None = None,
    start: Start | None = None,
    actuators: ByName | None = None,
    instruments: ByName | None = None,
) -> Estimates:
    """Estimate the whole profiles along a log, and parameters that it does not measure.

    The process noise of the profiles and the parameters is chosen by the likelihood of the first
    300 rows. The parameters' first guess is fitted to those rows too.

    Args:
        plant, start, actuators, instruments: as for `replay`.
        unknown: the names of parameters to estimate. They may change with time.
        noise: standard deviations by column. By default each is judged from its own scatter.
    """
    declaration = declaration_of(plant)
    equations = plant_of(declaration)
    model = LogModel(equations.values(), LogEquipment.of(declaration, actuators, instruments))
    drive = checked_drive(equations, log)
    parameters = parameters_named(equations, unknown, [log])
    names = [entry.name for entry in parameters]

    def simulation_of(drive: Drive, model: LogModel) -> LogSimulation:
        solver = solver_for(equations, [drive], [start], model, names)
        return LogSimulation(solver, drive, model.equipment, start)

    run = simulation_of(drive, model)
    _check_size(run, log)
    noises = _noises(run, noise or {})
    if parameters:
        # The first guess is fitted to so many rows that each column has values among them.
        rows = TUNING_ROWS + max(np.isfinite(values).argmax() for values in log.columns.values())
        first = LogSimulation(run.solver, Drive(equations, log[:rows]), model.equipment, start)
        problem = LeastSquares(equations, model, list(map(of_parameter, parameters)))
        model = problem.model(problem.solve([without_spikes(first)], noises, problem.first).x)
        run = simulation_of(drive, model)
    # Only the starts go by the spikes that are found here. The filter has a test of its own.
    log_filter = LogFilter(without_spikes(run), parameters, model, np.array(list(noises.values())))
    size = run.solver.model.state_size
    width = size + len(names) + len(equations.outputs)
    (means, deviations), is_outlier = _filtered(log_filter, run, width)
    mean_profiles = run.by_field(means[:, :size])
    profile_deviations = run.by_field(deviations[:, :size])
    columns = [Uncertain(*pair) for pair in zip(means.T[size:], deviations.T[size:], strict=True)]
    return Estimates(
        drive.times,
        run.solver.grid.nodes,
        profiles={
            name: Uncertain(mean, profile_deviations[name]) for name, mean in mean_profiles.items()
        },
        parameters=dict(zip(names, columns[: len(names)], strict=True)),
        outputs=dict(zip(equations.output_names, columns[len(names) :], strict=True)),
        time_unit=equations.time_unit,
        outliers=dict(zip(run.channels.names, map(np.flatnonzero, is_outlier.T), strict=True)),
    )
