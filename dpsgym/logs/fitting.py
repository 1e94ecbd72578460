"""Fitting a plant's parameters, and the settings of its equipment, to logs."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize

from dpsgym._support.arrays import Array
from dpsgym.logs import outliers, uncertainty
from dpsgym.logs.channels import PlantLike, declaration_of, plant_of
from dpsgym.logs.drive import Drive
from dpsgym.logs.equipment import LogEquipment
from dpsgym.logs.fit_result import Fit, fitted_benchmark, fitted_plant
from dpsgym.logs.least_squares import LeastSquares
from dpsgym.logs.log import Key, Log
from dpsgym.logs.replay import Replay, checked_drive, root_mean_square
from dpsgym.logs.resolution import solver_for
from dpsgym.logs.simulation import LogModel, LogSimulation
from dpsgym.logs.starting import Start
from dpsgym.logs.unknowns import unknowns_named
from dpsgym.tasks.equipment_keywords import ByName

MOST_FOLDS = 5  # of the cross-validation
MOST_ROUNDS = 5  # of fitting, and then weighting the columns and finding the outliers anew
WEIGHT_TOLERANCE = 1.1  # the factor within which the columns' relative weights count as settled
NORMAL_QUANTILE = 1.96  # the standard errors on each side of a 95 % interval
BOUND_TOLERANCE = 1e-4  # of the distance from the declared value, within which a bound is reached

# These are shares of a column's variance that a fit leaves unexplained.
POOR_SHARE = 0.01  # past which other first guesses are tried
USELESS_SHARE = 0.5  # past which the model is little better than a constant
ABOVE_NOISE = 3.0  # An error of so many times the noise is the model's, and not the sensor's.
MOST_START_EFFECT = 0.1  # of a fitted value, that may hang on the profiles that no sensor shows


class _WeightedFit(NamedTuple):
    """A solution, with the simulations and the columns' noise levels that it was found with."""

    solution: scipy.optimize.OptimizeResult
    simulations: list[LogSimulation]
    noises: dict[str, float]


class _ColumnFit(NamedTuple):
    """How well one column is fitted, over all the logs that have it."""

    error: float
    deviation: float  # of the readings about their mean
    noise: float

    @property
    def unexplained(self) -> float:
        """The share of the column's variance that is left."""
        return (self.error / max(self.deviation, 1e-300)) ** 2

    @property
    def is_above_noise(self) -> bool:
        """Whether the error is more than the readings' own scatter."""
        return self.error > ABOVE_NOISE * self.noise


def _column_fits(
    simulations: Sequence[LogSimulation], replays: Sequence[Replay]
) -> dict[str, _ColumnFit]:
    readings: dict[str, list[Array]] = {}
    residuals: dict[str, list[Array]] = {}
    for simulation, replay in zip(simulations, replays, strict=True):
        for name, measured in zip(simulation.channels.names, simulation.measured.T, strict=True):
            readings.setdefault(name, []).append(measured)
            residuals.setdefault(name, []).append(replay.residuals[name])
    return {
        name: _ColumnFit(
            error=root_mean_square(np.hstack(residuals[name])),
            deviation=float(np.nanstd(np.hstack(parts))),
            noise=max(map(outliers.noise_of, parts)),
        )
        for name, parts in readings.items()
    }


def without_spikes(simulation: LogSimulation, model: LogModel | None = None) -> LogSimulation:
    """Return a simulation whose spikes are set aside, as judged with a model or without one."""
    modelled = 0 * simulation.logged if model is None else simulation.predicted(model)
    pairs = zip(simulation.logged.T, modelled.T, strict=True)
    return simulation.setting_aside(np.transpose([outliers.spikes(*pair) for pair in pairs]))


def _replays(simulations: Sequence[LogSimulation], model: LogModel) -> list[Replay]:
    return [Replay(simulation, model) for simulation in simulations]


def _fit_in_rounds(
    problem: LeastSquares, drives: Sequence[Drive], starts: Sequence[Start | None], guess: Array
) -> _WeightedFit:
    """Fit again and again, weighting each column by its error in the fit before.

    It ends when the columns' relative weights, the outliers and the solver's needs have settled.
    """
    fitted = None
    variables = guess
    for _ in range(MOST_ROUNDS):
        model = problem.model(variables)
        solver = solver_for(problem.plant, drives, starts, model)
        last_solver = fitted.simulations[0].solver if fitted else solver
        needs_finer_solver = (
            solver.model.substeps > last_solver.model.substeps
            or solver.grid.intervals > last_solver.grid.intervals
            or solver.plant.points_across > last_solver.plant.points_across
        )
        if fitted is None or needs_finer_solver:
            simulations = [
                without_spikes(LogSimulation(solver, drive, model.equipment, start))
                for drive, start in zip(drives, starts, strict=True)
            ]
        if fitted:
            simulations = [without_spikes(simulation, model) for simulation in simulations]
        columns = _column_fits(simulations, _replays(simulations, model))
        noises = {name: column.error or 1.0 for name, column in columns.items()}
        if fitted and not needs_finer_solver and _is_settled(fitted, simulations, noises):
            break
        fitted = _WeightedFit(problem.solve(simulations, noises, variables), simulations, noises)
        variables = fitted.solution.x
    assert fitted is not None
    return fitted


def _is_settled(
    last: _WeightedFit, simulations: Sequence[LogSimulation], noises: Mapping[str, float]
) -> bool:
    changes = [noises[name] / noise for name, noise in last.noises.items()]
    pairs = zip(last.simulations, simulations, strict=True)
    has_same_outliers = all(np.array_equal(old.outliers, new.outliers) for old, new in pairs)
    return has_same_outliers and max(changes) <= WEIGHT_TOLERANCE * min(changes)


def _best_fit(
    problem: LeastSquares, drives: Sequence[Drive], starts: Sequence[Start | None]
) -> _WeightedFit:
    """Fit from the declared values, and if that fits poorly, from other first guesses too."""
    fitted = _fit_in_rounds(problem, drives, starts, problem.first)
    replays = _replays(fitted.simulations, problem.model(fitted.solution.x))
    columns = _column_fits(fitted.simulations, replays).values()
    if any(column.unexplained > POOR_SHARE and column.is_above_noise for column in columns):
        other = problem.best_of_many(fitted.simulations, fitted.noises)
        if other is not None and other.cost < 0.98 * fitted.solution.cost:
            return _fit_in_rounds(problem, drives, starts, other.x)
    return fitted


def _refuse_useless_model(columns: Mapping[str, _ColumnFit]) -> None:
    """Refuse a fit that leaves most of every column unexplained, unless that is only noise."""
    if any(column.unexplained < USELESS_SHARE for column in columns.values()):
        return
    for name, column in columns.items():
        if column.is_above_noise:
            raise ValueError(
                f"The best fit explains little more than a constant does: the error of {name} is "
                f"{column.error:.3g}, and a constant's is {column.deviation:.3g}. Check the model, "
                "the parameters' bounds, the columns' units, any delay, and the start."
            )


def _restless_start(simulations: Sequence[LogSimulation], model: LogModel) -> str | None:
    """Name the first reading that is furthest from the plant at rest, unless noise explains all."""
    worst = None
    worst_size = outliers.LEAST_SIZE
    for simulation in simulations:
        scatters = np.array([outliers.noise_of(column) for column in simulation.measured.T])
        for index, piece in enumerate(simulation.pieces):
            sizes = np.abs(simulation.start(index, model).misses) / scatters
            if sizes.max() > worst_size:
                worst_size = sizes.max()
                name = simulation.channels.names[sizes.argmax()]
                worst = f"{name} in row {piece.rows.start} of {simulation.drive.log.name}"
    return worst


def _start_errors(problem: LeastSquares, fitted: _WeightedFit, other_errors: Array) -> Array:
    """Return how far each value could move with the parts of the starts that no sensor shows.

    That is 0 if every log starts at rest. A parameter that would hang on those parts is refused.
    """
    solution, simulations, noises = fitted
    model = problem.model(solution.x)
    restless = _restless_start(simulations, model)
    if restless is None:
        return np.zeros(len(solution.x))
    doubts = range(len(simulations[0].start(0, model).doubts))
    changes = [problem.residuals(solution.x, simulations, noises, k) - solution.fun for k in doubts]
    inverse = np.linalg.pinv(solution.jac, uncertainty.NEGLIGIBLE**2)
    errors = problem.sizes * np.linalg.norm(inverse @ np.nan_to_num(changes).T, axis=1)

    values = problem.values(solution.x)
    for (name, value), error, other in zip(values.items(), errors, other_errors, strict=True):
        if name in problem.plant.parameter_names and error > max(
            MOST_START_EFFECT * abs(value), other
        ):
            raise ValueError(
                f"The plant is not at rest where a log starts, as {restless} shows, and {name} "
                "depends on profiles that no sensor reads. Give start, or begin the log where the "
                "plant is calm. If it was calm before the log began, add a row for that time."
            )
    return errors


def _held_out_errors(problem: LeastSquares, full_fit: _WeightedFit) -> list[dict[str, float]]:
    """Return each log's errors under a fit that leaves out the fold of logs that it belongs to."""
    solution, simulations, noises = full_fit
    if len(simulations) < 2:
        return []
    folds = min(len(simulations), MOST_FOLDS)
    models = []
    for fold in range(folds):
        kept = [simulation for index, simulation in enumerate(simulations) if index % folds != fold]
        models.append(problem.model(problem.solve(kept, noises, solution.x).x))
    return [Replay(one, models[index % folds]).rms for index, one in enumerate(simulations)]


def fit(
    plant: PlantLike,
    logs: Log | Sequence[Log],
    parameters: Sequence[Key] | Key,
    *,
    start: Start | Sequence[Start | None] | None = None,
    actuators: ByName | None = None,
    instruments: ByName | None = None,
) -> Fit:
    """Find the values of some parameters with which the plant best replays some logs.

    It is least squares within the parameters' bounds. Each column is weighted by its own error, and
    spikes are set aside. A model that explains little more than a constant does is refused.

    Args:
        plant, actuators, instruments: as for `replay`.
        parameters: the names of those to fit. A name may also be the `delay`, `lag` or `gain` of an
            input's actuator, or the `delay` or `lag` of an instrument, as in "c_out.delay".
        start: as for `replay`, or a list with one for each log.
    """
    declaration = declaration_of(plant)
    equations = plant_of(declaration)
    equipment = LogEquipment.of(declaration, actuators, instruments)
    logs = list(logs) if isinstance(logs, Sequence) else [logs]
    drives = [checked_drive(equations, log) for log in logs]
    starts = [start] * len(logs) if start is None or isinstance(start, Mapping) else start
    unknowns = unknowns_named(equations, equipment, parameters, drives)
    if not (logs and unknowns and len(starts) == len(logs)):
        raise ValueError("Give a log or more, a parameter or more, and no start or one for each.")
    for drive in drives:
        if len(drive.names) == len(drive.log.columns):
            raise ValueError(
                f"There is nothing to fit to in {drive.log.name}. Add an output or a point."
            )

    problem = LeastSquares(equations, LogModel(equations.values(), equipment), unknowns)
    fitted = _best_fit(problem, drives, starts)
    solution, simulations, noises = fitted
    model = problem.model(solution.x)
    values = problem.values(solution.x)
    replays = _replays(simulations, model)
    columns = _column_fits(simulations, replays)
    _refuse_useless_model(columns)

    errors = problem.sizes * uncertainty.standard_errors(simulations, model, noises, solution)
    errors = np.hypot(errors, _start_errors(problem, fitted, errors))
    is_only_noise = all(column.unexplained >= USELESS_SHARE for column in columns.values())
    half_widths = np.full(len(errors), np.inf) if is_only_noise else NORMAL_QUANTILE * errors
    margins = dict(zip(values, half_widths.tolist(), strict=True))
    intervals = {}
    for unknown in unknowns:
        low, high = unknown.bounds
        value = values[unknown.name]
        margin = margins[unknown.name]
        intervals[unknown.name] = max(value - margin, low), min(value + margin, high)

    names = list(values)
    distances = np.abs(solution.x - problem.bounds)
    is_on_bound = (distances <= BOUND_TOLERANCE * np.abs(solution.x - 1) + 1e-9).any(axis=0)
    new_plant = fitted_plant(equations, values, margins)
    return Fit(
        values,
        intervals=intervals,
        confounded=[[names[k] for k in group] for group in uncertainty.confounded(solution.jac)],
        on_bounds=[names[index] for index in np.flatnonzero(is_on_bound)],
        has_converged=bool(solution.success),
        rms={name: column.error for name, column in columns.items()},
        held_out=_held_out_errors(problem, fitted),
        replays=replays,
        plant=new_plant,
        benchmark=fitted_benchmark(declaration, new_plant, model.equipment, margins),
        is_only_noise=is_only_noise,
    )
