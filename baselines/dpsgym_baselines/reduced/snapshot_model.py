"""The prediction model of `mmpc`: Galerkin's, on the POD of the latest estimates."""

from collections import deque

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.analysis.bases import pod
from dpsgym.analysis.galerkin import ReducedModel
from dpsgym.analysis.shapes import frame
from dpsgym.backends.numba.predictor import PERTURBATION, Predictor
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.tasks import Problem
from dpsgym_baselines.estimators.estimate import Estimate
from dpsgym_baselines.mpc.horizon import Horizon
from dpsgym_baselines.mpc.prediction import origin_of, output_limits


class SnapshotModel:
    """It can predict once it has been built."""

    usual_step = longest_step = 1.0
    prediction_cost = perturbation_cost = 0.0

    is_slow = False

    def __init__(self, problem: Problem, horizon: Horizon, snapshots: int) -> None:
        self.problem = problem
        self.horizon = horizon
        self.grid = frame(problem.plant).grid
        self._pointwise = Pointwise(problem.plant, self.grid)
        self.parts = self._pointwise.parts
        self.history = deque[Array](maxlen=snapshots)
        self.perturbations = PERTURBATION * np.ptp(problem.plant.bounds, axis=0)
        self._decays = {drift.name: drift.decay(problem.sample_time) for drift in problem.drift}
        self.reset()

    def reset(self) -> None:
        self.history.clear()
        self.samples = 0
        self.built_at = list[float]()

    def start_from(self, estimate: Estimate) -> None:
        self.estimate, self.samples = estimate, self.samples + 1
        self.history.append(estimate.profiles.copy())
        if self.built_at:
            self.start_at(self.reduced.basis.project(estimate.profiles))

    def start_at(self, coefficients: Array) -> None:
        added = self.estimate.disturbance
        added = None if added is None else self.reduced.basis.project(added)
        times = np.arange(self.horizon.steps + 1.0)
        self._origin = origin_of(self.problem, self.estimate, coefficients, added, times)

    def build(self, loss: float, about: Array | None, smooth_modes: int) -> float:
        """From the snapshots so far, leaving out `loss` of their energy. Gives its operations."""
        problem = self.problem
        snapshots = np.array(self.history)
        basis = pod(
            problem.plant,
            snapshots,
            self.grid,
            energy=1 - loss,
            about=about,
            smooth_modes=smooth_modes,
        )
        self.reduced = ReducedModel(problem.plant, basis, problem.sample_time)
        self._predictor = Predictor(
            self.reduced.model,
            self.horizon.lengths,
            (),
            output_limits(problem),
            decays=self._decays,
            forecast=[entry.name for entry in problem.sensors.forecasts],
        )
        self.prediction_cost = self._predictor.prediction_cost
        self.perturbation_cost = self._predictor.perturbation_cost
        self.built_at.append((self.samples - 1) * problem.sample_time)
        self.start_at(basis.project(snapshots[-1]))
        return 12 * snapshots.size * len(snapshots) + 6 * basis.modes.size * snapshots.shape[2]

    def outputs(self) -> Array:
        """Of the latest snapshot."""
        return self._pointwise.outputs(self.history[-1], self.estimate.values)

    def predict(self, plans: Array) -> Array:
        return self._predictor.predict(self._origin, plans)

    def perturb(self, plan: Array) -> Array:
        return self._predictor.perturb(self._origin, plan)

    def linear_response(self) -> None:
        """None is kept, since the model is often rebuilt."""

    def step_samples(self) -> float:
        return 1.0
