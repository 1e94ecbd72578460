"""The loop that every MPC shares: estimate, predict, optimise, apply."""

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.tasks.problem import Reading
from dpsgym_baselines.estimators.compensation import MOST_WAITING, Compensation
from dpsgym_baselines.estimators.estimate import Estimator
from dpsgym_baselines.mpc.gauss_newton import GaussNewton, Solution
from dpsgym_baselines.mpc.objective import Objective
from dpsgym_baselines.mpc.optimisers import Optimiser
from dpsgym_baselines.mpc.prediction import PredictionModel, SchemePrediction
from dpsgym_baselines.mpc.qp import Linearised


class Loop:
    """All of an MPC's running state. `compensation` is the gain on what its predictions miss."""

    def __init__(
        self,
        estimator: Estimator,
        model: PredictionModel,
        objective: Objective,
        optimiser: Optimiser,
        compensation: float,
    ) -> None:
        self.estimator, self.model, self.objective = estimator, model, objective
        self.optimiser, self.search = optimiser, GaussNewton(model, objective)
        self.tally = self.search.tally
        self._gain = compensation if objective.sees_outputs and not model.parts.norms else 0.0
        self._points = len(model.horizon.point_weights)
        self._longest_gap = model.longest_step / model.horizon.points_per_step
        if self._gain and self._points**2 * self._longest_gap > MOST_WAITING:
            raise ValueError(
                f"Compensation would keep over the limit of {MOST_WAITING:,} predictions. "
                "Shorten the horizon, lengthen the sample, or set compensation=0."
            )
        self.reset()

    def reset(self) -> None:
        self.estimator.reset()
        self.model.reset()
        self.solution: Solution | None = None
        self._step = self.model.usual_step
        sizes = self._points, self.model.parts.output_count, self._longest_gap
        self.compensation = Compensation(self._gain, *sizes) if self._gain else None

    def move(self, reading: Reading) -> Array:
        estimate, compensation = self.estimator.update(reading), self.compensation
        self.tally.operations += self.estimator.cost
        self.model.start_from(estimate)
        offsets = compensation.offsets(estimate.outputs) if compensation else None
        goal = self.goal = self.objective.goal(reading, estimate, offsets, self._step)
        solution = self.solution = self.optimiser.optimise(self.search, goal, self.solution)
        inputs, self._step = solution.plan[0], self.model.step_samples()
        if isinstance(self.model, SchemePrediction):
            self.tally.operations += self.model.extra_operations()
        if compensation and solution.first:
            free, effect = self._expected(solution.first, inputs)
            if estimate.output_offsets is not None:
                free = free + estimate.output_offsets[-1]
            compensation.record(free, effect, self._step / self.model.horizon.points_per_step)
            self.tally.operations += compensation.cost
        return self.objective.limits.command(inputs, goal.last_inputs)

    def _expected(self, about: Linearised, inputs: Array) -> tuple[Array, Array]:
        """The outputs if the last inputs were held, and the effect on them of the new ones."""
        free, last, horizon = (
            self.model.parts.outputs(about.readings),
            self.goal.last_inputs,
            self.model.horizon,
        )
        effect = horizon.held(inputs - last).reshape(-1).dot(about.slopes).reshape(free.shape)
        if horizon.simpson or about.plan is not self.goal.held:
            back = (last - about.plan).reshape(-1).dot(about.slopes).reshape(free.shape)
            free, effect = free + back / self.objective.roots, effect / self.objective.roots
        return np.ascontiguousarray(free), effect
