"""The MPCs' extended Kalman filter, on the profiles and on all that may be wrong with the model.

At each sample, `KalmanFilter.update` does these steps. The equations of the first, second and
fourth are in `dpsgym.analysis.kalman`. At an episode's first reading, `_set_prior` takes the place
of the first three.

1. **Truncate:** add the process noise to the covariance, and keep its largest directions.
2. **Predict:** run the mean and each direction through the compiled plant for one sample.
3. Let the stated drifts decay, and add their random change.
4. **Correct** the whole vector by the new readings.

`unknowns.py` says what the vector holds, and `channels.py` what the readings are.
`kalman_design.py` chooses the noises and the rank for each kind of plant.

**Why there is no offset.** Besides a load on each input and a level for each uncertain parameter,
every reading has an offset of its own that is a random walk. The filter cannot come to rest while
any reading differs from its prediction. At rest its state is therefore a steady state of the model,
and the model's outputs plus their offsets are the measured ones. This is the rule of Pannocchia and
Rawlings, "Disturbance models for offset-free model-predictive control". Dense sensors are too many
for that. They show the state itself, so there the filter learns a load on each entry of the state.

**Actuators that are not as declared.** The filter also estimates how late each actuator is, and how
much too strong. `actuator_errors.py` has that model. An MPC calms its moves by what is found.

A late instrument is handled by keeping, among the unknowns, what it would have read at each of the
last few samples. When its reading arrives, it is compared with the entry of the sample at which it
was taken, and corrects the present through their covariance. The output of an instrument's lag is
one more unknown.
"""

from typing import NamedTuple

import numpy as np

from dpsgym._support.arrays import Array, Integers, Mask
from dpsgym.analysis import kalman
from dpsgym.backends.numba.simulator import DiscreteModel, Simulator
from dpsgym.discretise.grids import Grid, grid_change, reading_matrix
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.nominal.model import nominal_model
from dpsgym.nominal.scales import settling_samples
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.estimators.actuator_errors import ERROR_BOUNDS, KINDS, RecentMoves, severity
from dpsgym_baselines.estimators.estimate import Estimate
from dpsgym_baselines.estimators.first_guess import FirstGuess
from dpsgym_baselines.estimators.kalman_design import KalmanDesign, KalmanSettings
from dpsgym_baselines.estimators.lateness import Arrivals
from dpsgym_baselines.estimators.unknowns import Unknowns

INTERVALS = 31  # of the filter's own model, where the MPC does not lend it one
PERTURBATION = 1e-5  # standard deviations, by which the model is linearised
# Where nothing drifts, parameters reach the model in steps of this fraction of their spread, so
# that the spectral scheme need not rebuild its exponentials for every tremor of an estimate. With
# drift it freezes its coefficients instead.
QUANTUM = 1 / 256
# The least and the greatest prior deviation of the first profiles, in half-ranges.
LEAST_PRIOR = 1e-6
GREATEST_PRIOR = 0.5
LIKELY_LEVEL = 2.0  # spreads from the nominal value, past which a level is pulled back
EXCESS_DEVIATION = 1.0  # spreads, of the made-up readings of one settling time together
BOUND_REACH = 1.01  # A load counts as reaching a bound if this many times the load does.


class _Observed(NamedTuple):
    """One sample's observation, as the filter uses it.

    Attributes:
        channels: what each channel shows, with the shape (channels,).
        known_values: `Plant.values`, with each estimated parameter at its nominal value.
        arrivals: if any channel is late, each one's age in samples and whether its reading is new.
    """

    channels: Array
    known_values: Array
    arrivals: tuple[Integers, Mask] | None


class _PredictedOutputs(NamedTuple):
    """The measured outputs, as predicted before a correction.

    Attributes:
        values: at the sample's end, with the shape (measured outputs,).
        sensitivities: of those to each direction, with the shape (rank, measured outputs).
    """

    values: Array
    sensitivities: Array


class KalmanFilter:
    """An estimator for the MPCs' loop.

    Args:
        grid: the grid on which it gives its profiles.
        model: the model to run, in place of its own.

    Attributes:
        unknowns: the layout of `mean`.
        mean, root: the estimate and the root of its covariance. They are empty until the first
            reading.
        cost: the operations of the last update.
    """

    def __init__(
        self,
        problem: Problem,
        settings: KalmanSettings,
        grid: Grid,
        model: DiscreteModel | None = None,
    ) -> None:
        plant = problem.plant
        model = model or nominal_model(problem, INTERVALS)
        self.unknowns = Unknowns(problem, model.grid, doubts_actuators=settings.actuator_doubt > 0)
        self.design = KalmanDesign.of(problem, settings, model, self.unknowns)
        self.cost = self.design.operations

        self._problem = problem
        self._settings = settings
        self._channels = self.unknowns.channels
        self._late = self._channels.timing.late
        self._is_late_output = np.isin(self._channels.output_channels, self._late)
        self._usual_weights = 1 / (self.design.channel_noises * self._channels.ranges)
        self._is_left_out = np.zeros(self._channels.count, bool)
        self._has_left_out = False
        self._measured_outputs = np.array(problem.sensors.measured_outputs, int)
        self._input_count = len(plant.inputs)
        self._settling_samples = settling_samples(problem)
        self._nominal_values = plant.values()
        self._value_biases = _mean_value_biases(problem)
        self._first_guess = FirstGuess(problem, model.grid, settings.first_guess)

        # Each perturbed parameter has working memory of its own, and keeps its own coefficients.
        self._simulator = Simulator(model, variants=1 + len(self.unknowns.value_indices))
        self._pointwise = Pointwise(plant, model.grid)
        to_points = reading_matrix(problem.sensors.points, len(plant.fields), model.grid)
        self._to_points = to_points.reshape(-1, model.state_size).T.copy()
        self._to_grid = None if grid == model.grid else grid_change(model.grid, grid)
        self.reset()

    def reset(self) -> None:
        """Forget the episode."""
        channels = self._channels
        self.mean: Array = np.empty(0)
        self.root: Array = np.empty((0, 0))
        self._arrivals = Arrivals(channels.timing)
        self._recent_moves = RecentMoves(self._problem)
        self._state_load = np.zeros(self.unknowns.state.stop)  # only under dense sensors
        self._unexplained_outputs = np.zeros(self._problem.sensors.outputs)  # likewise
        self._past_front_noises = np.zeros(self.unknowns.size)  # in the layout of `memory`

    def leave_out(self, is_lost: Mask) -> bool:
        """Do without some of `problem.instruments` from now on, and return whether it can."""
        if self.design.from_exact_sensors is not None:
            return False
        self._is_left_out = is_lost[self._channels.instruments]
        self._has_left_out = bool(self._is_left_out.any())
        return True

    def update(self, reading: Reading) -> Estimate:
        """Take in one sample's reading, and return the estimate of the plant now."""
        measured = self._measured_outputs
        shown_outputs = reading.setpoints[measured] - reading.errors
        observed = self._observe(reading, shown_outputs)
        moves = self._recent_moves.update(reading.inputs)
        is_first = not len(self.mean)
        if is_first:
            self._set_prior(reading, observed)
            predicted = self._predict(observed, samples=0)
        else:
            self._truncate(self.design.noise_root, self.design.rank)
            self._release_loads(reading.inputs)
            predicted = self._predict(observed, samples=1, moves=moves)
            predicted = self._advance_drifts(predicted)
        uncorrected_state = self.mean[self.unknowns.state].copy()
        correction = self._correct(observed, predicted)
        self._rein_in_levels()
        self.cost = self.design.operations + self._simulator.extra_operations()

        if self.design.from_exact_sensors is not None:
            self._take_exact_state(reading, self.design.from_exact_sensors)
        channels = self._channels.output_channels
        outputs = shown_outputs - self._channels.mean_biases[channels]
        if self._has_left_out:
            estimated = predicted.values + correction.weights @ predicted.sensitivities
            outputs = np.where(self._is_left_out[channels], estimated, outputs)
        if self._channels.are_dense and not is_first:  # A wrong start does not last.
            self._learn_dense_offsets(uncorrected_state, observed, outputs)

        # A late reading is of an earlier time, so the estimate stands in for it.
        if observed.arrivals:
            corrected_outputs = predicted.values + correction.weights @ predicted.sensitivities
            outputs = np.where(self._is_late_output, corrected_outputs, outputs)
        return self._estimate(observed.known_values, outputs)

    def _learn_dense_offsets(self, predicted: Array, observed: _Observed, outputs: Array) -> None:
        """Move the state's load by its correction, and the outputs' offsets by what is left."""
        rate = min(1.0, self._settings.offset_rate / self._settling_samples)
        state = self.mean[self.unknowns.state]
        self._state_load += rate * (state - predicted)
        profiles = state.reshape(self._pointwise.shape)
        modelled = self._pointwise.outputs(profiles, self.values(observed.known_values))
        measured = self._measured_outputs
        left = outputs - (modelled + self.output_offsets)[measured]
        self._unexplained_outputs[measured] += rate * left

    def _rein_in_levels(self) -> None:
        """Pull back any level that lies far outside its spread, by a weak made-up reading of it.

        At rest the readings cannot tell some parameters from each other or from a load, and noise
        would let those wander together without end. The pull acts along that very direction.
        """
        levels = self.mean[self.unknowns.levels]
        if np.abs(levels).max(initial=0.0) <= LIKELY_LEVEL:
            return
        excesses = levels - np.clip(levels, -LIKELY_LEVEL, LIKELY_LEVEL)
        weights = (excesses != 0) / (EXCESS_DEVIATION * np.sqrt(self._settling_samples))
        sensitivities = self.root[:, self.unknowns.levels]
        correction = kalman.correct(self.root, sensitivities * weights, -excesses * weights)
        self.mean += correction.change
        self.root = correction.root

    def _release_loads(self, inputs: Array) -> None:
        """Let a load fade while it takes the model's input to a bound.

        It would keep a controller from moving that actuator any further, although the plant may
        allow that. The readings' offsets take its place.
        """
        loaded = inputs + BOUND_REACH * self.loads
        low, high = self.unknowns.bounds[:, : self._input_count]
        is_at_bound = (loaded <= low) | (loaded >= high)
        self.mean[self.unknowns.loads][is_at_bound] *= 1 - 1 / self._settling_samples

    def _take_exact_state(self, reading: Reading, from_sensors: Array) -> None:
        """Replace the estimated state by the sensors'."""
        profiles = reading.points.reshape(-1, len(from_sensors)) @ from_sensors
        self.mean[self.unknowns.state] = profiles.ravel()

    def _observe(self, reading: Reading, shown_outputs: Array) -> _Observed:
        measured_drifts = self._channels.measured_drifts
        channels = np.concatenate(
            [
                reading.points,
                shown_outputs[self._channels.separate_outputs],
                (reading.values - self._nominal_values)[measured_drifts],
            ]
        )
        known_values = reading.values - self._value_biases
        known_values[measured_drifts] = self._nominal_values[measured_drifts]
        arrivals = self._arrivals.update(reading) if len(self._late) else None
        return _Observed(channels, known_values, arrivals)

    def _truncate(self, noise_root: Array, rank: int) -> None:
        self.root = kalman.truncate(self.root, noise_root, self.unknowns.metric, rank)

    def _predict(
        self, observed: _Observed, samples: int, moves: Array | None = None
    ) -> _PredictedOutputs:
        """Carry the mean and its directions forward. With 0 samples, only read off the outputs.

        Each direction changes the profiles and the parameters at once. Their effects are found
        apart and then added, since new parameters make a solver work out new coefficients: this
        way it does so once for each parameter, and not once for each direction. With Sₓ and Sₚ the
        root's columns for the profiles and the parameters, and Fₓ and Fₚ the model's Jacobians,

            S'ₓ = Sₓ Fₓᵀ + Sₚ Fₚᵀ.

        Args:
            moves: the signals of `RecentMoves` for this sample, if the actuators have moved.
        """
        unknowns = self.unknowns
        rank = len(self.root)
        size = unknowns.state.stop
        inputs = self._input_count
        parameter_count = len(unknowns.value_indices)
        parameter_root = self.root[:, unknowns.parameters]
        value_root = parameter_root @ unknowns.to_parameters  # Sₚ
        values = self.values(observed.known_values)
        if moves is not None and self._settings.actuator_doubt:
            errors = self.mean[unknowns.actuator_errors].reshape(KINDS, inputs)
            felt = values[:inputs] + (errors * moves).sum(axis=0)
            values[:inputs] = np.clip(felt, *unknowns.bounds[:, :inputs])
            error_root = self.root[:, unknowns.actuator_errors].reshape(rank, KINDS, inputs)
            value_root[:, :inputs] += (error_root * moves).sum(axis=1) / unknowns.units[:inputs]

        point = np.concatenate([self.mean[:size], values])
        directions = np.zeros((rank + parameter_count, len(point)))
        directions[:rank, :size] = self.root[:, :size]
        directions[rank:, size + unknowns.value_indices] = np.diag(unknowns.units)
        result, effects = kalman.predict(
            lambda points: self._run_model(points, samples), point, directions, PERTURBATION
        )

        of_profiles = effects[:rank]  # Sₓ Fₓᵀ: (rank, state and outputs)
        of_parameters = effects[rank:]  # Fₚᵀ: (parameters, state and outputs)
        if fronts := self.design.fronts:
            of_parameters[:, :size] = fronts.smoothed(of_parameters[:, :size], parameter_root)
        moved = of_profiles + value_root @ of_parameters
        self.mean[:size] = result[:size] + samples * self._state_load
        self.root[:, :size] = moved[:, :size]

        measured = self._measured_outputs
        return _PredictedOutputs(
            values=(result[size:] + self.mean @ unknowns.to_outputs)[measured],
            sensitivities=(moved[:, size:] + self.root @ unknowns.to_outputs)[:, measured],
        )

    def _run_model(self, points: Array, samples: int) -> Array:
        """Map rows of [state, values] to [later state, later outputs].

        The last rows are those with a perturbed input or parameter, one for each.
        """
        size = self.unknowns.state.stop
        states = np.ascontiguousarray(points[:, :size])
        values = np.ascontiguousarray(points[:, size:])
        if samples == 0:
            outputs = self._pointwise.outputs(states.reshape(-1, *self._pointwise.shape), values)
            return np.hstack([states, outputs])
        # A variant is a working memory of the simulator. All rows that have the mean's values
        # share variant 0, and each of the others has its own.
        parameter_count = len(self.unknowns.value_indices)
        variants = np.zeros(len(points), int)
        variants[len(points) - parameter_count :] = np.arange(1, parameter_count + 1)
        states, readings = self._simulator.step_all(states, values, variants, samples)
        return np.hstack([states, self._pointwise.parts.outputs(readings[:, -1])])

    def _advance_drifts(self, predicted: _PredictedOutputs) -> _PredictedOutputs:
        """Move the drifts on to their values for the coming sample, with a new direction each."""
        drift_root = self.design.drift_root
        if not len(drift_root):
            return predicted
        drifts = self.unknowns.drifts
        self.mean[drifts] *= self.unknowns.drift_decays
        self.root[:, drifts] *= self.unknowns.drift_decays
        self.root = np.vstack([self.root, drift_root])
        # The new directions have not yet had any effect on the outputs.
        no_effect = np.zeros((len(drift_root), len(predicted.values)))
        return predicted._replace(sensitivities=np.vstack([predicted.sensitivities, no_effect]))

    def _correct(self, observed: _Observed, predicted: _PredictedOutputs) -> kalman.Correction:
        """Compare the channels with their predictions, and correct the mean and the root."""
        unknowns = self.unknowns
        weights = self._channel_weights(observed)
        expected = self._channel_values(self.mean, predicted.values)
        sensitivities = self._channel_values(self.root, predicted.sensitivities)
        if observed.arrivals:
            ages, _ = observed.arrivals
            for vectors, channels in ((self.mean, expected), (self.root, sensitivities)):
                self._pass_through_lags(vectors, channels)
                self._swap_with_memory(vectors, channels, ages)
        expected += self._channels.mean_biases + self.mean @ unknowns.to_channels
        sensitivities += self.root @ unknowns.to_channels

        innovations = observed.channels - expected
        correction = kalman.correct(self.root, sensitivities * weights, innovations * weights)
        self.mean += correction.change
        self.mean[unknowns.parameters] = unknowns.within_bounds(self.mean[unknowns.parameters])
        actuator_errors = self.mean[unknowns.actuator_errors]
        np.clip(actuator_errors, *ERROR_BOUNDS, out=actuator_errors)
        self.root = correction.root
        return correction

    def _channel_values(self, vectors: Array, outputs: Array) -> Array:
        """Return what prompt, unbiased channels would read, for the mean or for each direction.

        It takes the shapes (..., unknowns) and (..., measured outputs), and gives (..., channels).
        """
        unknowns = self.unknowns
        points = vectors[..., unknowns.state] @ self._to_points
        drifts = vectors[..., unknowns.parameters] @ unknowns.to_measured_drifts
        return np.concatenate([points, outputs[..., self._channels.separate_outputs], drifts], -1)

    def _channel_weights(self, observed: _Observed) -> Array:
        """Return 1 / σ for each channel's present noise σ, or 0 if it has no new reading."""
        weights = self._usual_weights
        if self._has_left_out:
            weights = weights * ~self._is_left_out
        if observed.arrivals:
            ages, is_new = observed.arrivals
            weights = weights * (is_new & (ages < self._channels.depth))
        if fronts := self.design.fronts:
            front_noises = fronts.extra_noises(
                self.mean[self.unknowns.state], self.root[:, self.unknowns.parameters]
            )
            if observed.arrivals:
                self._swap_with_memory(self._past_front_noises, front_noises, ages)
            weights = weights / np.hypot(1, front_noises * weights)
        return weights

    def _pass_through_lags(self, vectors: Array, channels: Array) -> None:
        """Move each lag's output toward its channel's value, and put that output in its place.

        Both arrays are changed. Their shapes are (..., unknowns) and (..., channels).
        """
        timing = self._channels.timing
        lagging = timing.lagging
        if not len(lagging):
            return
        # A lag starts at rest, with its output at its input.
        approaches = timing.approaches[lagging] if self._arrivals.step else 1.0
        lagged = vectors[..., self.unknowns.lagged]
        lagged += approaches * (channels[..., lagging] - lagged)
        channels[..., lagging] = lagged

    def _swap_with_memory(self, vectors: Array, channels: Array, ages: Integers) -> None:
        """Store the late channels' present values, and put their values of `ages` ago in place.

        Both arrays are changed. Their shapes are (..., unknowns) and (..., channels).
        """
        late = self._late
        depth = self._channels.depth
        step = self._arrivals.step
        # The memory is a ring buffer, with a row for each of the last `depth` samples.
        memory = vectors[..., self.unknowns.memory].reshape(*vectors.shape[:-1], depth, len(late))
        memory[..., step % depth, :] = channels[..., late]
        channels[..., late] = memory[..., (step - ages[late]) % depth, np.arange(len(late))]

    def _set_prior(self, reading: Reading, observed: _Observed) -> None:
        """Start from a steady plant with uncertain parameters, and add uncertain profiles."""
        unknowns = self.unknowns
        guess = self._first_guess
        self.mean = np.pad(guess.steady(reading), (0, unknowns.size - unknowns.state.stop))
        self.root = self.design.prior_root.copy()
        # Settling shows how the steady profiles depend on each parameter.
        self._predict(observed, guess.settling_samples)
        guess.override(self.mean[unknowns.state])
        deviation = GREATEST_PRIOR
        if guess.may_be_steady and guess.given is None:
            deviation = self._deviation_from_steady(observed)
        smooth_root = self.design.smooth_root
        self._truncate(deviation * smooth_root, len(smooth_root) + self.design.rank)

    def _deviation_from_steady(self, observed: _Observed) -> float:
        """Return how far the first profiles may be from steady ones, in half-ranges.

        A trial correction, which is then undone, explains the first readings by the parameters and
        the biases alone. The more that leaves unexplained, the less steady the plant is.
        """
        mean = self.mean.copy()
        root = self.root.copy()
        # One slight direction keeps the root from being empty.
        self.root = np.vstack([self.root, LEAST_PRIOR * self.design.smooth_root[:1]])
        residuals = self._correct(observed, self._predict(observed, samples=0)).residuals
        levels = self.mean[self.unknowns.levels]
        self.mean = mean
        self.root = root
        if not np.abs(levels).max(initial=0.0) < 2:  # It took parameters far beyond their spreads.
            return GREATEST_PRIOR
        # Noise alone gives a mean square of about 1, and seldom over 3.
        unexplained = max(float(np.mean(residuals**2)) - 3, 0.0) if len(residuals) else 0.0
        noise = self.design.channel_noises.max(initial=self.design.noise_floor)
        # The factor is empirical. It is generous, since the profiles may be worse between sensors.
        return max(min(6 * noise * np.sqrt(unexplained), GREATEST_PRIOR), LEAST_PRIOR)

    def values(self, known_values: Array, drift_share: float = 1.0) -> Array:
        """Return `Plant.values` with the estimated loads and levels, and a share of the drifts."""
        unknowns = self.unknowns
        lasting = self.mean[unknowns.loads.start : unknowns.levels.stop]
        drifts = drift_share * self.mean[unknowns.drifts]
        offsets = np.concatenate([lasting, drifts]) @ unknowns.to_parameters
        if not self._problem.drift:
            of_parameters = offsets[self._input_count :]
            of_parameters[:] = np.round(of_parameters / QUANTUM) * QUANTUM
        values = known_values.copy()
        estimated = values[unknowns.value_indices] + offsets * unknowns.units
        values[unknowns.value_indices] = np.clip(estimated, *unknowns.bounds)
        return values

    @property
    def loads(self) -> Array:
        """The estimated load on each input, in its own unit."""
        return self.mean[self.unknowns.loads] * self.unknowns.units[: self._input_count]

    @property
    def output_offsets(self) -> Array:
        """The model's estimated error in each output, in its own unit."""
        return self.mean @ self.unknowns.to_outputs + self._unexplained_outputs

    def _profiles(self, flat: Array) -> Array:
        """Return a flat state as profiles on the caller's grid, with the shape (fields, nodes)."""
        profiles = flat.reshape(self._pointwise.shape)
        return profiles if self._to_grid is None else profiles @ self._to_grid

    def _estimate(self, known_values: Array, outputs: Array) -> Estimate:
        resting_values = None
        if self._problem.drift:
            resting_values = self.values(self._nominal_values, drift_share=0.0)
        actuator_errors = self.mean[self.unknowns.actuator_errors].reshape(KINDS, -1)
        return Estimate(
            self._profiles(self.mean[self.unknowns.state]),
            self.values(known_values),
            outputs,
            known_values=known_values,
            disturbance=self._profiles(self._state_load) if self._channels.are_dense else None,
            output_offsets=self.output_offsets,
            loads=self.loads,
            actuator_error=severity(actuator_errors) if actuator_errors.size else 0.0,
            resting_values=resting_values,
        )


def _mean_value_biases(problem: Problem) -> Array:
    """Return the expected bias of each entry of `Plant.values`, which a measured parameter has."""
    sensors = problem.sensors
    biases = np.zeros(len(problem.plant.value_symbols))
    for instrument, index in enumerate(sensors.parameters, len(sensors.points)):
        biases[index] = np.mean(problem.instruments[instrument].bias) * sensors.ranges[instrument]
    return biases
