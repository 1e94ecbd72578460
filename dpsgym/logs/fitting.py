"""Fitting a plant's parameters to logs."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.optimize
from matplotlib.figure import Figure

from dpsgym._support import checks, files, status
from dpsgym._support.arrays import Array, Interval
from dpsgym.logs import plots, uncertainty
from dpsgym.logs.channels import Drive, PlantLike, declaration_of, plant_of
from dpsgym.logs.log import Key, Log, key_name
from dpsgym.logs.replay import Replay, root_mean_square
from dpsgym.logs.simulation import LogSimulation, Start, solver_for
from dpsgym.model import Plant
from dpsgym.model.symbols import Quantity
from dpsgym.reports import formats
from dpsgym.tasks import Benchmark
from dpsgym.tasks.declaration import source_of

MOST_FOLDS = 5  # of the cross-validation
MOST_ROUNDS = 5  # of fitting, and then weighting the columns anew
WEIGHT_TOLERANCE = 1.1  # the factor within which the columns' relative weights count as settled
NORMAL_QUANTILE = 1.96  # the standard errors on each side of a 95 % interval
WIDEST_SPREAD = 0.9  # the share of the way to 0 that the spread of a signed parameter may reach

# These are in units of a parameter's usual size.
RELATIVE_STEP = 1e-5  # of the finite differences
SMALLEST_SIZE = 0.01  # a parameter nearer to 0 takes the finite difference's step of this size
BOUND_TOLERANCE = 1e-4  # a parameter this near to a bound is on it


def parameters_named(
    plant: Plant, keys: Sequence[Key] | Key, logs: Sequence[Log]
) -> list[Quantity]:
    """Return the parameters with these keys, once each. None may be a column of a log."""
    listed = keys if checks.is_list(keys) else [keys]
    names = [checks.choice("parameter", key_name(key), plant.parameter_names) for key in listed]
    for log in logs:
        for name in names:
            if name in log.columns:
                raise ValueError(f"{name} is a column of {log.name}. To find it, leave that out.")
    return [_parameter(plant, name) for name in dict.fromkeys(names)]


def _parameter(plant: Plant, name: str) -> Quantity:
    return plant.parameters[plant.parameter_names.index(name)]


class LeastSquares:
    """The problem of fitting some parameters. Its unknowns are those over their usual sizes.

    Attributes:
        indices: the parameters' places in `Plant.values`.
        sizes: their usual sizes.
        bounds: the lower and the upper bounds of the unknowns, with the shape (2, unknowns).
        first: the unknowns at the declared values.
    """

    def __init__(self, plant: Plant, parameters: Sequence[Quantity]) -> None:
        self.plant = plant
        self.indices = [plant.value_index(parameter.name) for parameter in parameters]
        self.sizes = np.array(
            [abs(parameter.value) or parameter.spread or 1.0 for parameter in parameters]
        )
        self.bounds = np.transpose([parameter.bounds for parameter in parameters]) / self.sizes
        self.first = plant.values()[self.indices] / self.sizes

    def values(self, unknowns: Array) -> Array:
        """Return `Plant.values` with the parameters that these unknowns stand for."""
        values = self.plant.values()
        values[self.indices] = unknowns * self.sizes
        return values

    def solve(
        self, simulations: Sequence[LogSimulation], noises: Mapping[str, float], guess: Array
    ) -> scipy.optimize.OptimizeResult:
        """Minimise the sum of ((model - log) / noise)² over all readings, from a first guess.

        The solution's residuals go by log, then by channel, then by row.
        """
        scales = [
            np.array([noises[name] for name in simulation.channels.names])
            for simulation in simulations
        ]

        def residuals(unknowns: Array) -> Array:
            by_log = []
            for simulation, scale in zip(simulations, scales, strict=True):
                errors = (simulation.predicted(self.values(unknowns)) - simulation.measured) / scale
                by_log.append(errors.T[np.isfinite(simulation.measured.T)])
            joined = np.hstack(by_log)
            status.log.info("fitting, with a misfit of %.4g", np.mean(joined**2) ** 0.5)
            return joined

        def jacobian(unknowns: Array) -> Array:
            # SciPy's own steps are relative, and would vanish for a parameter near 0.
            steps = RELATIVE_STEP * np.maximum(np.abs(unknowns), SMALLEST_SIZE)
            passes_upper_bound = unknowns + steps > self.bounds[1]
            steps = np.where(passes_upper_bound, -steps, steps)
            derivatives = scipy.optimize.approx_fprime(unknowns, residuals, steps)
            return np.reshape(derivatives, (-1, len(steps)))

        with status.waiting_for("fitting", once=False), np.errstate(all="ignore"):
            return scipy.optimize.least_squares(
                residuals, guess, jacobian, self.bounds, ftol=1e-7, xtol=1e-7, max_nfev=100
            )


def _pooled_rms(replays: Sequence[Replay]) -> dict[str, float]:
    """Return each column's root mean square error over all the logs that have the column."""
    residuals: dict[str, list[Array]] = {}
    for replay in replays:
        for name, values in replay.residuals.items():
            residuals.setdefault(name, []).append(values)
    return {name: root_mean_square(np.hstack(parts)) for name, parts in residuals.items()}


@dataclass(frozen=True)
class Fit:
    """The parameters that `fit` found, and how well they fit. Printing it gives a report.

    Attributes:
        values, intervals: by parameter. The intervals are 95 % ones.
        confounded: groups of parameters that the logs cannot tell apart. A group of one is a
            parameter that has no effect.
        on_bounds: the parameters that ended on a bound.
        rms: the error of each compared column, over all the logs.
        held_out: for each log, those errors when it is left out of the fit. With over five logs, a
            fifth of them is left out at a time. It is empty if there is one log.
        replays: one for each log, with the fitted values.
        plant: with the fitted values, and each interval as its parameter's `spread`.
        benchmark: the benchmark with the fitted plant, if a benchmark was given. Its name starts
            with "Fitted".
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
        """The reasons to doubt the fit, each as a sentence or two."""
        notes = []
        for group in self.confounded:
            if len(group) > 1:
                names = " and ".join(group)
                notes.append(
                    f"The logs cannot tell {names} apart. Fix one, or add a log that does."
                )
            else:
                notes.append(f"{group[0]} has no effect on these logs.")
        for name in self.on_bounds:
            notes.append(
                f"{name} ended on its bound. Check the model, or give the parameter wider bounds."
            )
        if not self.has_converged:
            notes.append("It has not converged. Start it nearer.")
        return notes

    def _parameter_table(self) -> list[list[str]]:
        table = [["Parameter", "Value", "95 % interval"]]
        for name, value in self.values.items():
            low, high = self.intervals[name]
            table.append([name, f"{value:.5g}", f"{low:.5g} to {high:.5g}"])
        return table

    def _error_table(self) -> list[list[str]]:
        table = [["Log", "Column", "RMS error", "Held out"]]
        for index, replay in enumerate(self.replays):
            for name, rms in replay.rms.items():
                held_out = f"{self.held_out[index][name]:.3g}" if self.held_out else ""
                table.append([replay.log.name, name, f"{rms:.3g}", held_out])
        return table

    def __str__(self) -> str:
        tables = [self._parameter_table(), self._error_table()]
        texts = [formats.aligned(formats.without_empty_columns(table)) for table in tables]
        return "\n\n".join([*texts, *self.notes])

    def plot(self, path: str | Path | None = None) -> Figure:
        """Plot each log, the fitted model and the residuals. With a `path` it is saved too."""
        return plots.comparison(self.replays, path)

    def save(self, path: str | Path) -> str:
        """Write the fitted declaration as a Python file, and return the name that commands take."""
        if Path(path).suffix != ".py":
            raise ValueError(f"A fit is saved as Python, so give {path} the ending .py.")
        files.write_generated({Path(path): source_of(self.benchmark or self.plant)}, "#")
        variable = "benchmark" if self.benchmark else "plant"
        return f"{path}:{variable}"


class _WeightedFit(NamedTuple):
    """A solution, with the simulations and the columns' noise levels that it was found with."""

    solution: scipy.optimize.OptimizeResult
    simulations: list[LogSimulation]
    noises: dict[str, float]


def _fit_with_reweighting(
    problem: LeastSquares, drives: Sequence[Drive], starts: Sequence[Start | None]
) -> _WeightedFit:
    """Fit again and again, weighting each column by its error in the fit before.

    It ends when neither the columns' relative weights change, nor the steps that the solver needs.
    """
    noises: dict[str, float] = {}
    substeps = 0
    unknowns = problem.first
    for _ in range(MOST_ROUNDS):
        solver = solver_for(problem.plant, drives, problem.values(unknowns))
        needs_finer_steps = solver.model.substeps > substeps  # as in the first round
        if needs_finer_steps:
            substeps = solver.model.substeps
            simulations = [
                LogSimulation(solver, drive, start)
                for drive, start in zip(drives, starts, strict=True)
            ]
        errors = _pooled_rms(_replays(problem, simulations, unknowns))
        changes = [errors[name] / noise for name, noise in noises.items()]
        if not needs_finer_steps and max(changes) <= WEIGHT_TOLERANCE * min(changes):
            break
        noises = {name: error or 1.0 for name, error in errors.items()}
        solution = problem.solve(simulations, noises, unknowns)
        unknowns = solution.x
    return _WeightedFit(solution, simulations, noises)


def _replays(
    problem: LeastSquares, simulations: Sequence[LogSimulation], unknowns: Array
) -> list[Replay]:
    return [Replay(simulation, problem.values(unknowns)) for simulation in simulations]


def _held_out_errors(problem: LeastSquares, full_fit: _WeightedFit) -> list[dict[str, float]]:
    """Return each log's errors under a fit that leaves out the fold of logs that it belongs to."""
    solution, simulations, noises = full_fit
    if len(simulations) < 2:
        return []
    folds = min(len(simulations), MOST_FOLDS)
    values_by_fold = []
    for fold in range(folds):
        kept = [simulation for index, simulation in enumerate(simulations) if index % folds != fold]
        values_by_fold.append(problem.values(problem.solve(kept, noises, solution.x).x))
    return [
        Replay(simulation, values_by_fold[index % folds]).rms
        for index, simulation in enumerate(simulations)
    ]


def _fitted_plant(plant: Plant, values: dict[str, float], margins: dict[str, float]) -> Plant:
    """Return the plant with the fitted values, and with their intervals' margins as spreads.

    A parameter that the logs leave open keeps its spread. One that is bounded by its sign alone
    gets no spread that would let it change its sign.
    """
    spreads = {}
    for name, margin in margins.items():
        declared = _parameter(plant, name)
        spread = margin if np.isfinite(margin) else declared.spread
        if not declared.stated_bounds and np.isfinite(declared.bounds).any():
            spread = min(spread, WIDEST_SPREAD * abs(values[name]))
        spreads[name] = spread
    return plant.with_parameters(values).with_spreads(spreads)


def _fitted_benchmark(declaration: Plant | Benchmark, plant: Plant) -> Benchmark | None:
    """Return the benchmark with the fitted plant, or None if a bare plant was fitted.

    It gets a new name, so that it takes no preset, policy or result of the original.
    """
    if not isinstance(declaration, Benchmark):
        return None
    name = f"Fitted{declaration.name.removeprefix('Fitted')}"
    return dataclasses.replace(declaration, name=name, plant=plant)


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
    declaration = declaration_of(plant)
    model = plant_of(declaration)
    logs = list(logs) if isinstance(logs, Sequence) else [logs]
    drives = [Drive(model, log) for log in logs]
    starts = [start] * len(logs) if start is None or isinstance(start, Mapping) else start
    fitted = parameters_named(model, parameters, logs)
    if not (logs and fitted and len(starts) == len(logs)):
        raise ValueError("Give a log or more, a parameter or more, and no start or one for each.")
    for drive in drives:
        if len(drive.names) == len(drive.log.columns):
            raise ValueError(
                f"There is nothing to fit to in {drive.log.name}. Add an output or a point."
            )

    problem = LeastSquares(model, fitted)
    weighted_fit = _fit_with_reweighting(problem, drives, starts)
    solution, simulations, noises = weighted_fit
    replays = _replays(problem, simulations, solution.x)
    errors = uncertainty.standard_errors(simulations, problem.values(solution.x), noises, solution)

    values = {}
    margins = {}
    intervals = {}
    for index, parameter in enumerate(fitted):
        low, high = parameter.bounds
        value = float(np.clip(solution.x[index] * problem.sizes[index], low, high))
        margin = float(NORMAL_QUANTILE * errors[index] * problem.sizes[index])
        values[parameter.name] = value
        margins[parameter.name] = margin
        intervals[parameter.name] = (max(value - margin, low), min(value + margin, high))

    names = list(values)
    groups = uncertainty.confounded(solution.jac)
    is_on_bound = (np.abs(solution.x - problem.bounds) < BOUND_TOLERANCE).any(axis=0)
    fitted_plant = _fitted_plant(model, values, margins)
    return Fit(
        values,
        intervals=intervals,
        confounded=[[names[index] for index in group] for group in groups],
        on_bounds=[names[index] for index in np.flatnonzero(is_on_bound)],
        has_converged=bool(solution.success),
        rms=_pooled_rms(replays),
        held_out=_held_out_errors(problem, weighted_fit),
        replays=replays,
        plant=fitted_plant,
        benchmark=_fitted_benchmark(declaration, fitted_plant),
    )
