"""The steady Kalman filter of `lqg`, on the sampled linear model with added disturbances."""

import numpy as np
from scipy.linalg import block_diag

from dpsgym._support.arrays import Array, Integers
from dpsgym.nominal.scales import settling_samples
from dpsgym.tasks.problem import Problem
from dpsgym_baselines.feedback.riccati import DISCOUNT_TIME, solve_riccati
from dpsgym_baselines.feedback.sampled_model import SampledModel

MAX_POINT_SENSORS = 96  # that the filter uses, since each adds an offset to its state
NOISE_FLOOR = 1e-3  # in a sensor's half-ranges, which allows for the model's own error
PARAMETER_VARIANCE_RATIO = 25  # of a parameter's process noise to an offset's

# These shape the first estimate.
STEADINESS_WEIGHT = 1e3  # on being at rest, against agreeing with the readings
DISTURBANCE_PRIOR = 0.03  # the expected size of an offset or a parameter's change, against a state
FIRST_READING_VARIANCE = 1e-4


class AugmentedKalmanFilter:
    """A Kalman filter with a constant gain K, for the system

        z⁺ = A z + B u + w,    y = C z + D u + v.

    Everything is a deviation from the middle steady state, in half-ranges. The state z holds, in
    this order:

    1. the model's states;
    2. an offset for each input;
    3. a level for each uncertain parameter;
    4. each drift, which decays;
    5. an offset for each instrument;
    6. a delay line for each late instrument.

    The offsets and the levels are random walks.

    Attributes:
        instruments: the indices in `problem.instruments` of the instruments that give y.
        size: the length of z without its delay lines.
        to_model: the matrix from that part of z to the columns of the `SampledModel`.
        a, b, c, d, gain: A, B, C, D and K.
    """

    def __init__(
        self, problem: Problem, model: SampledModel, state_noise: float, offset_noise: float
    ) -> None:
        self._problem = problem
        self._model = model
        self.instruments = _used_instruments(problem)
        self.to_model = _to_model(problem, model, len(self.instruments))
        self.size = self.to_model.shape[1]
        self._build_system()
        self._add_delay_lines()
        self.gain = self._steady_gain(self._process_noise(state_noise, offset_noise))

    def _build_system(self) -> None:
        """Set A, B, C and D, as they are without the delay lines."""
        problem = self._problem
        model = self._model
        states = model.states
        input_columns = slice(states, states + len(problem.plant.inputs))
        sensor_offsets = slice(self.size - len(self.instruments), self.size)

        decays = [drift.decay(problem.sample_time) for drift in problem.drift]
        model_columns = len(self.to_model)
        self.a = np.diag([*np.ones(model_columns), *decays, *np.ones(len(self.instruments))])
        self.a[:states] = model.transition @ self.to_model
        self.b = np.pad(model.transition[:, input_columns], [(0, self.size - states), (0, 0)])

        readings = model.readings[self.instruments]
        self.c = readings @ self.to_model
        self.c[:, sensor_offsets] = np.eye(len(self.instruments))
        self.d = readings[:, input_columns].copy()

    def _add_delay_lines(self) -> None:
        """Add a state for each sample by which a reading is late.

        A reading that is held over a period counts at its mean age.
        """
        for row, index in enumerate(self.instruments):
            instrument = self._problem.instruments[index]
            for _ in range(instrument.delay + max(instrument.period - 1, 0) // 2):
                self._delay_by_one_sample(row)

    def _delay_by_one_sample(self, row: int) -> None:
        """Append a state that stores this row of y, and have the row read that state instead."""
        one_more_column = [(0, 0), (0, 1)]
        self.a = np.pad(np.vstack([self.a, self.c[row]]), one_more_column)
        self.b = np.vstack([self.b, self.d[row]])
        self.c = np.pad(self.c, one_more_column)
        self.c[row] = 0.0
        self.c[row, -1] = 1.0
        self.d[row] = 0.0

    def _process_noise(self, state_noise: float, offset_noise: float) -> Array:
        """Return the covariance of w, given the deviations that build up in a settling time."""
        problem = self._problem
        model = self._model
        rate = 1 / settling_samples(problem)
        of_states = rate * state_noise**2 * model.shapes.T @ model.shapes
        offset_variance = rate * offset_noise**2
        variances = [
            *np.full(len(problem.plant.inputs), offset_variance),
            *np.full(len(model.parameters), PARAMETER_VARIANCE_RATIO * offset_variance),
            *[(drift.shock(problem.sample_time) / drift.size) ** 2 for drift in problem.drift],
            *np.full(len(self.instruments), offset_variance),
            *np.zeros(len(self.a) - self.size),  # The delay lines only copy.
        ]
        return block_diag(of_states, np.diag(variances))

    def _sensor_noise(self) -> Array:
        """Return the covariance of v."""
        variances = []
        for index in self.instruments:
            instrument = self._problem.instruments[index]
            # The noise is stated as a fraction of the range, which is two half-ranges.
            variance = 4 * instrument.noise**2 + NOISE_FLOOR**2
            # A held reading is used in every sample of its period, but should count only once.
            variances.append(variance * (instrument.period or 1))
        return np.diag(variances)

    def _steady_gain(self, process_noise: Array) -> Array:
        """Return K = P Cᵀ (R + C P Cᵀ)⁻¹, with P the steady covariance of the prediction."""
        c = self.c
        sensor_noise = self._sensor_noise()
        rate = 1 / settling_samples(self._problem)
        discount = np.exp(-rate / DISCOUNT_TIME)
        covariance = solve_riccati(discount * self.a.T, c.T, process_noise, sensor_noise)
        return np.asarray(np.linalg.solve(sensor_noise + c @ covariance @ c.T, c @ covariance).T)

    def updated(self, estimate: Array, inputs: Array, readings: Array) -> Array:
        """Predict z over one sample, and correct it by the innovation."""
        predicted = self.a @ estimate + self.b @ inputs
        innovation = readings - self.c @ predicted - self.d @ inputs
        return predicted + self.gain @ innovation

    def first_estimate(self, inputs: Array, readings: Array) -> Array:
        """Return the smallest z that explains an episode's first readings.

        It is a steady state if episodes start at rest, and else a smooth change of the profiles.
        """
        from_state = readings - self.d @ inputs
        if self._problem.starts_at_rest:
            return self._steady_estimate(inputs, from_state)
        return self._smooth_estimate(from_state)

    def _steady_estimate(self, inputs: Array, from_state: Array) -> Array:
        """Solve (I - A) z = B u and C z = `from_state` by least squares, for the smallest z."""
        rows = np.vstack([STEADINESS_WEIGHT * (np.eye(len(self.a)) - self.a), self.c])
        wanted = np.append(STEADINESS_WEIGHT * self.b @ inputs, from_state)
        priors = np.ones(len(self.a))
        priors[self._model.states : self.size] = DISTURBANCE_PRIOR
        return priors * np.linalg.lstsq(rows * priors, wanted, rcond=1e-10)[0]

    def _smooth_estimate(self, from_state: Array) -> Array:
        """Fit the model's smooth shapes to C z = `from_state`, by ridge regression."""
        model = self._model
        shapes = np.pad(model.shapes, [(0, 0), (0, len(self.a) - model.states)])
        shape_readings = shapes @ self.c.T
        noise = FIRST_READING_VARIANCE * np.eye(len(from_state))
        covariance = shape_readings.T @ shape_readings + noise
        return shapes.T @ shape_readings @ np.linalg.solve(covariance, from_state)


def _used_instruments(problem: Problem) -> Integers:
    """Return the indices of evenly chosen point sensors, and of all the other instruments."""
    points = len(problem.sensors.points)
    chosen = np.linspace(0, points - 1, min(points, MAX_POINT_SENSORS)).round().astype(int)
    return np.append(chosen, np.arange(points, len(problem.instruments)))


def _to_model(problem: Problem, model: SampledModel, instrument_count: int) -> Array:
    """Return the matrix from the filter's state to the model's states, inputs and parameters.

    A parameter is the sum of its level and its drift. The instruments' offsets have no effect.
    """
    inputs = len(problem.plant.inputs)
    parameters = len(model.parameters)
    from_drifts = np.zeros((parameters, len(problem.drift)))
    for column, drift in enumerate(problem.drift):
        row = model.parameters.index(problem.plant.value_index(drift.name))
        from_drifts[row, column] = drift.size / model.units[inputs + row]
    to_parameters = np.hstack([np.eye(parameters), from_drifts])
    matrix = block_diag(np.eye(model.states + inputs), to_parameters)
    return np.pad(matrix, [(0, 0), (0, instrument_count)])
