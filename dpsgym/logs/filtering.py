"""The extended Kalman filter that runs along a log. Its equations are in `analysis/kalman.py`."""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.analysis import kalman
from dpsgym.logs.simulation import LogSimulation, smooth_changes
from dpsgym.model.symbols import Quantity

PERTURBATION = 1e-4  # standard deviations, by which the model is linearised
STATE_PRIOR = 0.02  # half-ranges by which the start may be off
MOST_STATE_DIRECTIONS = 48
TUNING_ROWS = 300
# The values that `likeliest_noises` chooses from.
STATE_NOISES = 1e-4, 5e-4, 2.5e-3, 1.25e-2
PARAMETER_NOISES = 2e-3, 1e-2, 5e-2
# The narrow prior is tried first, since a filter that is too unsure can lose its way.
NARROW_PRIOR = 0.1
WIDE_PRIOR = 0.5


class ProcessNoises(NamedTuple):
    """The standard deviations that tune the filter.

    Attributes:
        state: of the profiles' random change from one row to the next, in half-ranges.
        parameter: of the parameters' random change from one row to the next, in their spreads.
        parameter_prior: of the error in the parameters' first guess, in their spreads.
    """

    state: float
    parameter: float = 0.0
    parameter_prior: float = NARROW_PRIOR


class FilteredRow(NamedTuple):
    """The mean and the root of the covariance after a row, and the deviance of its readings."""

    mean: Array
    root: Array
    deviance: float


class LogFilter:
    """The filter for one log.

    A row of the log lies between two steps of the solver. So the filter's vector holds the flat
    state at the earlier step, the flat state at the later one, and then the unknown parameters.

    Args:
        nominal: `Plant.values`, with the first guess of each unknown parameter.
        noises: the standard deviation of each compared column.
    """

    def __init__(
        self, run: LogSimulation, unknown: Sequence[Quantity], nominal: Array, noises: Array
    ) -> None:
        plant = run.solver.plant
        self._run = run
        self._nominal = nominal
        self._noises = noises
        self._value_indices = [plant.value_index(parameter.name) for parameter in unknown]
        self._bounds = np.reshape([parameter.bounds for parameter in unknown], (-1, 2)).T

        smooth = smooth_changes(run.solver)
        size = smooth.shape[1]
        self._earlier = slice(0, size)
        self._later = slice(size, 2 * size)
        self._parameters = slice(2 * size, None)
        spreads = np.array([p.spread or abs(p.value) / 2 or 1.0 for p in unknown])
        self._state_root = np.hstack([smooth, smooth, np.zeros((len(smooth), len(unknown)))])
        self._parameter_root = np.pad(np.diag(spreads), [(0, 0), (2 * size, 0)])
        by_node = np.sqrt(run.solver.grid.quadrature() / plant.length) / plant.field_spreads
        self._metric = np.concatenate([np.zeros(size), by_node.ravel(), 1 / spreads])
        self._rank = min(2 * len(smooth), MOST_STATE_DIRECTIONS) + len(unknown)

    def rows(self, noises: ProcessNoises) -> Iterator[FilteredRow]:
        """Filter the log, and yield the estimate after each row.

        Raises:
            FloatingPointError: if the model runs away.
        """
        run = self._run
        start = run.start(self._nominal)
        mean = np.concatenate([start, start, self._nominal[self._value_indices]])
        root = self._root(STATE_PRIOR, noises.parameter_prior)
        noise_root = self._root(noises.state, noises.parameter)
        gaps = np.diff(run.drive.times, prepend=0.0)
        relative_gaps = gaps / np.median(gaps[1:])
        step = 0
        for row, (row_step, gap) in enumerate(zip(run.steps, relative_gaps, strict=True)):
            root = kalman.truncate(root, np.sqrt(gap) * noise_root, self._metric, self._rank)
            if row_step > step:
                advance = partial(self._advanced, first=step, last=row_step)
                mean, root = kalman.predict(advance, mean, root, PERTURBATION)
                step = row_step
            correction = self._correction(row, mean, root)
            mean = mean + correction.change
            mean[self._parameters] = np.clip(mean[self._parameters], *self._bounds)
            root = correction.root
            yield FilteredRow(mean, root, correction.deviance())

    def summary(self, row: int, filtered: FilteredRow) -> tuple[Array, Array]:
        """Return the means and the standard deviations of [flat state, parameters, outputs]."""
        pointwise = self._run.solver.pointwise

        def quantities(vectors: Array) -> Array:
            states, values = self._at_row(row, vectors)
            outputs = pointwise.outputs(states.reshape(-1, *pointwise.shape), values)
            return np.hstack([states, values[:, self._value_indices], outputs])

        means, root = kalman.predict(quantities, filtered.mean, filtered.root, PERTURBATION)
        return means, np.linalg.norm(root, axis=0)

    def likeliest_noises(self) -> ProcessNoises:
        """Return the noises under which the first rows are likeliest, searching each in turn."""
        deviances: dict[ProcessNoises, float] = {}

        def best_after(candidates: list[ProcessNoises]) -> ProcessNoises:
            deviances.update({noises: self._deviance(noises) for noises in candidates})
            return min(deviances, key=deviances.__getitem__)

        best = best_after([ProcessNoises(state) for state in STATE_NOISES])
        if not self._value_indices:
            return best
        # A parameter that moves may have passed for noise in the profiles, so try less of that too.
        state_noises = {best.state, max(best.state / 5, STATE_NOISES[0])}
        pairs = itertools.product(state_noises, PARAMETER_NOISES)
        best = best_after([ProcessNoises(state, parameter) for state, parameter in pairs])
        return best_after([best._replace(parameter_prior=WIDE_PRIOR)])

    def _deviance(self, noises: ProcessNoises) -> float:
        try:
            return sum(row.deviance for row in itertools.islice(self.rows(noises), TUNING_ROWS))
        except FloatingPointError:
            return math.inf

    def _root(self, state_deviation: float, parameter_deviation: float) -> Array:
        return np.vstack(
            [state_deviation * self._state_root, parameter_deviation * self._parameter_root]
        )

    def _correction(self, row: int, mean: Array, root: Array) -> kalman.Correction:
        """Compare the columns that a row has with their predictions."""
        run = self._run
        is_read = np.isfinite(run.measured[row])

        def scaled_readings(vectors: Array) -> Array:
            return (run.channels.read(*self._at_row(row, vectors)) / self._noises)[:, is_read]

        expected, sensitivities = kalman.predict(scaled_readings, mean, root, PERTURBATION)
        if not (np.isfinite(expected).all() and np.isfinite(sensitivities).all()):
            raise FloatingPointError(f"the model runs away at the time {run.drive.times[row]:g}")
        innovations = (run.measured[row] / self._noises)[is_read] - expected
        return kalman.correct(root, sensitivities, innovations)

    def _advanced(self, vectors: Array, first: int, last: int) -> Array:
        """Run each vector from the solver's step `first` to its step `last`, in place."""
        driven = self._run.values_between(first, last, self._nominal)
        for vector, values in zip(vectors, self._with_unknowns(driven, vectors), strict=True):
            states = self._run.simulator.follow(vector[self._later], values)
            vector[self._earlier] = states[-2]
            vector[self._later] = states[-1]
        return vectors

    def _at_row(self, row: int, vectors: Array) -> tuple[Array, Array]:
        """Return each vector's flat state and `Plant.values` at the time of a row."""
        run = self._run
        share = run.fractions[row]  # of a step, by which the row comes before the later state
        states = share * vectors[:, self._earlier] + (1 - share) * vectors[:, self._later]
        driven = run.drive.at(run.drive.times[row : row + 1], self._nominal)
        return states, self._with_unknowns(driven, vectors)[:, 0]

    def _with_unknowns(self, driven: Array, vectors: Array) -> Array:
        """Put each vector's parameters into rows of `Plant.values`: (vectors, rows, values)."""
        values = np.tile(driven, (len(vectors), 1, 1))
        values[..., self._value_indices] = vectors[:, None, self._parameters]
        return values
