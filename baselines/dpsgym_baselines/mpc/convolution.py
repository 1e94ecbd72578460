"""The prediction model of `dmc`: the nominal plant's step response (Shang, 4.2 and 4.3)."""

import functools

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.backends.numba.simulator import Simulator
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.estimators.estimate import Estimate
from dpsgym_baselines.estimators.instruments import Instruments
from dpsgym_baselines.estimators.lateness import Lookback
from dpsgym_baselines.mpc.horizon import Horizon
from dpsgym_baselines.shared.nominal import middle_state, nominal_model, settling_samples
from dpsgym_baselines.shared.step_response import FreeResponse, known_columns

SETTLING_TIMES = 5  # that the response is taken over
TEST_STEP = 0.01  # of an input's half-range


@functools.lru_cache(maxsize=32)
def step_response(problem: Problem, samples: int) -> Array:
    """By sample, input or measured parameter, and reading. It is taken at the middle setpoint."""
    plant, model, steady = problem.plant, nominal_model(problem, None), middle_state(problem)
    start, simulator = steady.at(model.grid.nodes).ravel(), Simulator(model)
    values = plant.values(np.clip(steady.inputs, *plant.bounds))
    sizes = [*plant.input_spreads, *problem.sensors.scales[problem.sensors.parts.parameters]]

    def readings(column: int, step: float) -> Array:
        stepped = values + step * (np.arange(len(values)) == column)
        return simulator.run(start, stepped, np.tile(stepped[: len(plant.inputs)], (samples, 1)))[1]

    steps = zip(known_columns(problem), TEST_STEP * np.array(sizes), strict=True)
    slopes = [
        (readings(column, step) - readings(column, -step)) / (2 * step) for column, step in steps
    ]
    return np.pad(np.stack(slopes, axis=1), [(1, 0), (0, 0), (0, 0)])


class StepResponseModel:
    """`gain` is how much of a new disagreement with the estimate enters w. The thesis has 1."""

    usual_step = longest_step = 1.0

    is_slow = False

    def __init__(self, problem: Problem, horizon: Horizon, gain: float) -> None:
        self.horizon, self._gain, self._columns = horizon, gain, known_columns(problem)
        self.grid, inputs, steps = (
            nominal_model(problem, None).grid,
            len(problem.plant.inputs),
            horizon.steps,
        )
        self._pointwise = Pointwise(problem.plant, self.grid)
        self.parts, self.perturbations = self._pointwise.parts, np.ones(inputs)
        self.response = step_response(
            problem, max(settling_samples(problem, SETTLING_TIMES), steps + 1)
        )
        self._free = FreeResponse(self.response)
        # The dynamic matrix: each move steps the inputs up at its start, and down at its end.
        starts = np.cumsum([0, *horizon.lengths])[:, None]
        since = self.response[np.maximum(np.arange(1, steps + 1) - starts, 0), :inputs]
        dynamic = (since[:-1] - since[1:]).swapaxes(1, 2).reshape(-1, steps, self.parts.size)
        self._unit_plans = np.pad(dynamic, [(1, 0), (0, 0), (0, 0)])
        self._dynamic = dynamic.reshape(len(dynamic), -1)
        self.prediction_cost = self.perturbation_cost = self._free.cost + 2.0 * dynamic.size

    def reset(self) -> None:
        self._free.reset()
        self._unexplained = np.empty(0)

    def start_from(self, estimate: Estimate) -> None:
        future, now = self._free.advance(estimate.values[self._columns]), estimate.outputs
        if self.parts.constraint_count:
            now = np.append(
                now, self._pointwise.readings(estimate.profiles, estimate.values)[len(now) :]
            )
        if not len(self._unexplained):
            self._unexplained = now - future[0]
        self._unexplained += self._gain * (now - future[0] - self._unexplained)
        self._held = future[1 : self.horizon.steps + 1] + self._unexplained
        self._last_inputs = estimate.values[: len(self.perturbations)]

    def predict(self, plans: Array) -> Array:
        effects = (plans - self._last_inputs).reshape(len(plans), -1).dot(self._dynamic)
        return self._held + effects.reshape(-1, *self._held.shape)

    def perturb(self, plan: Array) -> Array:
        return self.predict(plan[None]) + self._unit_plans

    def linear_response(self) -> Array:
        return self._unit_plans

    def step_samples(self) -> float:
        return 1.0


class OutputsAlone:
    """An estimator of no profile. It brings late outputs up to the present by the step response."""

    def __init__(self, problem: Problem, response: Array) -> None:
        self._instruments, self._columns = Instruments(problem), known_columns(problem)
        self._free = FreeResponse(response[..., : problem.sensors.outputs])
        self._past = Lookback(problem, self._instruments.output_indices)
        self.cost = self._free.cost if len(self._past.arrivals.late) else 0.0

    def reset(self) -> None:
        self._free.reset()
        self._past.reset()

    def update(self, reading: Reading) -> Estimate:
        outputs = self._instruments.outputs(reading)
        if len(self._past.arrivals.late):
            now = self._free.advance(reading.values[self._columns])[0]
            outputs += now - self._past.then(reading, now)[0]
        return Estimate(np.empty((0, 0)), reading.values, outputs, reading.values)
