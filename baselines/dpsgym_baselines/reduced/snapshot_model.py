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
    """A `PredictionModel` that collects snapshots, and can predict once `build` has been called.

    Attributes:
        history: the latest estimated profiles, each with the shape (fields, nodes).
        samples: the number of estimates in this episode so far.
        built_at: the times at which this episode's models were built.
        reduced: the latest model.
    """

    # Each step of the model is one sample.
    usual_step = 1.0
    longest_step = 1.0
    # These are known once there is a model.
    prediction_cost = 0.0
    perturbation_cost = 0.0
    is_slow = False

    def __init__(self, problem: Problem, horizon: Horizon, snapshots: int) -> None:
        self.problem = problem
        self.horizon = horizon
        self.grid = frame(problem.plant).grid
        self._pointwise = Pointwise(problem.plant, self.grid)
        self.parts = self._pointwise.parts
        self.history: deque[Array] = deque(maxlen=snapshots)
        self.perturbations = PERTURBATION * np.ptp(problem.plant.bounds, axis=0)
        self._decays = {drift.name: drift.decay(problem.sample_time) for drift in problem.drift}
        self.reset()

    def reset(self) -> None:
        """Forget the episode's snapshots and models."""
        self.history.clear()
        self.samples = 0
        self.built_at: list[float] = []

    def start_from(self, estimate: Estimate) -> None:
        """Keep the estimate as a snapshot, and start the next predictions from it."""
        self.estimate = estimate
        self.samples += 1
        self.history.append(estimate.profiles.copy())
        if self.built_at:
            self.start_at(self.reduced.basis.project(estimate.profiles))

    def start_at(self, coefficients: Array) -> None:
        """Start the next predictions from these modes, with the latest estimate's disturbance."""
        disturbance = self.estimate.disturbance
        if disturbance is not None:
            disturbance = self.reduced.basis.project(disturbance)
        times = np.arange(self.horizon.steps + 1.0)
        self._origin = origin_of(self.problem, self.estimate, coefficients, disturbance, times)

    def build(self, energy_loss: float, about: Array | None, smooth_modes: int) -> float:
        """Build a model from the snapshots so far, and return the operations that this took.

        Args:
            energy_loss: the fraction of the snapshots' energy that the modes may leave out.
            about: the profiles from which the snapshots count as changes, if any.
            smooth_modes: the number of smooth shapes to add to each field's modes.
        """
        problem = self.problem
        snapshots = np.array(self.history)
        basis = pod(
            problem.plant,
            snapshots,
            self.grid,
            energy=1 - energy_loss,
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

        count, _, nodes = snapshots.shape
        decomposition_cost = 12 * snapshots.size * count
        projection_cost = 6 * basis.modes.size * nodes
        return decomposition_cost + projection_cost

    def outputs(self) -> Array:
        """Return the outputs of the latest snapshot."""
        return self._pointwise.outputs(self.history[-1], self.estimate.values)

    def predict(self, plans: Array) -> Array:
        """Return the readings along the horizon under each plan."""
        return self._predictor.predict(self._origin, plans)

    def perturb(self, plan: Array) -> Array:
        """Return the readings under a plan, and then with each of its entries perturbed in turn."""
        return self._predictor.perturb(self._origin, plan)

    def linear_response(self) -> None:
        """Return None: no linear response is kept, since the model is often rebuilt."""

    def step_samples(self) -> float:
        """Return the length of the model's step, in samples."""
        return 1.0
