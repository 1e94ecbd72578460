"""The loop that every MPC shares. At each sample, `Loop.move` does these steps.

1. **Estimate** the plant's state from the reading. Start the model from that state, or from the one
   that is expected once the actuators' dead time has passed.
2. Set the **goal**: the setpoints, less what the predictions are expected to miss.
3. **Optimise** a plan of inputs over the horizon.
4. Note the plan's prediction, if the compensation is to learn from it.
5. **Apply** the plan's first move, by the commands that the actuators need for it.
"""

from collections.abc import Sequence

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.nominal.actuators import InputMap, Pipeline
from dpsgym.tasks.equipment import Actuator
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.estimators.compensation import Compensation
from dpsgym_baselines.estimators.estimate import Estimate, Estimator
from dpsgym_baselines.mpc.cost import Cost
from dpsgym_baselines.mpc.dead_time import DeadTime
from dpsgym_baselines.mpc.gauss_newton import GaussNewton, Solution
from dpsgym_baselines.mpc.optimisers import Optimiser
from dpsgym_baselines.mpc.prediction import PredictionModel, SchemePrediction
from dpsgym_baselines.mpc.qp import Linearised


class Loop:
    """An MPC's parts, and all that it remembers of an episode.

    Attributes:
        goal: the goal of the last move.
        solution: the plan of the last move, or None at the start of an episode.
    """

    def __init__(
        self,
        problem: Problem,
        actuators: Sequence[Actuator],
        estimator: Estimator,
        model: PredictionModel,
        cost: Cost,
        optimiser: Optimiser,
    ) -> None:
        self.input_map = InputMap(problem, actuators)
        pipeline = Pipeline(problem, actuators)
        self.dead_time: DeadTime | None = None
        if pipeline.longest:
            self.dead_time = DeadTime(problem, pipeline, self.input_map, model.grid)
        self.estimator = estimator
        self.model = model
        self.cost = cost
        self.optimiser = optimiser
        self.search = GaussNewton(model, cost)
        self.counters = self.search.counters

    def reset(self) -> None:
        """Forget the episode, except for the positions at which it started."""
        if self.dead_time:
            self.dead_time.reset()
        self.estimator.reset()
        self.model.reset()
        self.solution: Solution | None = None
        # The length of a model's step may follow the flow, and is then that of the last prediction.
        self._step_samples = self.model.usual_step
        longest_spacing = self.model.longest_step / self.model.horizon.points_per_step
        self.compensation = self.cost.new_compensation(longest_spacing)

    def move(self, reading: Reading) -> Array:
        """Return the commands for this sample, with the shape (inputs,)."""
        positions = reading.inputs
        reading = self.input_map.felt(reading)
        estimate = self.estimator.update(reading)
        self.counters.operations += self.estimator.cost
        if reading.forecasts and not estimate.forecasts:
            estimate = estimate._replace(forecasts=reading.forecasts)
        if self.dead_time:
            reading, estimate, positions = self.dead_time.skip(reading, estimate, positions)
            self.counters.operations += self.dead_time.cost
        wanted = self.input_map.positions(self._planned_inputs(reading, estimate), estimate.loads)
        commands = self.cost.limits.command(wanted, positions)
        return self.dead_time.send(commands) if self.dead_time else commands

    def _planned_inputs(self, reading: Reading, estimate: Estimate) -> Array:
        """Do steps 2 to 4 from an estimate, and return the inputs of the plan's first move."""
        self.model.start_from(estimate)

        compensation = self.compensation
        offsets = compensation.offsets(estimate.outputs) if compensation else None
        self.goal = self.cost.goal(reading, estimate, offsets, self._step_samples)

        solution = self.optimiser.optimise(self.search, self.goal, self.solution)
        self.solution = solution
        inputs = solution.plan[0]
        self._step_samples = self.model.step_samples()
        if isinstance(self.model, SchemePrediction):
            self.counters.operations += self.model.extra_operations()

        if compensation and solution.first_linearised:
            self._record_prediction(compensation, solution.first_linearised, estimate, inputs)
        return inputs

    def _record_prediction(
        self, compensation: Compensation, about: Linearised, estimate: Estimate, inputs: Array
    ) -> None:
        """Give the compensation the outputs under the last inputs, and the new inputs' effect.

        Both come from the linearisation. Its sensitivities are those of the weighted errors, so
        they are divided by the weights' roots.
        """
        horizon = self.model.horizon
        last_inputs = self.goal.last_inputs
        roots = self.cost.roots
        free = self.model.parts.outputs(about.readings)
        if about.plan is not self.goal.held:
            to_held = (last_inputs - about.plan).reshape(-1)
            free = free + to_held.dot(about.sensitivities).reshape(free.shape) / roots
        free = np.ascontiguousarray(free)
        if estimate.output_offsets is not None:
            free = free + estimate.output_offsets
        move = horizon.held(inputs - last_inputs).reshape(-1)
        effect = move.dot(about.sensitivities).reshape(free.shape) / roots
        compensation.record(free, effect, self._step_samples / horizon.points_per_step)
        self.counters.operations += compensation.cost
