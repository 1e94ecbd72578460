"""How an MPC that starts from a state waits out its actuators' dead time.

For the next D samples the inputs are already decided. So the MPC runs its model through those
samples, and plans from the state that it finds there, for the setpoints that hold by then. All of a
plan's inputs act together, so a command with a shorter dead time is held back until D too.

The outputs at that time are taken to be the measured ones, plus the change that the model expects.
As in Smith's predictor, that leaves no offset where the model is wrong.
"""

from collections import deque

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.backends.numba.simulator import Simulator
from dpsgym.discretise.grids import Grid, grid_change
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.nominal.actuators import InputMap, Pipeline
from dpsgym.nominal.model import nominal_model
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.estimators.estimate import Estimate


class DeadTime:
    """The commands that are under way, and the model that says what they will do.

    Args:
        grid: the grid of the estimates' profiles.

    Attributes:
        cost: the operations of `skip`.
    """

    def __init__(
        self, problem: Problem, pipeline: Pipeline, input_map: InputMap, grid: Grid
    ) -> None:
        model = nominal_model(problem, grid.intervals)
        self._pipeline = pipeline
        self._input_map = input_map
        self._simulator = Simulator(model)
        self._pointwise = Pointwise(problem.plant, model.grid)
        self._to_model = grid_change(grid, model.grid)
        self._from_model = grid_change(model.grid, grid)
        self._plant = problem.plant
        self._measured_outputs = list(problem.sensors.measured_outputs)
        self.cost = pipeline.longest * model.operations
        self.reset()

    def reset(self) -> None:
        """Forget the episode."""
        self._pending = np.empty(0)
        self._expected_outputs = deque[Array](maxlen=self._pipeline.longest)

    def skip(
        self, reading: Reading, estimate: Estimate, positions: Array
    ) -> tuple[Reading, Estimate, Array]:
        """Return the reading, the estimate and the positions that are expected after the wait."""
        samples = self._pipeline.longest
        if not len(self._pending):
            self._pending = self._pipeline.at_rest(positions)
        coming_positions = self._pipeline.coming_positions(positions, self._pending)
        inputs = self._input_map.inputs(coming_positions[1:], estimate.loads)

        profiles = estimate.profiles @ self._to_model
        outputs_now = self._outputs(profiles, estimate.values)
        for sample in range(samples):
            values = self._values_at(sample, estimate.values, inputs[sample], estimate)
            profiles = self._simulator.step(profiles.ravel(), values).reshape(profiles.shape)
            if estimate.disturbance is not None:
                profiles += estimate.disturbance @ self._to_model
        outputs_then = self._outputs(profiles, values)
        if len(self._expected_outputs) == samples:
            outputs_now = self._expected_outputs[0]
        self._expected_outputs.append(outputs_then)

        values = self._values_at(samples, estimate.values, inputs[-1], estimate)
        known_values = values
        if estimate.known_values is not estimate.values:
            known_values = self._values_at(samples, estimate.known_values, inputs[-1], estimate)
        later_estimate = estimate._replace(
            profiles=profiles @ self._from_model,
            values=values,
            known_values=known_values,
            outputs=estimate.outputs + outputs_then - outputs_now,
            steps_left=estimate.steps_left and max(estimate.steps_left - samples, 1),
            forecasts={
                name: _later(coming, samples) for name, coming in (estimate.forecasts or {}).items()
            },
        )
        setpoints = _later(np.vstack([reading.setpoints, reading.preview]), samples)
        later_reading = reading._replace(setpoints=setpoints[0], preview=setpoints[1:])
        return later_reading, later_estimate, coming_positions[-1]

    def send(self, commands: Array) -> Array:
        """Queue the commands for the end of the wait, and return those to give now."""
        queue = np.vstack([self._pending, commands])
        self._pending = queue[1:]
        return queue[self._pipeline.delays, range(len(commands))]

    def track(self, gap: Array) -> None:
        """Note that the commands that were last given were changed by `gap`."""
        if len(self._pending):
            self._pending = self._pipeline.overridden(self._pending, gap)

    def _values_at(self, sample: int, values: Array, inputs: Array, estimate: Estimate) -> Array:
        """Return `Plant.values` with these inputs, and the forecasts for a coming sample."""
        values = np.append(inputs, values[len(inputs) :])
        for name, coming in (estimate.forecasts or {}).items():
            if sample and len(coming):
                values[self._plant.value_index(name)] = coming[min(sample, len(coming)) - 1]
        return values

    def _outputs(self, profiles: Array, values: Array) -> Array:
        return self._pointwise.outputs(profiles, values)[self._measured_outputs]


def _later(rows: Array, samples: int) -> Array:
    """Return the rows as they will stand some samples from now. The last one is held."""
    return rows[np.minimum(np.arange(len(rows)) + samples, len(rows) - 1)]
