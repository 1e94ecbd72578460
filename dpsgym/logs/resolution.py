"""The solver for some logs. Its step suits their rows, and its grid suits their signals.

A plant that states no resolution gets the coarsest grid on which its response to the logs is that
of a grid twice as fine. Smooth signals thus get a coarse grid, however close their rows are.
"""

import warnings
from collections.abc import Collection, Sequence

import numpy as np

from dpsgym._support import status
from dpsgym._support.arrays import Array
from dpsgym.backends.numba.solver import Solver
from dpsgym.discretise.ill_posed import departures, why_ill_posed
from dpsgym.discretise.schemes import TooManySteps
from dpsgym.discretise.search import (
    WORTHWHILE_RATIO,
    AccuracyWarning,
    candidates_across,
    candidates_by_scheme,
)
from dpsgym.logs.drive import Drive
from dpsgym.logs.simulation import LogModel, LogSimulation
from dpsgym.logs.starting import Start
from dpsgym.model import Plant

STEPS_PER_ROW = 4  # the solver's steps in a short gap between two rows
MOST_STEPS_PER_ROW = 32  # on average, so that a burst of close rows does not make the steps tiny
TRIAL_ROWS = 2000  # of each log, on which two grids are compared
# The root mean square by which two grids may differ, as a fraction of how far a signal varies.
TOLERANCE = 2e-3
NOTICEABLE = 1e-2


def _step_for(drive: Drive) -> float:
    """Return a time step that is a fraction of the log's shorter gaps (their lower quartile)."""
    gaps = drive.usual_gaps
    return max(np.quantile(gaps, 0.25) / STEPS_PER_ROW, gaps.mean() / MOST_STEPS_PER_ROW)


def _extremes(plant: Plant, drives: Sequence[Drive], nominal: Array) -> list[Array]:
    """Return the logs' extreme `Plant.values`, and refuse any that the equations cannot take."""
    extremes = []
    for drive in drives:
        for values in drive.extremes(nominal):
            if reason := why_ill_posed(plant, values):
                raise ValueError(
                    f"In {drive.log.name}, with {', '.join(departures(plant, values))}, {reason}. "
                    "Check the columns' units, or leave out those rows."
                )
            extremes.append(values)
    return extremes


def solver_for(
    plant: Plant,
    drives: Sequence[Drive],
    starts: Sequence[Start | None],
    model: LogModel,
    varying: Collection[str] = (),
) -> Solver:
    """Return a solver that suits all the logs, and which is stable for all their values.

    `varying` names the parameters that change with time, besides those that the logs give.
    """
    extremes = _extremes(plant, drives, model.values)
    logged = [name for drive in drives for name in drive.names[len(plant.inputs) :]]
    changing = sorted({*varying, *logged})
    # The rounding takes away the rounding errors of the logs' times.
    step = float(f"{min(map(_step_for, drives)):.12g}")
    if plant.is_resolved:
        return Solver(plant, step, 1, extremes, changing)

    trials = [_liveliest(plant, drive, start) for drive, start in zip(drives, starts, strict=True)]
    if plant.sections and not plant.resolution.across:
        with status.waiting_for("finding the points across for the log"):
            for pair in candidates_across(plant):
                own, finer = (Solver(one, step, 1, extremes, changing) for one in pair)
                plant = own.plant
                if _difference(own, finer, trials, model) <= TOLERANCE / 2:
                    break
    if plant.resolution.intervals:
        return Solver(plant, step, 1, extremes, changing)
    plant = plant.with_found(None)

    best = None
    least_error = np.inf
    with status.waiting_for("finding a grid for the log"):
        for candidates in candidates_by_scheme(plant, step):
            last_error = np.inf
            for candidate in candidates:
                try:
                    own, finer = (Solver(candidate, step, k, extremes, changing) for k in (1, 2))
                except TooManySteps:
                    break
                error = _difference(own, finer, trials, model)
                if best is None or error < WORTHWHILE_RATIO * least_error:
                    best = own
                    least_error = error
                if error <= TOLERANCE:
                    return own
                if error > WORTHWHILE_RATIO * last_error:
                    break
                last_error = error
            if least_error <= NOTICEABLE:
                break
    if best is None:  # This raises the error that says why no grid will do.
        return Solver(plant, step, 1, extremes, changing)
    if NOTICEABLE < least_error < np.inf:
        warnings.warn(
            f"The best grid for this log, of {best.grid.intervals} intervals, differs from one "
            f"twice as fine by {least_error:.1%} RMS. State a finer Resolution.",
            AccuracyWarning,
            stacklevel=3,
        )
    return best


def _liveliest(plant: Plant, drive: Drive, start: Start | None) -> tuple[Drive, Start | None]:
    """Return the part of a long log in which its signals move the most, and the part's start."""
    if len(drive.log) <= TRIAL_ROWS:
        return drive, start
    first = 0
    if not start:
        moves = [np.diff(one.at(drive.times)) / (np.ptp(one.values) or 1) for one in drive.signals]
        totals = np.append(0, np.cumsum(np.square(moves).sum(axis=0)))
        first = int((totals[TRIAL_ROWS - 1 :] - totals[: 1 - TRIAL_ROWS]).argmax())
    rows = slice(first, first + TRIAL_ROWS)
    log = drive.log
    # A column that is seldom logged might have no value in those rows.
    columns = {one.name: one.at(drive.times[rows]) for one in drive.signals}
    for name, values in log.columns.items():
        if name not in columns and np.isfinite(values[rows]).any():
            columns[name] = values[rows]
    return Drive(plant, log.with_columns(log.times[rows], columns)), start


def _difference(
    own: Solver, finer: Solver, trials: Sequence[tuple[Drive, Start | None]], model: LogModel
) -> float:
    """Return the worst signal's difference between two solvers, in the measure of `TOLERANCE`."""
    worst = 0.0
    for drive, start in trials:
        with np.errstate(all="ignore"):
            coarse, fine = (
                LogSimulation(solver, drive, model.equipment, start).true_signals(model)
                for solver in (own, finer)
            )
            # A signal that hardly moves is judged against a small part of its level.
            variations = np.maximum(np.ptp(fine, axis=0), 0.05 * np.abs(fine).max(axis=0))
            errors = np.sqrt(np.mean((coarse - fine) ** 2, axis=0)) / np.where(
                variations, variations, 1
            )
        worst = max(worst, float(np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max()))
    return worst
