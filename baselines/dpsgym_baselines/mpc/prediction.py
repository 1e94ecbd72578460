"""An MPC's prediction model, and the one that runs a scheme of the plant's equations."""

import functools
import math
from typing import Protocol

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.backends.numba.predictor import Origin, Predictor
from dpsgym.backends.numba.simulator import DiscreteModel
from dpsgym.discretise.flows import speeds_at_bounds
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.discretise.readings import Readings
from dpsgym.model.linearity import is_linear, shapes_response
from dpsgym.tasks import Problem
from dpsgym_baselines.estimators.estimate import Estimate
from dpsgym_baselines.mpc.horizon import Horizon
from dpsgym_baselines.nominal.scales import output_spreads
from dpsgym_baselines.nominal.targets import middle_state

RUNAWAY = 50  # half-ranges of the setpoints, past which a predicted output is frozen
QUANTUM = 0.05  # of a parameter's value: the steps in which it changes a linear plant's response


class PredictionModel(Protocol):
    """Gives readings by plan, point of the horizon and entry of `parts`."""

    horizon: Horizon
    parts: Readings
    perturbations: Array  # of the inputs, in `perturb`
    prediction_cost: float  # operations for one plan
    perturbation_cost: float
    usual_step: float  # in samples
    longest_step: float
    is_slow: bool  # then the search spares it what predictions it can

    def reset(self) -> None: ...

    def start_from(self, estimate: Estimate) -> None:
        """Have the predictions that follow start from this."""

    def predict(self, plans: Array) -> Array: ...

    def perturb(self, plan: Array) -> Array:
        """Under a plan, and then with each of its entries perturbed in turn."""

    def linear_response(self) -> Array | None:
        """`perturb` from rest if the model is linear, as one array for as long as it holds."""

    def step_samples(self) -> float:
        """The length of a step of the last prediction, in samples."""


def output_limits(problem: Problem) -> tuple[Array, Array]:
    return np.mean(problem.setpoint_ranges, axis=1), RUNAWAY * output_spreads(problem)


def _step_lengths(problem: Problem, scheme: DiscreteModel) -> tuple[float, float]:
    """In samples: at the middle setpoint, and at the slowest flow."""
    if scheme.step:
        return scheme.step / problem.sample_time, scheme.step / problem.sample_time
    plant = problem.plant
    steady = middle_state(problem)
    values = plant.values(np.clip(steady.inputs, *plant.bounds))
    usual = np.abs(Pointwise(plant, steady.grid).coefficients(steady.profiles, values)[0]).mean()
    cell = plant.length / scheme.grid.intervals
    return cell / usual / problem.sample_time, cell / np.abs(
        speeds_at_bounds(plant)
    ).min() / problem.sample_time


def origin_of(
    problem: Problem, estimate: Estimate, state: Array, added: Array | None, times: Array
) -> Origin:
    """`times` are when the model's steps begin and end, in samples.

    Past its end, a forecast's drift dies away.
    """
    plant = problem.plant
    resting = estimate.resting_values
    columns = []
    if resting is None and problem.drift:
        resting = plant.values()
    for name, coming in (estimate.forecasts or {}).items():
        index = plant.value_index(name)
        starts = (times[:-1] + times[1:] - 1) / 2
        column = np.interp(starts, np.arange(1 + len(coming)), [estimate.values[index], *coming])
        for drift in problem.drift:
            if drift.name == name and resting is not None:
                left = drift.decay(problem.sample_time) ** np.maximum(starts - len(coming), 0)
                column = resting[index] + left * (column - resting[index])
        columns.append(np.clip(column, *(plant.inputs + plant.parameters)[index].bounds))
    return Origin(
        state, estimate.values, added, resting, np.transpose(columns) if columns else None
    )


class SchemePrediction:
    """With `is_sweep`, one step of the scheme covers the horizon, a substep to each point."""

    is_slow = False

    def __init__(
        self, problem: Problem, scheme: DiscreteModel, horizon: Horizon, *, is_sweep: bool = False
    ) -> None:
        self.horizon = horizon
        self.parts = scheme.parts
        self.grid = scheme.grid
        self.scheme = scheme
        plant = problem.plant
        self._sample_time = problem.sample_time
        lengths = horizon.lengths
        substeps = [scheme.substeps // 2] * horizon.simpson
        if is_sweep:
            lengths = (1,)
            substeps = list(range(1, scheme.substeps))
        layout = scheme, lengths, [*substeps, scheme.substeps]
        self.usual_step, self.longest_step = _step_lengths(problem, scheme)
        decays = {
            drift.name: drift.decay(self.usual_step * problem.sample_time)
            for drift in problem.drift
        }
        forecast = [entry.name for entry in problem.sensors.forecasts]
        predictor = functools.partial(
            Predictor, *layout, ramps=horizon.ramps, decays=decays, forecast=forecast
        )
        self._predictor = predictor(output_limits(problem))
        self._unlimited = predictor() if is_linear(plant) else None
        self._problem = problem
        self._times = np.arange(sum(lengths) + 1.0) * self.usual_step
        self._response = b"", np.empty(0)
        self._shaping = np.array(shapes_response(plant))
        self._usual = plant.values()
        quantities = plant.inputs + plant.parameters
        self._quanta = QUANTUM * np.array([abs(q.value) or q.spread or 1.0 for q in quantities])
        self._value_bounds = np.transpose([entry.bounds for entry in quantities])
        self.perturbations = self._predictor.perturbations
        self.prediction_cost = self._predictor.prediction_cost
        self.perturbation_cost = self._predictor.perturbation_cost

    def reset(self) -> None:
        """It keeps nothing of an episode."""

    def start_from(self, estimate: Estimate) -> None:
        added = estimate.disturbance
        if added is not None:
            added = added.reshape(-1) * self.usual_step
        state = estimate.profiles.reshape(-1)
        self._origin = origin_of(self._problem, estimate, state, added, self._times)
        self._is_estimated = estimate.known_values is not estimate.values

    def extra_operations(self) -> float:
        """Spent on new exponentials since this was last asked."""
        predictors = filter(None, [self._predictor, self._unlimited])
        return sum(predictor.extra_operations() for predictor in predictors)

    def predict(self, plans: Array) -> Array:
        return self._predictor.predict(self._origin, plans)

    def perturb(self, plan: Array) -> Array:
        return self._predictor.perturb(self._origin, plan)

    def linear_response(self) -> Array | None:
        """It depends only on the parameters in the coefficients (Shang, 4.13 to 4.16)."""
        if self._unlimited is None:
            return None
        values = self._origin.values
        resting = self._origin.resting_values
        both = np.array([values, values if resting is None else resting])
        if self._is_estimated:  # or every tremor of an estimate would need a new one
            both = self._usual + np.round((both - self._usual) / self._quanta) * self._quanta
        both = np.where(self._shaping, np.clip(both, *self._value_bounds), self._usual)
        if self._response[0] != both.tobytes():
            at_rest = Origin(np.zeros_like(self._origin.state), both[0], None, both[1])
            plan = np.zeros(self._unlimited.plan_shape)
            self._response = both.tobytes(), self._unlimited.perturb(at_rest, plan)
        return self._response[1]

    def step_samples(self) -> float:
        if not 0 < (time := self._predictor.step_time) < math.inf:
            raise ArithmeticError("The predicted flow has stopped.")
        return time / self._sample_time
