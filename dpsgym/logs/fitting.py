"""Fitting a plant's parameters to logs."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.optimize
from matplotlib.figure import Figure

from dpsgym._support import checks, files, status
from dpsgym._support.arrays import Array, Interval
from dpsgym.logs import plots, uncertainty
from dpsgym.logs.channels import Drive, PlantLike, declared, plant_of
from dpsgym.logs.log import Key, Log, key_name
from dpsgym.logs.replay import Replay
from dpsgym.logs.simulation import Simulation, Start, solver_for
from dpsgym.model import Plant
from dpsgym.model.symbols import Quantity
from dpsgym.reports import formats
from dpsgym.tasks import Benchmark
from dpsgym.tasks.declaration import source_of

FOLDS = 5
ROUNDS = 5
STEP = 1e-5
WIDEST = 0.9  # of the way to a bound, that a spread may reach


def parameters_named(
    plant: Plant, given: Sequence[Key] | Key, logs: Sequence[Log]
) -> list[Quantity]:
    """Some that no log gives."""
    keys = given if checks.is_list(given) else [given]
    names = [checks.choice("parameter", key_name(key), plant.parameter_names) for key in keys]
    for log in logs:
        if logged := [name for name in names if name in log.columns]:
            raise ValueError(f"{logged[0]} is a column of {log.name}. To find it, leave that out.")
    return [plant.parameters[plant.parameter_names.index(name)] for name in dict.fromkeys(names)]


class LeastSquares:
    """Its unknowns are the parameters, each over its usual size."""

    def __init__(self, plant: Plant, parameters: Sequence[Quantity]) -> None:
        self.plant = plant
        self.indices = [plant.value_index(p.name) for p in parameters]
        self.sizes = np.array([abs(p.value) or p.spread or 1.0 for p in parameters])
        self.bounds = np.transpose([p.bounds for p in parameters]) / self.sizes
        self.first = plant.values()[self.indices] / self.sizes

    def values(self, unknowns: Array) -> Array:
        values = self.plant.values()
        values[self.indices] = unknowns * self.sizes
        return values

    def solve(
        self, runs: Sequence[Simulation], noises: Mapping[str, float], first: Array
    ) -> scipy.optimize.OptimizeResult:
        """Its residuals go by log, then by channel, then by row."""
        scales = [np.array([noises[name] for name in run.channels.names]) for run in runs]

        def residuals(unknowns: Array) -> Array:
            found = [
                ((run.predicted(self.values(unknowns)) - run.measured) / scale).T[
                    np.isfinite(run.measured.T)
                ]
                for run, scale in zip(runs, scales, strict=True)
            ]
            status.log.info("fitting, with a misfit of %.4g", np.mean(np.hstack(found) ** 2) ** 0.5)
            return np.hstack(found)

        def slopes(unknowns: Array) -> Array:
            # SciPy's own steps are relative, and would vanish for a parameter near 0.
            steps = STEP * np.maximum(np.abs(unknowns), 0.01)
            steps *= np.where(unknowns + steps > self.bounds[1], -1, 1)
            return np.reshape(
                scipy.optimize.approx_fprime(unknowns, residuals, steps), (-1, len(steps))
            )

        with status.waiting_for("fitting", once=False), np.errstate(all="ignore"):
            return scipy.optimize.least_squares(
                residuals, first, slopes, self.bounds, ftol=1e-7, xtol=1e-7, max_nfev=100
            )


def _pooled_rms(replays: Sequence[Replay]) -> dict[str, float]:
    names = dict.fromkeys(name for one in replays for name in one.rms)
    joined = {n: np.hstack([r.residuals[n] for r in replays if n in r.rms]) for n in names}
    return {name: float(np.nanmean(values**2) ** 0.5) for name, values in joined.items()}


@dataclass(frozen=True)
class Fit:
    """What `fit` found. Printing it gives a report.

    Attributes:
        values, intervals: by parameter. The intervals are 95 % ones.
        confounded: groups of parameters that the logs cannot tell apart. One alone has no effect.
        on_bounds: the parameters that ended on a bound.
        rms: the error of each compared column, over all the logs.
        held_out: for each log, those errors when it is left out of the fit. With over five logs, a
            fifth of them is left out at a time. It is empty if there is one log.
        replays: one for each log, with the fitted values.
        plant: with the fitted values, and each interval as its parameter's `spread`.
        benchmark: the same on that plant, if one was given. Its name starts with "Fitted".
    """

    values: dict[str, float]
    intervals: dict[str, Interval]
    confounded: list[list[str]]
    on_bounds: list[str]
    has_converged: bool
    rms: dict[str, float]
    held_out: list[dict[str, float]]
    replays: list[Replay]
    plant: Plant
    benchmark: Benchmark | None

    @property
    def notes(self) -> list[str]:
        """Reasons to doubt it."""
        notes = [
            f"The logs cannot tell {' and '.join(group)} apart. Fix one, or add a log that does."
            if group[1:]
            else f"{group[0]} has no effect on these logs."
            for group in self.confounded
        ]
        notes += [
            f"{name} ended on its bound. Check the model, or give the parameter wider bounds."
            for name in self.on_bounds
        ]
        return notes + ([] if self.has_converged else ["It has not converged. Start it nearer."])

    def __str__(self) -> str:
        values = [
            [name, f"{value:.5g}", "{:.5g} to {:.5g}".format(*self.intervals[name])]
            for name, value in self.values.items()
        ]
        errors = [
            [
                one.log.name,
                name,
                f"{rms:.3g}",
                f"{self.held_out[k][name]:.3g}" if self.held_out else "",
            ]
            for k, one in enumerate(self.replays)
            for name, rms in one.rms.items()
        ]
        tables = (
            [["Parameter", "Value", "95 % interval"], *values],
            [["Log", "Column", "RMS error", "Held out"], *errors],
        )
        texts = [formats.aligned(formats.without_empty_columns(table)) for table in tables]
        return "\n\n".join([*texts, *self.notes])

    def plot(self, path: str | Path | None = None) -> Figure:
        """Each log, the fitted model and the residuals. With a `path` the figure is saved too."""
        return plots.comparison(self.replays, path)

    def save(self, path: str | Path) -> str:
        """Write the fitted declaration as a Python file, and return the name that commands take."""
        if Path(path).suffix != ".py":
            raise ValueError(f"A fit is saved as Python, so give {path} the ending .py.")
        files.write_generated({Path(path): source_of(self.benchmark or self.plant)}, "#")
        return f"{path}:{'benchmark' if self.benchmark else 'plant'}"


def _with_spreads(plant: Plant, values: dict[str, float], widths: Array) -> Plant:
    """A parameter that the logs leave open keeps its spread. None comes to change its sign."""
    spreads = {}
    for (name, value), width in zip(values.items(), widths.tolist(), strict=True):
        old = plant.parameters[plant.parameter_names.index(name)]
        spreads[name] = width if np.isfinite(width) else old.spread
        if not old.stated_bounds and np.isfinite(old.bounds).any():
            spreads[name] = min(spreads[name], WIDEST * abs(value))
    return plant.with_parameters(values).with_spreads(spreads)


def _held_out(
    problem: LeastSquares, runs: Sequence[Simulation], noises: Mapping[str, float], best: Array
) -> list[dict[str, float]]:
    folds = min(len(runs), FOLDS) if runs[1:] else 0
    others = ([run for k, run in enumerate(runs) if k % folds != fold] for fold in range(folds))
    values = [problem.values(problem.solve(kept, noises, best).x) for kept in others]
    return [Replay(run, values[k % folds]).rms for k, run in enumerate(runs) if folds]


def fit(
    plant: PlantLike,
    logs: Log | Sequence[Log],
    parameters: Sequence[Key] | Key,
    *,
    start: Start | Sequence[Start | None] | None = None,
) -> Fit:
    """Find the values of some parameters with which the plant best replays some logs.

    It is least squares from the declared values, within the parameters' bounds. Each column is
    weighted by its own error.

    Args:
        plant: as for `replay`.
        parameters: the names of those to fit.
        start: as for `replay`, or a list with one for each log.
    """
    given = declared(plant)
    model = plant_of(given)
    logs = [*logs] if isinstance(logs, Sequence) else [logs]
    drives = [Drive(model, log) for log in logs]
    starts = [start] * len(logs) if start is None or isinstance(start, Mapping) else start
    fitted = parameters_named(model, parameters, [drive.log for drive in drives])
    if not (logs and fitted and len(starts) == len(logs)):
        raise ValueError("Give a log or more, a parameter or more, and no start or one for each.")
    if blind := [drive.log.name for drive in drives if len(drive.names) == len(drive.log.columns)]:
        raise ValueError(f"There is nothing to fit to in {blind[0]}. Add an output or a point.")
    problem = LeastSquares(model, fitted)
    noises = dict[str, float]()
    substeps = 0
    best = problem.first
    # Until neither the columns' weights change, nor the steps that the solver needs.
    for _ in range(ROUNDS):
        solver = solver_for(model, drives, problem.values(best))
        if is_finer := solver.model.substeps > substeps:
            runs = [Simulation(solver, *pair) for pair in zip(drives, starts, strict=True)]
            substeps = solver.model.substeps
        errors = _pooled_rms([Replay(run, problem.values(best)) for run in runs])
        changes = [errors[name] / noise for name, noise in noises.items()]
        if not is_finer and max(changes) <= 1.1 * min(changes):
            break
        noises = {name: error or 1.0 for name, error in errors.items()}
        found = problem.solve(runs, noises, best)
        best = found.x

    names = [p.name for p in fitted]
    replays = [Replay(run, problem.values(best)) for run in runs]
    widths = (
        1.96
        * uncertainty.standard_errors(runs, problem.values(best), noises, found)
        * problem.sizes
    )
    values = dict(
        zip(
            names,
            np.clip(best * problem.sizes, *np.transpose([p.bounds for p in fitted])).tolist(),
            strict=True,
        )
    )
    is_bound = (np.abs(best - problem.bounds) < 1e-4).any(axis=0)
    result = _with_spreads(model, values, widths)
    return Fit(
        values,
        intervals={
            p.name: (
                max(values[p.name] - width, p.bounds[0]),
                min(values[p.name] + width, p.bounds[1]),
            )
            for p, width in zip(fitted, widths.tolist(), strict=True)
        },
        confounded=[[names[k] for k in group] for group in uncertainty.confounded(found.jac)],
        on_bounds=[names[k] for k in np.flatnonzero(is_bound)],
        has_converged=bool(found.success),
        rms=_pooled_rms(replays),
        held_out=_held_out(problem, runs, noises, best),
        replays=replays,
        plant=result,
        benchmark=_renamed(given, result) if isinstance(given, Benchmark) else None,
    )


def _renamed(benchmark: Benchmark, plant: Plant) -> Benchmark:
    """So that it takes no preset, policy or result of the plant that it was."""
    name = f"Fitted{benchmark.name.removeprefix('Fitted')}"
    return dataclasses.replace(benchmark, name=name, plant=plant)
