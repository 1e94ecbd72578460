"""An extended Kalman filter on the whole profile, the uncertain parameters and the sensors' biases.

The covariance is kept as a square root of low rank (Verlaan and Heemink's reduced-rank square
root filter): a few directions, each carried through the compiled plant by a small perturbation.
What a late instrument reads stays among the unknowns until it shows, and then corrects the present
through their covariance.

It keeps each parameter within its bounds, and estimates each drift and the biases of up to 24
sensors. More biases count as noise. It forms the average correction quickly while the outputs miss
their predictions by more than noise explains. Its rank is higher in a flow of five fields or more,
and on an unstable plant that needs finite volumes, where it starts from the steady state of the
first measured outputs.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from dpsgym._support.arrays import Array, Integers, Mask
from dpsgym.agents.protocol import SettingValues
from dpsgym.analysis.shapes import shape_count
from dpsgym.backends.numba.simulator import DiscreteModel, Simulator
from dpsgym.discretise.flows import carries_jumps, has_inlet_inputs
from dpsgym.discretise.grids import Grid, grid_change, reading_matrix
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.discretise.schemes import default_grid, scheme_of
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.estimators.estimate import Estimate
from dpsgym_baselines.estimators.first_guess import FirstGuess
from dpsgym_baselines.estimators.fronts import Fronts
from dpsgym_baselines.estimators.lateness import Arrivals
from dpsgym_baselines.estimators.unknowns import Unknowns
from dpsgym_baselines.nominal.chaos import is_chaotic
from dpsgym_baselines.nominal.model import nominal_model
from dpsgym_baselines.nominal.scales import settling_samples
from dpsgym_baselines.nominal.stability import grows
from dpsgym_baselines.settings import Settings, derived

INTERVALS = 31
RANK = 12  # and one more for each drift and each bias, and up to as many for remembered readings
PERTURBATION = 1e-5
NOISE_FLOOR = 4e-4  # of a sensor's range, for the model's own error
COARSE_FLOOR = 4e-3  # the same with fewer cells than the plant has, if it is unstable
# Where nothing drifts, parameters reach the model in steps of this fraction of their spread, so
# that the spectral scheme need not rebuild its exponentials for every tremor of an estimate. With
# drift it freezes its coefficients instead.
QUANTUM = 1 / 256
QUICK_RATE, SIGNIFICANT = 1.5, 3.0  # per settling time, and in standard deviations


@dataclass(frozen=True, kw_only=True)
class KalmanSettings(Settings):
    """
    Attributes:
        state_noise, parameter_noise: how far the filter expects each to wander in one settling
            time, in half-ranges, besides any drift that the problem states. By default 0.03 and
            0.5, or far less if it states one. On a chaotic plant, where the filter must not trust
            its own past, `state_noise` is 0.1.
        offset_rate: how fast the average of its corrections forgets, per settling time. It is
            faster while the outputs miss their predictions by more than noise explains.
        first_guess: values at evenly spaced points, by field.
    """

    state_noise: float = derived(0.0)
    parameter_noise: float = derived(0.0)
    offset_rate: float = derived(0.0)
    first_guess: Mapping[str, Sequence[float]] | None = None

    @classmethod
    def rule(cls, problem: Problem, stated: SettingValues) -> SettingValues:
        state, parameter, rate = (0.002, 0.05, 0.1) if problem.drift else (0.03, 0.5, 0.7)
        state = 0.1 if is_chaotic(problem) else state
        return {"state_noise": state, "parameter_noise": parameter, "offset_rate": rate}


class KalmanFilter:
    """Whatever the model gets wrong beyond its `Unknowns` shows as a lasting correction, whose
    average is the estimate's `disturbance`. Predictions that add it stand still at rest, so no
    offset is left."""

    def __init__(
        self,
        problem: Problem,
        settings: KalmanSettings,
        grid: Grid,
        model: DiscreteModel | None = None,
    ) -> None:
        plant = problem.plant
        sensors = problem.sensors
        model = model or nominal_model(problem, INTERVALS)
        self._to_grid = None if grid == model.grid else grid_change(model.grid, grid)
        grid = model.grid
        fields = len(plant.fields)
        self.sensors = sensors
        parts = self.parts = Unknowns(problem, grid)
        self.guess = FirstGuess(problem, grid, settings.first_guess)
        self._drifts = bool(problem.drift)
        self._pointwise = Pointwise(plant, grid)
        self._nominal = plant.values()
        self._simulator = Simulator(model, variants=1 + len(parts.indices))
        self._outputs = np.array(sensors.measured_outputs, int)
        self._late = parts.timing.late
        self._read = (
            reading_matrix(sensors.points, fields, grid).reshape(-1, model.state_size).T.copy()
        )
        is_limited = scheme_of(plant).adapts  # by switches, which no linearisation describes
        is_delicate = is_limited and grows(problem)
        self._floor = COARSE_FLOOR if is_delicate and grid != default_grid(plant) else NOISE_FLOOR
        self._deviations = np.hypot(parts.noises, self._floor)
        self._precision = 1 / (self._deviations * parts.ranges)
        is_exact = sensors.is_full and not any(
            i.noise or i.is_late or any(i.bias) for i in problem.instruments
        )
        self._from_sensors = grid_change(default_grid(plant), grid) if is_exact else None

        self._fronts: Fronts | None = None
        if carries_jumps(plant) and has_inlet_inputs(plant):
            fronts = Fronts(problem, grid, parts)
            if self._drifts or is_limited or fronts.has_unsure_speeds:
                self._fronts = fronts
        self._forgetting = min(1.0, settings.offset_rate / settling_samples(problem))
        self._quick_rate = min(0.5, QUICK_RATE / settling_samples(problem))
        self._periods = parts.timing.periods[parts.output_channels]
        shapes = shape_count(plant)
        self._shapes = parts.smooth_rows([shapes] * fields)
        owners = np.bincount([field for field, _ in sensors.points], minlength=fields)
        wandering = [
            parts.smooth_rows(np.clip(owners + 1, shapes if plant.periodic else 2, shapes).tolist())
        ]
        wandering += [5 * parts.unit_rows(parts.output_errors)]
        noises = [settings.state_noise * np.vstack(wandering)]
        noises += [settings.parameter_noise * parts.unit_rows(parts.levels)]
        self._noise = np.sqrt(problem.sample_time / problem.settling_time) * np.vstack(noises)
        self._shocks = parts.shocks[:, None] * parts.unit_rows(parts.drifts)
        remembered = parts.depth * len(self._late)
        # What is left out grows on an unstable plant, and on cells little of it fades by diffusion.
        # Nor does it in a pure flow, where many fields need more directions.
        least = RANK * (3 if is_delicate else 2 if carries_jumps(plant) and fields > 4 else 1)
        least += len(self._shapes) if plant.periodic else 0  # whose active waves need not fade
        rank = self.rank = least + len(parts.decays) + len(parts.to_biases) + min(remembered, RANK)
        rows = rank + len(self._noise) + len(self._shocks)
        width = model.state_size + remembered
        self.cost = (1 + rank + len(parts.indices)) * model.operations + 10 * rows**3
        self.cost += 2 * width * (rows**2 + rank * (rows + rank + 8)) + 2 * rank**2 * len(
            parts.ranges
        )
        self._usual_cost = self.cost
        self.reset()

    def reset(self) -> None:
        self.mean: Array = np.empty(0)
        self.root: Array = np.empty((0, 0))
        self._arrivals = Arrivals(self.parts.timing)
        self._past_deviations = np.zeros(self.parts.size)
        self._measured, self._residuals = (
            np.zeros(len(self._outputs)),
            np.zeros(len(self.parts.ranges)),
        )
        # What the model failed to foresee of the state and the outputs: lately, and on average.
        self._correction, self._disturbance = np.zeros((2, self.parts.state.stop))
        self._misses, self._offsets = np.zeros((2, 2, self.sensors.outputs))
        self._lag, self._scatter = np.zeros((2, len(self._outputs)))

    def _known(self, reading: Reading) -> Array:
        """The values that are not estimated, and the nominal ones of those that are."""
        values = reading.values - self.parts.value_biases
        values[self.parts.gauged] = self._nominal[self.parts.gauged]
        return values

    def _values(self, known: Array, drift_left: float = 1.0) -> Array:
        parts = self.parts
        values = known.copy()
        offsets = np.concatenate([self.mean[parts.levels], drift_left * self.mean[parts.drifts]])
        offsets = offsets @ parts.to_parameters
        if not self._drifts:
            offsets = np.round(offsets / QUANTUM) * QUANTUM
        values[parts.indices] = np.clip(
            values[parts.indices] + offsets * parts.units, *parts.bounds
        )
        return values

    def _predict(self, samples: int) -> tuple[Array, Array]:
        """Carry the mean and its directions forward. Returns the outputs, and their directions."""
        parts = self.parts
        rank = len(self.root)
        size = parts.state.stop
        count = len(parts.indices)
        states = np.empty((1 + rank + count, size))
        states[:] = self.mean[:size]
        states[1 : 1 + rank] += PERTURBATION * self.root[:, :size]
        values = self._values(self._known_values)[None].repeat(len(states), axis=0)
        values[np.arange(1 + rank, len(states)), parts.indices] += PERTURBATION * parts.units
        if samples:
            variants = np.maximum(np.arange(-rank, count + 1), 0)
            states, readings = self._simulator.step_all(states, values, variants, samples)
            outputs = self._pointwise.parts.outputs(readings)
            self._middle = outputs[0, 0]
            outputs = outputs[:, 1]
        else:
            outputs = self._pointwise.outputs(states.reshape(-1, *self._pointwise.shape), values)
        results = np.hstack([states, outputs])
        changes = (results[1:] - results[0]) / PERTURBATION
        if self._fronts:
            changes[rank:, :size] = self._fronts.smoothed(
                changes[rank:, :size], self.root[:, parts.parameters]
            )
        changes = (
            changes[:rank] + self.root[:, parts.parameters] @ parts.to_parameters @ changes[rank:]
        )
        self.mean[:size], self.root[:, :size] = results[0, :size], changes[:, :size]
        outputs = outputs[0] + self.mean @ parts.to_outputs
        return outputs[self._outputs], (changes[:, size:] + self.root @ parts.to_outputs)[
            :, self._outputs
        ]

    def _recall(self, vectors: Array, channels: Array, ages: Integers) -> None:
        """Remember what the late channels would read now, and put what they did in its place."""
        parts = self.parts
        late = self._late
        step = self._arrivals.step
        memory = vectors[..., parts.memory].reshape(*vectors.shape[:-1], parts.depth, len(late))
        memory[..., step % parts.depth, :] = channels[..., late]
        channels[..., late] = memory[..., (step - ages[late]) % parts.depth, np.arange(len(late))]

    def _correct(
        self,
        reading: Reading,
        outputs: Array,
        slopes: Array,
        arrivals: tuple[Integers, Mask] | None,
    ) -> Array:
        """Take in the readings. Returns what is left of each, in standard deviations."""
        parts = self.parts
        precision = self._precision
        extra_deviations = np.zeros(len(self._precision))
        if self._fronts:
            extra_deviations = self._fronts.extra_deviations(
                self.mean[parts.state], self.root[:, parts.parameters]
            )
        shown = np.concatenate([reading.points, self._shown_outputs(reading)[parts.separate]])
        expected = np.concatenate([self.mean[parts.state] @ self._read, outputs[parts.separate]])
        seen = np.hstack([self.root[:, parts.state] @ self._read, slopes[:, parts.separate]])
        if len(parts.gauged):
            shown = np.append(shown, (reading.values - self._nominal)[parts.gauged])
            expected = np.append(expected, self.mean[parts.parameters] @ parts.to_gauges)
            seen = np.hstack([seen, self.root[:, parts.parameters] @ parts.to_gauges])
        if arrivals:
            ages, is_new = arrivals
            self._recall(self.mean, expected, ages)
            self._recall(self.root, seen, ages)
            precision = precision * (is_new & (ages < parts.depth))
            if self._fronts:
                self._recall(self._past_deviations, extra_deviations, ages)
        precision = (
            precision / np.hypot(1, extra_deviations * precision) if self._fronts else precision
        )
        expected += parts.mean_biases + self.mean[parts.biases] @ parts.to_biases
        seen = (seen + self.root[:, parts.biases] @ parts.to_biases) * precision
        surprise = (shown - expected) * precision
        factor = np.linalg.cholesky(np.eye(len(seen)) + seen @ seen.T)
        inverse = scipy.linalg.lapack.dtrtri(factor, lower=1)[0]
        weights = inverse.T @ (inverse @ (seen @ surprise))
        change = weights @ self.root
        self.mean += change
        self.mean[parts.parameters] = parts.bounded(self.mean[parts.parameters])
        self.root = inverse @ self.root
        self._correction = change[parts.state]
        self._present = outputs + weights @ slopes
        left = surprise - weights @ seen
        np.divide(left, precision, out=self._residuals, where=precision > 0)
        return left

    def _widen(self, rows: Array, rank: int) -> None:
        """Add uncertainty, and keep the largest directions."""
        stacked = np.vstack([self.root, rows])
        scaled = stacked * self.parts.metric
        self.root = np.linalg.eigh(scaled @ scaled.T)[1][:, -rank:].T @ stacked

    def _begin(self, reading: Reading, arrivals: tuple[Integers, Mask] | None) -> None:
        """Try a steady plant of unknown parameters first, and widen by what that leaves unmet."""
        parts = self.parts
        guess = self.guess
        self.mean = np.pad(guess.steady(reading), (0, parts.size - parts.state.stop))
        self.root = np.vstack(
            [parts.unit_rows(parts.levels) / np.sqrt(3), parts.unit_rows(parts.biases)]
        )
        self._predict(guess.settling_samples)
        guess.override(self.mean[parts.state])
        before = (self.mean.copy(), self.root.copy())
        deviation = 0.5
        rank = len(self._shapes)
        if guess.may_be_steady and guess.given is None:
            self.root = np.vstack([self.root, 1e-6 * self._shapes[:1]])
            left = self._correct(reading, *self._predict(0), arrivals)
            excess = max(float(np.mean(left**2)) - 3, 0.0) if len(left) else 0.0
            unit = self._deviations.max(initial=self._floor)
            if np.abs(self.mean[parts.levels]).max(initial=0.0) < 2:  # else it is not steady
                deviation = min(6 * unit * np.sqrt(excess), deviation)
        self.mean, self.root = before
        self._widen(max(deviation, 1e-6) * self._shapes, rank + self.rank)
        self._correct(reading, *self._predict(0), arrivals)
        self._correction = np.zeros(parts.state.stop)

    def _shown_outputs(self, reading: Reading) -> Array:
        return reading.setpoints[self._outputs] - reading.errors

    def _step(
        self, reading: Reading, measured: Array, arrivals: tuple[Integers, Mask] | None
    ) -> None:
        parts = self.parts
        self._widen(self._noise, self.rank)
        outputs, slopes = self._predict(1)
        middle = (self._middle + self.mean @ parts.to_outputs)[self._outputs]
        self._misses[0, self._outputs] = (measured + self._measured) / 2 - middle
        self._misses[1, self._outputs] = measured - outputs
        if len(self._shocks):  # the drift moves on to its value for the coming sample
            self.mean[parts.drifts] *= parts.decays
            self.root[:, parts.drifts] *= parts.decays
            self.root = np.vstack([self.root, self._shocks])
            slopes = np.vstack([slopes, np.zeros((len(self._shocks), len(outputs)))])
        self._correct(reading, outputs, slopes, arrivals)

    def _haste(self) -> float:
        """A quick rate for the averages, while they lag the misses by more than noise could."""
        rate = self._quick_rate
        lag = (self._misses[1] - self._offsets[1])[self._outputs]
        self._lag += rate * (lag - self._lag)
        self._scatter += rate * ((lag - self._lag) ** 2 - self._scatter)
        chance = self._scatter * self._periods * rate / 2  # the variance of an average of noise
        return rate if (self._lag**2 > SIGNIFICANT**2 * chance).any() else 0.0

    def _profiles(self, state: Array) -> Array:
        profiles = state.reshape(self._pointwise.shape)
        return profiles if self._to_grid is None else profiles @ self._to_grid

    def update(self, reading: Reading) -> Estimate:
        parts = self.parts
        channels = self.parts.output_channels
        self._known_values = self._known(reading)
        arrivals = self._arrivals.update(reading) if len(self._late) else None
        measured = self._shown_outputs(reading) - parts.mean_biases[channels]
        if len(self.mean):
            self._step(reading, measured, arrivals)
        else:
            self._begin(reading, arrivals)
        self.cost = self._usual_cost + self._simulator.extra_operations()
        self._measured, state = measured, self.mean[parts.state]
        if arrivals:  # a late output is the filter's own, plus what it left of the last reading
            residuals = self._residuals[channels]
            is_late = np.isin(channels, self._late)
            measured = np.where(is_late, self._present + residuals, measured)
            self._misses[:, self._outputs[is_late]] = residuals[is_late]
        if self._from_sensors is not None:
            exact = (
                reading.points.reshape(-1, len(self._from_sensors)) @ self._from_sensors
            ).ravel()
            self._correction = self._correction + exact - state
            state[:] = exact
        forgetting = max(self._forgetting, self._haste())
        self._disturbance += forgetting * (self._correction - self._disturbance)
        self._offsets += forgetting * (self._misses - self._offsets)
        return Estimate(
            self._profiles(state),
            self._values(self._known_values),
            measured,
            known_values=self._known_values,
            disturbance=self._profiles(self._disturbance),
            output_offsets=self._offsets + self.mean @ parts.to_outputs,
            resting_values=self._values(self._nominal, 0.0) if self._drifts else None,
        )
