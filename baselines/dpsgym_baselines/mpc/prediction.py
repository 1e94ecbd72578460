"""What an MPC's prediction model is, and the one that runs a scheme of the plant's equations."""

import functools
import math
from typing import Protocol

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.backends.numba.predictor import Origin, Predictor
from dpsgym.backends.numba.simulator import DiscreteModel
from dpsgym.discretise.flows import speeds_at_bounds
from dpsgym.discretise.grids import Grid
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.discretise.readings import Readings
from dpsgym.model.linearity import is_linear, shapes_response
from dpsgym.nominal.scales import output_spreads
from dpsgym.nominal.targets import middle_state
from dpsgym.tasks import Problem
from dpsgym_baselines.estimators.estimate import Estimate
from dpsgym_baselines.mpc.horizon import Horizon

RUNAWAY = 50  # half-ranges of the setpoints, past which a predicted output is frozen
QUANTUM = 0.05  # of a parameter's value: the steps in which it changes a linear plant's response
RESPONSE_BYTES = 2e7  # the most that the kept responses may take


class PredictionModel(Protocol):
    """Anything that predicts the readings at the horizon's points under a plan.

    Attributes:
        grid: the grid of the profiles that it starts from.
        parts: the layout of the readings at one point.
        perturbations: by how much `perturb` raises each input, with the shape (inputs,).
        prediction_cost: the operations of `predict`, for each plan.
        perturbation_cost: the operations of `perturb`.
        usual_step, longest_step: the length of a step, in samples. It varies if the model's steps
            follow a flow.
        is_slow: whether the search should spare the model what predictions it can.
    """

    horizon: Horizon
    grid: Grid
    parts: Readings
    perturbations: Array
    prediction_cost: float
    perturbation_cost: float
    usual_step: float
    longest_step: float
    is_slow: bool

    def reset(self) -> None:
        """Forget the episode."""

    def start_from(self, estimate: Estimate) -> None:
        """Have the predictions that follow start from this estimate."""

    def predict(self, plans: Array) -> Array:
        """Return the readings under each plan, with the shape (plans, points, readings)."""

    def perturb(self, plan: Array) -> Array:
        """Return the readings under a plan, and then with each of its entries raised in turn.

        The shape is (1 + moves × inputs, points, readings).
        """

    def linear_response(self) -> Array | None:
        """Return `perturb` from rest if the model is linear, and else None.

        It is the very same array for as long as it holds, so the caller can keep what it derives.
        """

    def step_samples(self) -> float:
        """Return the length of a step of the last prediction, in samples."""


class SchemePrediction:
    """A prediction model that runs a discrete model of the plant.

    Args:
        is_sweep: whether one step of the scheme covers the whole horizon, with a substep for each
            point.
    """

    is_slow = False

    def __init__(
        self, problem: Problem, scheme: DiscreteModel, horizon: Horizon, *, is_sweep: bool = False
    ) -> None:
        plant = problem.plant
        self.horizon = horizon
        self.scheme = scheme
        self.parts = scheme.parts
        self.grid = scheme.grid
        self.usual_step, self.longest_step = _step_lengths(problem, scheme)
        self._problem = problem

        lengths = horizon.lengths
        scored_substeps = [scheme.substeps]
        if is_sweep:
            lengths = (1,)
            scored_substeps = list(range(1, scheme.substeps + 1))
        elif horizon.simpson:
            scored_substeps = [scheme.substeps // 2, scheme.substeps]
        self._step_times = np.arange(sum(lengths) + 1.0) * self.usual_step

        step_time = self.usual_step * problem.sample_time
        new_predictor = functools.partial(
            Predictor,
            scheme,
            lengths,
            scored_substeps,
            ramps=horizon.ramps,
            decays={drift.name: drift.decay(step_time) for drift in problem.drift},
            forecast=[forecast.name for forecast in problem.sensors.forecasts],
        )
        self._predictor = new_predictor(output_limits(problem))
        self.perturbations = self._predictor.perturbations
        self.prediction_cost = self._predictor.prediction_cost
        self.perturbation_cost = self._predictor.perturbation_cost

        # A response from rest may lie far from the setpoints, so its outputs have no limits.
        self._linear_predictor = new_predictor() if is_linear(plant) else None
        self._responses: dict[bytes, Array] = {}  # by their values, with the latest last
        self._shapes_response = np.array(shapes_response(plant))
        self._nominal_values = plant.values()
        quantities = plant.inputs + plant.parameters
        sizes = [abs(quantity.value) or quantity.spread or 1.0 for quantity in quantities]
        self._quanta = QUANTUM * np.array(sizes)
        self._value_bounds = np.transpose([quantity.bounds for quantity in quantities])

    def reset(self) -> None:
        """Keep only the latest response, so that an episode's time owes little to earlier ones."""
        self._responses = dict(list(self._responses.items())[-1:])

    def start_from(self, estimate: Estimate) -> None:
        disturbance = estimate.disturbance
        if disturbance is not None:
            disturbance = disturbance.reshape(-1) * self.usual_step
        state = estimate.profiles.reshape(-1)
        self._origin = origin_of(self._problem, estimate, state, disturbance, self._step_times)
        self._has_estimated_values = estimate.known_values is not estimate.values

    def predict(self, plans: Array) -> Array:
        return self._predictor.predict(self._origin, plans)

    def perturb(self, plan: Array) -> Array:
        return self._predictor.perturb(self._origin, plan)

    def linear_response(self) -> Array | None:
        """Return a linear plant's `perturb` from rest (Shang, 4.13 to 4.16), and else None.

        It is worked out only when the parameters in the coefficients take new values.
        """
        predictor = self._linear_predictor
        if predictor is None:
            return None
        nominal = self._nominal_values
        present = self._origin.values
        resting = self._origin.resting_values
        values = np.array([present, present if resting is None else resting])
        if self._has_estimated_values:  # Or every tremor of an estimate would need a new response.
            values = nominal + np.round((values - nominal) / self._quanta) * self._quanta
        values = np.where(self._shapes_response, np.clip(values, *self._value_bounds), nominal)
        key = values.tobytes()
        response = self._responses.pop(key, None)
        if response is None:
            at_rest = Origin(np.zeros_like(self._origin.state), values[0], None, values[1])
            response = predictor.perturb(at_rest, np.zeros(predictor.plan_shape))
        self._responses[key] = response
        if len(self._responses) * response.nbytes > RESPONSE_BYTES and len(self._responses) > 1:
            del self._responses[next(iter(self._responses))]
        return response

    def step_samples(self) -> float:
        step_time = self._predictor.step_time
        if not 0 < step_time < math.inf:
            raise ArithmeticError("The predicted flow has stopped.")
        return step_time / self._problem.sample_time

    def extra_operations(self) -> float:
        """Return the operations that were spent on new exponentials since this was last asked."""
        operations = self._predictor.extra_operations()
        if self._linear_predictor is not None:
            operations += self._linear_predictor.extra_operations()
        return operations


def output_limits(problem: Problem) -> tuple[Array, Array]:
    """Return the outputs' centres, and how far a prediction may stray from them."""
    return np.mean(problem.setpoint_ranges, axis=1), RUNAWAY * output_spreads(problem)


def origin_of(
    problem: Problem, estimate: Estimate, state: Array, disturbance: Array | None, times: Array
) -> Origin:
    """Return what a `Predictor` starts from.

    Args:
        state: the estimate's profiles, as the model's flat state.
        disturbance: what is added to that state after every step.
        times: when the model's steps begin and end, in samples, with the shape (steps + 1,).
    """
    resting = estimate.resting_values
    if resting is None and problem.drift:
        resting = problem.plant.values()
    forecasts = None
    if estimate.forecasts:
        columns = [
            _forecast_by_step(problem, name, coming, estimate.values, resting, times)
            for name, coming in estimate.forecasts.items()
        ]
        forecasts = np.transpose(columns)
    return Origin(state, estimate.values, disturbance, resting, forecasts)


def _forecast_by_step(
    problem: Problem, name: str, coming: Array, values: Array, resting: Array | None, times: Array
) -> Array:
    """Return one parameter's value in each of the model's steps, from those at the coming samples.

    Past the forecast's end, the parameter's drift dies away.
    """
    plant = problem.plant
    index = plant.value_index(name)
    # A step takes the value at its middle, and sample k has its middle at the time k + 1/2.
    samples = (times[:-1] + times[1:] - 1) / 2
    by_step = np.interp(samples, np.arange(1 + len(coming)), [values[index], *coming])
    for drift in problem.drift:
        if drift.name == name and resting is not None:
            share_left = drift.decay(problem.sample_time) ** np.maximum(samples - len(coming), 0)
            by_step = resting[index] + share_left * (by_step - resting[index])
    return np.clip(by_step, *(plant.inputs + plant.parameters)[index].bounds)


def _step_lengths(problem: Problem, scheme: DiscreteModel) -> tuple[float, float]:
    """Return the length of a step in samples: at the middle setpoint, and at the slowest flow."""
    sample_time = problem.sample_time
    if scheme.step:
        return scheme.step / sample_time, scheme.step / sample_time
    # A scheme with no fixed step takes as long as the flow needs to cross a cell.
    plant = problem.plant
    steady = middle_state(problem)
    values = plant.values(np.clip(steady.inputs, *plant.bounds))
    speeds = Pointwise(plant, steady.grid).coefficients(steady.profiles, values)[0]
    usual_speed = np.abs(speeds).mean()
    least_speed = np.abs(speeds_at_bounds(plant)).min()
    cell = plant.length / scheme.grid.intervals
    return cell / usual_speed / sample_time, cell / least_speed / sample_time
