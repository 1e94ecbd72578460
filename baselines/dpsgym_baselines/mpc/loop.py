"""The loop that every MPC shares. At each sample, `Loop.move` does these steps.

1. **Estimate** the plant's state from the reading, and start the model from it.
2. Set the **goal**: the setpoints, less what the predictions are expected to miss.
3. **Optimise** a plan of inputs over the horizon.
4. Note the plan's prediction, if the compensation is to learn from it.
5. **Apply** the plan's first move.
"""

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.tasks.problem import Reading
from dpsgym_baselines.estimators.compensation import Compensation
from dpsgym_baselines.estimators.estimate import Estimate, Estimator
from dpsgym_baselines.mpc.cost import Cost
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
        self, estimator: Estimator, model: PredictionModel, cost: Cost, optimiser: Optimiser
    ) -> None:
        self.estimator = estimator
        self.model = model
        self.cost = cost
        self.optimiser = optimiser
        self.search = GaussNewton(model, cost)
        self.counters = self.search.counters

    def reset(self) -> None:
        """Forget the episode."""
        self.estimator.reset()
        self.model.reset()
        self.solution: Solution | None = None
        # The length of a model's step may follow the flow, and is then that of the last prediction.
        self._step_samples = self.model.usual_step
        longest_spacing = self.model.longest_step / self.model.horizon.points_per_step
        self.compensation = self.cost.new_compensation(longest_spacing)

    def move(self, reading: Reading) -> Array:
        """Return the commands for this sample, with the shape (inputs,)."""
        estimate = self.estimator.update(reading)
        self.counters.operations += self.estimator.cost
        if reading.forecasts and not estimate.forecasts:
            estimate = estimate._replace(forecasts=reading.forecasts)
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
        return self.cost.limits.command(inputs, self.goal.last_inputs)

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
            free = free + estimate.output_offsets[-1]
        move = horizon.held(inputs - last_inputs).reshape(-1)
        effect = move.dot(about.sensitivities).reshape(free.shape) / roots
        compensation.record(free, effect, self._step_samples / horizon.points_per_step)
        self.counters.operations += compensation.cost
