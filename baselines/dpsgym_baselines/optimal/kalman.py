"""An extended Kalman filter on the whole profile and the uncertain parameters.

The covariance is kept as a square root of low rank (Verlaan and Heemink's reduced-rank square
root filter): a few directions, each carried through the compiled plant by a small nudge.
"""

from typing import Any

import numpy as np
import scipy.linalg

from dpsgym.analysis.shapes import smooth_shapes
from dpsgym.arrays import Array
from dpsgym.scenarios.problem import Problem, Reading
from dpsgym.solvers.equations import evaluate
from dpsgym.solvers.grids import Grid, reading_matrix
from dpsgym.solvers.native.jit import kernel
from dpsgym.solvers.native.lanes import pad, padded
from dpsgym.solvers.native.pointers import at, row
from dpsgym.solvers.resolution import default_grid
from dpsgym.solvers.stepper import Stepper, advance
from dpsgym_baselines.shared.nominal import output_spreads
from dpsgym_baselines.shared.observer import FirstGuess, grid_change

RANK = 12
NUDGE = 1e-5
NOISE_FLOOR = 4e-4  # of a sensor's range, for the model's own error
FARTHEST = 6.0  # spreads that a parameter's estimate may move
SHAPES = 8  # the most smooth changes that a field is given
# Parameters reach the model in steps of this share of their spread, so that the spectral solver
# need not rebuild its exponentials for every tremor of an estimate.
QUANTUM = 1 / 256


@kernel
def _propagate(
    stepper: Stepper, states: Array, values: Array, samples: int, works: Array, outputs: Array
) -> None:
    """The last rows each have a workspace of their own, since their parameters differ. The first
    row goes last, so that its trace is left at the end of the first workspace."""
    eq = stepper.equations
    for k in range(len(states) - 1, -1, -1):
        work = row(works, max(0, k - len(states) + len(works)))
        trace = at(work, works.shape[1] - stepper.trace_size)
        for _ in range(samples):
            advance(stepper, row(states, k), row(values, k), work, trace)
        evaluate(eq.measure, eq, row(states, k), row(values, k), trace)
        for j in range(eq.outputs):
            outputs[k, j] = trace[j]


class KalmanFilter:
    """`state_noise` and `parameter_noise` are how far each wanders in one settling time, in
    half-ranges. `correction` is what the model failed to foresee of the state, and `misses`
    of the measured outputs, at the sample's middle and end. A measured output that no point
    sensor reads has a bias of its own."""

    def __init__(
        self,
        problem: Problem,
        model: tuple[Grid, Stepper],
        state_noise: float,
        parameter_noise: float,
        first_guess: Any,
    ) -> None:
        plant, sensors = problem.plant, problem.sensors
        grid, self.stepper = model
        self.guess, self.sensors = FirstGuess(problem, grid, first_guess), sensors
        self.size, self.fields = self.stepper.state_size, len(plant.fields)
        unknown = [p for p in plant.parameters if p.spread]
        unknown = [p for p in unknown if plant.value_index(p.name) not in sensors.parameters]
        self._unknown = np.array([plant.value_index(p.name) for p in unknown], int)
        self._spreads = np.array([p.spread for p in unknown])
        self._works = np.zeros(
            (1 + len(unknown), padded(self.stepper.work_size) + padded(self.stepper.trace_size))
        )
        self._outputs = np.array(sensors.measured_outputs, int)
        twins = [sensors.twin(plant, output) for output in sensors.measured_outputs]
        self._own = np.array([k for k, twin in enumerate(twins) if twin is None], int)
        self._read = (
            pad(reading_matrix(sensors.points, self.fields, grid)).reshape(-1, self.size).T.copy()
        )
        scales = [
            *sensors.scales[: len(sensors.points)],
            *output_spreads(problem)[self._outputs[self._own]],
        ]
        self._precision = 1 / (2 * np.hypot(problem.noise, NOISE_FLOOR) * np.array(scales))
        self._is_exact = sensors.is_full and not problem.noise
        self._from_sensors = pad(grid_change(default_grid(plant), grid)) if self._is_exact else None

        spreads = plant.field_spreads
        metric = pad(np.sqrt(grid.quadrature() / grid.length) / spreads).ravel()
        extras = len(unknown) + len(self._own)
        self._metric = np.concatenate([metric, np.ones(extras)])
        self._parameters = slice(self.size, self.size + len(unknown))
        self._to_biases = np.zeros((len(self._metric), sensors.outputs))
        biased = self._outputs[self._own]
        bias_entries = self._parameters.stop + np.arange(len(biased))
        self._to_biases[bias_entries, biased] = output_spreads(problem)[biased]
        self._parameter_rows, bias_rows = np.split(
            np.eye(extras, len(self._metric), self.size), [len(unknown)]
        )
        self._shapes = self._smooth_changes(problem, grid, [SHAPES] * self.fields)
        owners = np.bincount([field for field, _ in sensors.points], minlength=self.fields)
        wandering = self._smooth_changes(problem, grid, np.clip(owners + 1, 2, SHAPES).tolist())
        share = np.sqrt(problem.sample_time / problem.settling_time)
        wandering = state_noise * np.vstack([wandering, 5 * bias_rows])
        self._noise = share * np.vstack([wandering, parameter_noise * self._parameter_rows])
        rows, width = RANK + len(self._noise), self.fields * (grid.intervals + 1)
        self.cost = (1 + RANK + len(unknown)) * self.stepper.operations + 10 * rows**3
        self.cost += 2 * width * (rows**2 + RANK * (rows + RANK + 8)) + 2 * RANK**2 * len(scales)
        self.reset()

    def _smooth_changes(self, problem: Problem, grid: Grid, counts: list[int]) -> Array:
        rows = np.zeros((self.fields, SHAPES, self.fields, grid.intervals + 1))
        for k, field in enumerate(problem.plant.fields):
            rows[k, :, k] = field.spread * smooth_shapes(problem.plant, k, grid.nodes)[:SHAPES]
        kept = pad(rows[np.arange(SHAPES) < np.array(counts)[:, None]]).reshape(-1, self.size)
        return np.pad(kept, [(0, 0), (0, len(self._metric) - self.size)])

    def reset(self) -> None:
        # The state, then the unknown parameters in spreads from their nominal values, then biases.
        self.mean: Any = None
        self.root: Array = self._parameter_rows
        self._measured = np.zeros(len(self._outputs))
        self.correction, self.misses = np.zeros(self.size), np.zeros((2, self.sensors.outputs))

    def _values(self, reading: Reading) -> Array:
        values = reading.values.copy()
        offsets = self.mean[self._parameters]
        values[self._unknown] += np.round(offsets / QUANTUM) * QUANTUM * self._spreads
        return values

    def _predict(self, reading: Reading, samples: int) -> tuple[Array, Array]:
        """Carry the mean and its directions forward. Returns the outputs, and their directions."""
        rank, size, count = len(self.root), self.size, len(self._unknown)
        states = np.empty((1 + rank + count, size))
        states[:] = self.mean[:size]
        states[1 : 1 + rank] += NUDGE * self.root[:, :size]
        values = self._values(reading)[None].repeat(len(states), axis=0)
        values[np.arange(1 + rank, len(states)), self._unknown] += NUDGE * self._spreads
        outputs = np.empty((len(states), self.sensors.outputs))
        _propagate(self.stepper, states, values, samples, self._works, outputs)
        # Padding is free to hold anything.
        results = np.hstack([np.where(self._metric[:size] > 0, states, 0.0), outputs])
        changes = (results[1:] - results[0]) / NUDGE
        changes = changes[:rank] + self.root[:, self._parameters] @ changes[rank:]
        self.mean[:size], self.root[:, :size] = results[0, :size], changes[:, :size]
        outputs, slopes = outputs[0] + self.biases, changes[:, size:] + self.root @ self._to_biases
        return outputs[self._outputs], slopes[:, self._outputs]

    @property
    def biases(self) -> Array:
        return self.mean @ self._to_biases

    def _correct(self, reading: Reading, outputs: Array, slopes: Array) -> Array:
        """Take in the measurements. Returns what is left of them, in half-ranges."""
        missed = reading.setpoints[self._outputs] - reading.errors - outputs
        seen = np.hstack([self.root[:, : self.size] @ self._read, slopes[:, self._own]])
        seen *= self._precision
        surprise = np.concatenate(
            [reading.points - self.mean[: self.size] @ self._read, missed[self._own]]
        )
        surprise *= self._precision
        factor = np.linalg.cholesky(np.eye(len(seen)) + seen @ seen.T)
        inverse = scipy.linalg.lapack.dtrtri(factor, lower=1)[0]
        weights = inverse.T @ (inverse @ (seen @ surprise))
        change = weights @ self.root
        self.mean += change
        self.mean[self._parameters] = np.minimum(
            np.maximum(self.mean[self._parameters], -FARTHEST), FARTHEST
        )
        self.root = inverse @ self.root
        self.correction = change[: self.size]
        return surprise - weights @ seen

    def _widen(self, rows: Array, rank: int = RANK) -> None:
        """Add uncertainty, and keep the largest directions."""
        stacked = np.vstack([self.root, rows])
        scaled = stacked * self._metric
        self.root = np.linalg.eigh(scaled @ scaled.T)[1][:, -rank:].T @ stacked

    def _begin(self, reading: Reading) -> None:
        """Try a steady plant of unknown parameters first, and widen by what that leaves unmet."""
        self.mean = np.concatenate(
            [self.guess.steady(reading).ravel(), np.zeros(len(self._metric) - self.size)]
        )
        self.root = self._parameter_rows / np.sqrt(3)
        self._predict(reading, self.guess.settling_samples)
        self.guess.override(self.mean[: self.size].reshape(self.fields, -1))
        before, doubt = (self.mean.copy(), self.root.copy()), 0.5
        if self.guess.is_stable and self.guess.given is None:
            self.root = np.vstack([self.root, 1e-6 * self._shapes[:1]])
            left = self._correct(reading, *self._predict(reading, 0))
            excess = max(float(np.mean(left**2)) - 3, 0.0) if len(left) else 0.0
            if np.abs(self.mean[self._parameters]).max(initial=0.0) < 2:  # else it is not steady
                doubt = min(6 * NOISE_FLOOR * np.sqrt(excess), doubt)
        self.mean, self.root = before
        self._widen(max(doubt, 1e-6) * self._shapes, len(self._shapes))
        self._correct(reading, *self._predict(reading, 0))
        self.correction = np.zeros(self.size)

    def _note_misses(self, measured: Array, outputs: Array) -> None:
        substeps = self.stepper.substeps
        trace = self._works[0, -self.stepper.trace_size :].reshape(substeps + 1, -1)
        middle = trace[substeps // 2, : self.sensors.outputs] + self.biases
        self.misses[0, self._outputs] = (measured + self._measured) / 2 - middle[self._outputs]
        self.misses[1, self._outputs] = measured - outputs

    def update(self, reading: Reading) -> tuple[Array, Array]:
        """The estimated state and `Plant.values`."""
        measured = reading.setpoints[self._outputs] - reading.errors
        if self.mean is None:
            self._begin(reading)
        else:
            self._widen(self._noise)
            outputs, slopes = self._predict(reading, 1)
            self._note_misses(measured, outputs)
            self._correct(reading, outputs, slopes)
        self._measured = measured
        if self._from_sensors is not None:
            exact = (reading.points.reshape(self.fields, -1) @ self._from_sensors).ravel()
            self.correction = self.correction + exact - self.mean[: self.size]
            self.mean[: self.size] = exact
        return self.mean[: self.size], self._values(reading)
