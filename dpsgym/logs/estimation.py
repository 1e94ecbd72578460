"""A soft sensor, which estimates the whole plant at each row of a log."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from dpsgym._support import checks, status
from dpsgym._support.arrays import Array
from dpsgym.logs import plots
from dpsgym.logs.channels import Drive, PlantLike, plant_of
from dpsgym.logs.filtering import TUNING_ROWS, LogFilter
from dpsgym.logs.fitting import LeastSquares, parameters_named
from dpsgym.logs.log import Key, Log, key_name
from dpsgym.logs.simulation import LogSimulation, Start, solver_for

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
    """

    times: Array
    x: Array
    profiles: dict[str, Uncertain]
    parameters: dict[str, Uncertain]
    outputs: dict[str, Uncertain]
    time_unit: str

    def plot(self, path: str | Path | None = None) -> Figure:
        """Plot the outputs and the parameters with error bars. With a `path`, save that too."""
        return plots.bands(self.times, self.time_unit, self.outputs | self.parameters, path)


def _noise_of(column: Array) -> float:
    """Judge a column's noise from its second differences, which a smooth signal hardly has."""
    known = column[np.isfinite(column)]
    scatter = 0.0
    if len(known) > 2:
        # A normal variable's standard deviation is 1.4826 times its median size, and a second
        # difference has six times the variance of the noise.
        scatter = 1.4826 * np.median(np.abs(np.diff(known, 2))) / np.sqrt(6)
    rounding = max(2e-3 * np.ptp(known), 1e-6 * np.abs(known).max())
    return float(max(scatter, rounding)) or 1e-9


def _noises(log: Log, names: Sequence[str], stated: Mapping[Key, float]) -> dict[str, float]:
    """Return the standard deviation of each named column, as stated or else as judged."""
    noises = {name: _noise_of(log.columns[name]) for name in names}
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


def _filtered(log_filter: LogFilter, log: Log, width: int) -> Uncertain:
    """Return `LogFilter.summary` at every row, as arrays with the shape (rows, width)."""
    means = np.empty((len(log), width))
    deviations = np.empty((len(log), width))
    with status.waiting_for("estimating", once=False), np.errstate(all="ignore"):
        try:
            for row, filtered in enumerate(log_filter.rows(log_filter.likeliest_noises())):
                means[row], deviations[row] = log_filter.summary(row, filtered)
                if row % 100 == 0:
                    status.log.info("estimating, at row %d of %d", row, len(log))
        except FloatingPointError as error:
            raise ValueError(f"In {log.name}, {error}. Check the columns' units.") from None
    return Uncertain(means, deviations)


def estimate(
    plant: PlantLike,
    log: Log,
    unknown: Sequence[Key] | Key = (),
    *,
    noise: Mapping[Key, float] | None = None,
    start: Start | None = None,
) -> Estimates:
    """Estimate the whole profiles along a log, and parameters that it does not measure.

    The process noise of the profiles and the parameters is chosen by the likelihood of the first
    300 rows. The parameters' first guess is fitted to those rows too.

    Args:
        plant, start: as for `replay`.
        unknown: the names of parameters to estimate. They may change with time.
        noise: standard deviations by column. By default each is judged from its own scatter.
    """
    model = plant_of(plant)
    drive = Drive(model, log)
    nominal = model.values()
    parameters = parameters_named(model, unknown, [log])
    names = [entry.name for entry in parameters]
    run = LogSimulation(solver_for(model, [drive], nominal, names), drive, start)
    _check_size(run, log)
    noises = _noises(log, run.channels.names, noise or {})
    if parameters:
        # The first guess is fitted to so many rows that each column has values among them.
        rows = TUNING_ROWS + max(np.isfinite(values).argmax() for values in log.columns.values())
        first = LogSimulation(run.solver, Drive(model, log[:rows]), start)
        problem = LeastSquares(model, parameters)
        nominal = problem.values(problem.solve([first], noises, problem.first).x)
        run = LogSimulation(solver_for(model, [drive], nominal, names), drive, start)
    log_filter = LogFilter(run, parameters, nominal, np.array(list(noises.values())))
    size = run.solver.model.state_size
    means, deviations = _filtered(log_filter, log, size + len(names) + len(model.outputs))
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
        outputs=dict(zip(model.output_names, columns[len(names) :], strict=True)),
        time_unit=model.time_unit,
    )
