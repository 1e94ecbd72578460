"""The linear-quadratic-Gaussian controller, on the linearisation at the middle setpoint.

Each move has three steps:

1. The Kalman filter of `lqg_filter.py` estimates the states x and the disturbances.
2. The target (x*, u*) is the steady state with the least error under those disturbances. It is
   linear in the estimate and in the setpoints.
3. The regulator changes the inputs by Δu = -K (x - x*, u - u*).
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from dpsgym._support.arrays import Array
from dpsgym.agents.protocol import DoesNotFit, SearchSpace, SettingValues
from dpsgym.discretise.readings import Readings
from dpsgym.nominal.scales import settling_samples
from dpsgym.nominal.targets import middle_state
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.autotuning.candidates import Candidates
from dpsgym_baselines.baseline import FromAppliedInputs
from dpsgym_baselines.feedback.law import FeedbackLaw, FeedbackSettings
from dpsgym_baselines.feedback.lead import LeadSettings, lead_search_space, plant_lead
from dpsgym_baselines.feedback.lqg_filter import AugmentedKalmanFilter
from dpsgym_baselines.feedback.riccati import DISCOUNT_TIME, regulator_gain
from dpsgym_baselines.feedback.sampled_model import SampledModel, sampled_model
from dpsgym_baselines.settings import derived, setting

LEAST_MOVE_WEIGHT = 1e-9  # is added to the moves' weights, to keep their matrix invertible


@dataclass(frozen=True, kw_only=True)
class LQGSettings(FeedbackSettings):
    """The settings of `lqg`. Everything is in half-ranges, and weights are against the errors'.

    Attributes:
        move_weight: the weight on the inputs' squared changes. The problem's move penalty is added
            to it.
        input_weight: the weight on the inputs' squared distance from the steady inputs.
        state_noise: the filter's process noise on the profiles, as the deviation that builds up in
            one settling time.
        offset_noise: the process noise on the offsets of the inputs and the readings, likewise.
    """

    preview: LeadSettings
    move_weight: float = setting(0.01, 0.0)
    input_weight: float = setting(0.0, 0.0)
    state_noise: float = setting(0.01, 0.0)
    offset_noise: float = derived(0.0)

    @classmethod
    def rule(cls, problem: Problem, stated: SettingValues) -> SettingValues:
        """Lead by half of the plant's lag, and choose how fast the offsets are learned."""
        # With no output measured, no offset can be told from the plant's own.
        noise = 0.01 if problem.sensors.measured_outputs else 1e-4
        return {"lead": plant_lead(problem) / 2, "offset_noise": noise}


def _regulator(problem: Problem, model: SampledModel, settings: LQGSettings) -> Array:
    """Return the gain K, with the shape (inputs, states + inputs).

    The last inputs are states too, so that the regulator chooses their changes.
    """
    states = model.states
    inputs = len(problem.plant.inputs)
    size = states + inputs
    a = np.vstack([model.transition[:, :size], np.eye(inputs, size, states)])
    b = a[:, states:]

    errors = model.errors[:, :size]
    input_weights = np.append(np.zeros(states), np.full(inputs, settings.input_weight))
    q = errors.T @ errors + np.diag(input_weights)
    move_weights = settings.move_weight + problem.objective.move_weights / problem.unit_loss
    r = np.diag(move_weights + LEAST_MOVE_WEIGHT)

    discount = np.exp(-1 / (DISCOUNT_TIME * settling_samples(problem)))
    return regulator_gain(discount * a, discount * b, q, r)


def _setpoints_to_errors(problem: Problem, model: SampledModel) -> Array:
    """Return the matrix that puts the setpoints in the rows, and weights, of the model's errors.

    The signed outputs have the first rows. A norm's rows are its profile, whose setpoint is 0.
    """
    parts = Readings.of(problem.plant, 1)
    signed = [output for output in range(parts.output_count) if output not in parts.norms]
    root_weights = np.sqrt(problem.objective.error_weights / problem.unit_loss)
    matrix = np.zeros((len(model.errors), parts.output_count))
    matrix[range(len(signed)), signed] = root_weights[signed]
    return matrix


def _target_matrices(
    problem: Problem, model: SampledModel, kalman: AugmentedKalmanFilter
) -> tuple[Array, Array]:
    """Return the matrices from the estimate, and from the setpoints, to the target (x*, u*).

    The target is one steady state under the disturbances, plus the change among steady states that
    leaves the least error.
    """
    sensors = problem.sensors
    states = model.states
    size = states + len(problem.plant.inputs)
    setpoints_to_errors = _setpoints_to_errors(problem, model)

    # The disturbances are all of the estimate but the states. They show in the errors directly,
    # and so do the offsets of the measured outputs, which end the estimate.
    disturbances = kalman.to_model.copy()
    disturbances[:states] = 0.0
    half_ranges = sensors.ranges[sensors.parts.parameters.stop :] / 2
    output_offsets = np.eye(kalman.size)[kalman.size - len(half_ranges) :] * half_ranges[:, None]
    offsets_to_errors = setpoints_to_errors[:, list(sensors.measured_outputs)]
    direct_errors = model.errors @ disturbances + offsets_to_errors @ output_offsets

    # A steady state (x, u) solves  change @ (x, u) + transition @ disturbances = 0.
    change = model.transition[:, :size] - np.eye(states, size)
    particular = -np.linalg.pinv(change) @ model.transition @ disturbances
    steady_directions = scipy.linalg.null_space(change)

    errors = model.errors[:, :size]
    best_steady = steady_directions @ np.linalg.pinv(errors @ steady_directions, rcond=1e-8)
    from_estimate = particular - best_steady @ (direct_errors + errors @ particular)
    from_setpoints = best_steady @ setpoints_to_errors
    return from_estimate, from_setpoints


class LQG(FromAppliedInputs, FeedbackLaw[LQGSettings]):
    """The regulator Δu = -K (x - x*, u - u*), on the estimate of a linear Kalman filter.

    x* and u* are the steady state of the setpoints under the estimated parameters and offsets, as
    in Muske and Badgwell, "Disturbance modeling for offset-free linear model predictive control".

    The regulator charges for the errors and the moves. The filter also estimates the parameters'
    drifts, and an offset for each input and sensor.
    """

    name = "lqg"
    revision = 2
    settings_type = LQGSettings
    autotuned = ("move_weight", "input_weight", "state_noise", "offset_noise")

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        """Refuse a problem in which nothing is measured."""
        return None if problem.instruments else "it needs a sensor"

    @classmethod
    def candidates(cls, problem: Problem) -> Candidates:
        """Return ever gentler regulators, each with several filters."""
        usual_offset_noise = cls.settings_from(problem, {}).offset_noise
        filters = [
            {"state_noise": 0.01, "offset_noise": usual_offset_noise},
            {"state_noise": 0.1, "offset_noise": usual_offset_noise},
            {"state_noise": 0.01, "offset_noise": 5 * usual_offset_noise},
            {"state_noise": 0.003, "offset_noise": 0.1 * usual_offset_noise},
        ]
        return Candidates(
            tunings=[
                {"move_weight": move_weight, **noises}
                for move_weight in (0.01, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 1000.0)
                for noises in filters
            ],
            refinements={
                "state_noise": [0.1, 1.0],
                "input_weight": [0.01, 0.1],
                "move_weight": [0.3],
            },
            required_ratio=0.9,
        )

    @classmethod
    def law_search_space(cls, problem: Problem) -> SearchSpace:
        """Return the ranges of the lead, the weights and the process noise."""
        return lead_search_space(problem) | {
            "move_weight": (1e-3, 30.0, "log"),
            "input_weight": (1e-4, 3.0, "log"),
            "state_noise": (1e-3, 3.0, "log"),
            "offset_noise": (1e-5, 0.3, "log"),
        }

    def prepare(self) -> None:
        """Design the regulator, the filter and the target's matrices."""
        problem = self.problem
        settings = self.settings
        model = sampled_model(problem)
        try:
            self._gain = _regulator(problem, model, settings)
            self._filter = AugmentedKalmanFilter(
                problem, model, settings.state_noise, settings.offset_noise
            )
        except (np.linalg.LinAlgError, ValueError) as error:
            reason = "its linearisation has an unstable mode that no input moves or no sensor shows"
            raise DoesNotFit(self.name, problem, reason) from error
        self._model = model
        self._steady = middle_state(problem)
        self._from_estimate, self._from_setpoints = _target_matrices(problem, model, self._filter)
        self._approaches = np.array([actuator.approach for actuator in problem.actuators])
        self._cost = 2.0 * (
            self._filter.a.size + 2 * self._filter.c.size + self._from_estimate.size
        )

    def restart(self) -> None:
        """Forget the estimate, so that the next readings give a first one."""
        self._estimate: Array | None = None

    def move(self, reading: Reading) -> Array:
        """Update the estimate, find the target, and regulate towards it."""
        model = self._model
        kalman = self._filter
        sensors = self.problem.sensors
        spreads = self.plant.input_spreads

        # The filter works on deviations from the middle steady state, in half-ranges.
        outputs = reading.setpoints[list(sensors.measured_outputs)] - reading.errors
        parameters = reading.values[list(sensors.parameters)]
        shown = np.concatenate([reading.points, parameters, outputs])
        readings = ((shown - model.steady_readings) / (sensors.ranges / 2))[kalman.instruments]
        inputs = (reading.inputs - self._steady.inputs) / spreads
        if self._estimate is None:
            self._estimate = kalman.first_estimate(inputs, readings)
        self._estimate = kalman.updated(self._estimate, inputs, readings)

        setpoints = self.settings.preview.ahead(self.problem, reading).setpoints
        target = self._from_estimate @ self._estimate[: kalman.size]
        target += self._from_setpoints @ (setpoints - self._steady.outputs)

        change = self._gain @ (target - np.append(self._estimate[: model.states], inputs))
        self.operations += self._cost
        # An actuator with a lag goes only a fraction of the way in a sample, so ask for more.
        return reading.inputs + change * spreads / self._approaches
