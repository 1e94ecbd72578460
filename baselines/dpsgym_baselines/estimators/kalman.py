"""An extended Kalman filter on the whole profile and the uncertain parameters.

The covariance is kept as a square root of low rank (Verlaan and Heemink's reduced-rank square
root filter): a few directions, each carried through the compiled plant by a small perturbation.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from dpsgym.analysis.shapes import smooth_shapes
from dpsgym.arrays import Array
from dpsgym.scenarios.problem import Problem, Reading
from dpsgym.solvers.coarse import coarse_model
from dpsgym.solvers.grids import Grid, grid_change, reading_matrix
from dpsgym.solvers.pointwise import Pointwise
from dpsgym.solvers.resolution import default_grid
from dpsgym.solvers.simulator import DiscreteModel, Simulator
from dpsgym_baselines.estimators.estimate import Estimate
from dpsgym_baselines.estimators.first_guess import FirstGuess
from dpsgym_baselines.shared.nominal import output_spreads, settling_samples
from dpsgym_baselines.shared.settings import Settings, setting

INTERVALS = 31
RANK = 12
PERTURBATION = 1e-5
NOISE_FLOOR = 4e-4  # of a sensor's range, for the model's own error
FARTHEST = 6.0  # spreads that a parameter's estimate may move
SHAPES = 8  # the most smooth changes that a field is given
# Parameters reach the model in steps of this fraction of their spread, so that the spectral solver
# need not rebuild its exponentials for every tremor of an estimate.
QUANTUM = 1 / 256


@dataclass(frozen=True, kw_only=True)
class KalmanSettings(Settings):
    """
    Attributes:
        state_noise, parameter_noise: how far the filter expects each to wander in one settling
            time, in half-ranges.
        offset_rate: how fast the average of its corrections forgets, per settling time.
        first_guess: values at evenly spaced points, by field.
    """

    state_noise: float = setting(0.03, 0.0)
    parameter_noise: float = setting(0.5, 0.0)
    offset_rate: float = setting(0.7, 0.0)
    first_guess: Mapping[str, Sequence[float]] | None = None


class KalmanFilter:
    """Estimates the parameters that have a spread, and a bias for each measured output that no
    point sensor reads.

    Whatever else the model gets wrong shows as a lasting correction, whose average is the
    estimate's `disturbance`. Predictions that add it stand still at rest, so no offset is left.
    """

    def __init__(
        self,
        problem: Problem,
        settings: KalmanSettings,
        grid: Grid,
        model: DiscreteModel | None = None,
    ) -> None:
        plant, sensors = problem.plant, problem.sensors
        model = model or coarse_model(plant, problem.sample_time, INTERVALS)
        self._to_grid = None if grid == model.grid else grid_change(model.grid, grid)
        grid, self._pointwise = model.grid, Pointwise(plant, model.grid)
        self.guess, self.sensors = FirstGuess(problem, grid, settings.first_guess), sensors
        self._forgetting = min(1.0, settings.offset_rate / settling_samples(problem))
        self.size, self.fields = model.state_size, len(plant.fields)
        unknown = [p for p in plant.parameters if p.spread]
        unknown = [p for p in unknown if plant.value_index(p.name) not in sensors.parameters]
        self._unknown = np.array([plant.value_index(p.name) for p in unknown], int)
        self._spreads = np.array([p.spread for p in unknown])
        self._simulator = Simulator(model, variants=1 + len(unknown))
        self._outputs = np.array(sensors.measured_outputs, int)
        indices = [
            sensors.output_sensor_index(plant, output) for output in sensors.measured_outputs
        ]
        self._own = np.array([k for k, index in enumerate(indices) if index is None], int)
        self._read = (
            reading_matrix(sensors.points, self.fields, grid).reshape(-1, self.size).T.copy()
        )
        scales = [
            *sensors.scales[: len(sensors.points)],
            *output_spreads(problem)[self._outputs[self._own]],
        ]
        self._precision = 1 / (2 * np.hypot(problem.noise, NOISE_FLOOR) * np.array(scales))
        self._is_exact = sensors.is_full and not problem.noise
        self._from_sensors = grid_change(default_grid(plant), grid) if self._is_exact else None

        spreads = plant.field_spreads
        metric = (np.sqrt(grid.quadrature() / grid.length) / spreads).ravel()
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
        fraction = np.sqrt(problem.sample_time / problem.settling_time)
        wandering = settings.state_noise * np.vstack([wandering, 5 * bias_rows])
        self._noise = fraction * np.vstack(
            [wandering, settings.parameter_noise * self._parameter_rows]
        )
        rows, width = RANK + len(self._noise), self.fields * (grid.intervals + 1)
        self.cost = (1 + RANK + len(unknown)) * model.operations + 10 * rows**3
        self.cost += 2 * width * (rows**2 + RANK * (rows + RANK + 8)) + 2 * RANK**2 * len(scales)
        self.reset()

    def _smooth_changes(self, problem: Problem, grid: Grid, counts: list[int]) -> Array:
        rows = np.zeros((self.fields, SHAPES, self.fields, grid.intervals + 1))
        for k, field in enumerate(problem.plant.fields):
            rows[k, :, k] = field.spread * smooth_shapes(problem.plant, k, grid.nodes)[:SHAPES]
        kept = rows[np.arange(SHAPES) < np.array(counts)[:, None]].reshape(-1, self.size)
        return np.pad(kept, [(0, 0), (0, len(self._metric) - self.size)])

    def reset(self) -> None:
        # The state, then the unknown parameters in spreads from their nominal values, then biases.
        self.mean: Array = np.empty(0)
        self.root: Array = self._parameter_rows
        self._measured = np.zeros(len(self._outputs))
        # What the model failed to foresee of the state and the outputs: lately, and on average.
        self._correction, self._disturbance = np.zeros((2, self.size))
        self._misses, self._offsets = np.zeros((2, 2, self.sensors.outputs))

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
        states[1 : 1 + rank] += PERTURBATION * self.root[:, :size]
        values = self._values(reading)[None].repeat(len(states), axis=0)
        values[np.arange(1 + rank, len(states)), self._unknown] += PERTURBATION * self._spreads
        if samples:
            variants = np.maximum(np.arange(-rank, count + 1), 0)
            states, readings = self._simulator.step_all(states, values, variants, samples)
            outputs = self._pointwise.parts.outputs(readings)
            self._middle, outputs = outputs[0, 0], outputs[:, 1]
        else:
            outputs = self._pointwise.outputs(states.reshape(-1, *self._pointwise.shape), values)
        results = np.hstack([states, outputs])
        changes = (results[1:] - results[0]) / PERTURBATION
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
        self._correction = change[: self.size]
        return surprise - weights @ seen

    def _widen(self, rows: Array, rank: int = RANK) -> None:
        """Add uncertainty, and keep the largest directions."""
        stacked = np.vstack([self.root, rows])
        scaled = stacked * self._metric
        self.root = np.linalg.eigh(scaled @ scaled.T)[1][:, -rank:].T @ stacked

    def _begin(self, reading: Reading) -> None:
        """Try a steady plant of unknown parameters first, and widen by what that leaves unmet."""
        self.mean = np.concatenate(
            [self.guess.steady(reading), np.zeros(len(self._metric) - self.size)]
        )
        self.root = self._parameter_rows / np.sqrt(3)
        self._predict(reading, self.guess.settling_samples)
        self.guess.override(self.mean[: self.size])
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
        self._correction = np.zeros(self.size)

    def _note_misses(self, measured: Array, outputs: Array) -> None:
        middle = (self._middle + self.biases)[self._outputs]
        self._misses[0, self._outputs] = (measured + self._measured) / 2 - middle
        self._misses[1, self._outputs] = measured - outputs

    def _profiles(self, state: Array) -> Array:
        profiles = state.reshape(self.fields, -1)
        return profiles if self._to_grid is None else profiles @ self._to_grid

    def update(self, reading: Reading) -> Estimate:
        measured = reading.setpoints[self._outputs] - reading.errors
        if not len(self.mean):
            self._begin(reading)
        else:
            self._widen(self._noise)
            outputs, slopes = self._predict(reading, 1)
            self._note_misses(measured, outputs)
            self._correct(reading, outputs, slopes)
        self._measured = measured
        if self._from_sensors is not None:
            exact = (reading.points.reshape(self.fields, -1) @ self._from_sensors).ravel()
            self._correction = self._correction + exact - self.mean[: self.size]
            self.mean[: self.size] = exact
        self._disturbance += self._forgetting * (self._correction - self._disturbance)
        self._offsets += self._forgetting * (self._misses - self._offsets)
        return Estimate(
            self._profiles(self.mean[: self.size]),
            self._values(reading),
            measured,
            known_values=reading.values,
            disturbance=self._profiles(self._disturbance),
            output_offsets=self._offsets + self.biases,
        )
