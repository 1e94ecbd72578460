"""The loop that every MPC shares: estimate, predict, optimise, apply."""

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.tasks.problem import Reading
from dpsgym_baselines.estimators.estimate import Estimator
from dpsgym_baselines.mpc.cost import Cost
from dpsgym_baselines.mpc.gauss_newton import GaussNewton, Solution
from dpsgym_baselines.mpc.optimisers import Optimiser
from dpsgym_baselines.mpc.prediction import PredictionModel, SchemePrediction
from dpsgym_baselines.mpc.qp import Linearised


class Loop:
    """All of an MPC's running state."""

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
        self.estimator.reset()
        self.model.reset()
        self.solution: Solution | None = None
        self._step, horizon = self.model.usual_step, self.model.horizon
        self.compensation = self.cost.compensator(self.model.longest_step / horizon.points_per_step)

    def move(self, reading: Reading) -> Array:
        estimate = self.estimator.update(reading)
        compensation = self.compensation
        self.counters.operations += self.estimator.cost
        if reading.forecasts and not estimate.forecasts:
            estimate = estimate._replace(forecasts=reading.forecasts)
        self.model.start_from(estimate)
        offsets = compensation.offsets(estimate.outputs) if compensation else None
        goal = self.goal = self.cost.goal(reading, estimate, offsets, self._step)
        solution = self.solution = self.optimiser.optimise(self.search, goal, self.solution)
        inputs = solution.plan[0]
        self._step = self.model.step_samples()
        if isinstance(self.model, SchemePrediction):
            self.counters.operations += self.model.extra_operations()
        if compensation and solution.first:
            free, effect = self._expected(solution.first, inputs)
            if estimate.output_offsets is not None:
                free = free + estimate.output_offsets[-1]
            compensation.record(free, effect, self._step / self.model.horizon.points_per_step)
            self.counters.operations += compensation.cost
        return self.cost.limits.command(inputs, goal.last_inputs)

    def _expected(self, about: Linearised, inputs: Array) -> tuple[Array, Array]:
        """The outputs if the last inputs were held, and the effect on them of the new ones."""
        free = self.model.parts.outputs(about.readings)
        last = self.goal.last_inputs
        roots = self.cost.roots
        effect = self.model.horizon.held(inputs - last).reshape(-1).dot(about.slopes)
        if about.plan is not self.goal.held:
            free = (
                free + (last - about.plan).reshape(-1).dot(about.slopes).reshape(free.shape) / roots
            )
        return np.ascontiguousarray(free), effect.reshape(free.shape) / roots
