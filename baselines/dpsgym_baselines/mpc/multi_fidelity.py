"""A prediction model for plants that are slow to solve.

Costs come from the full model, so the search still ends near that model's best plan. Sensitivities
only steer the search: they come from a coarse model, and serve for a few samples.
"""

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.discretise.grids import Grid, grid_change
from dpsgym_baselines.estimators.estimate import Estimate
from dpsgym_baselines.mpc.prediction import SchemePrediction

# The sensitivities are worked out again once they are this old, or the plan has moved this far.
LONGEST_USE = 4  # samples
FARTHEST_USE = 0.1  # of the inputs' ranges, as the root mean square of the plan's change


def _shares(full: Grid, coarse: Grid) -> Array:
    """Return the share of each node's part of the plant that lies in each coarse node's part."""
    lefts = np.maximum.outer(full.edges[:-1], coarse.edges[:-1])
    overlaps = np.maximum(np.minimum.outer(full.edges[1:], coarse.edges[1:]) - lefts, 0.0)
    # The end nodes of finite volumes have no width.
    overlaps[0, 0] = overlaps[-1, -1] = full.length
    return overlaps / overlaps.sum(axis=1, keepdims=True)


class MultiFidelity:
    """A prediction model that joins a full model's predictions to a coarse model's sensitivities.

    It takes estimates on the full model's grid. Its readings are in the coarse model's layout, and
    each coarse node has the largest of the full model's excesses near it. Of a profile inside a
    norm it has the root of the sum of the squares near it, so that the norm stays the full model's.

    Args:
        ranges: of the inputs, with the shape (inputs,).

    Attributes:
        perturbation_cost: the operations of the last call of `perturb`.
    """

    is_slow = True

    def __init__(self, full: SchemePrediction, coarse: SchemePrediction, ranges: Array) -> None:
        self.scheme = full.scheme
        self.horizon = full.horizon
        self.parts = coarse.parts
        self.grid = full.grid
        self.usual_step = full.usual_step
        self.longest_step = full.longest_step
        self.perturbations = full.perturbations
        self.prediction_cost = full.prediction_cost
        self.perturbation_cost = 0.0
        self._full = full
        self._coarse = coarse
        self._ranges = ranges
        self._to_coarse = grid_change(full.grid, coarse.grid)
        # The first of the full model's nodes in each of the coarse model's cells.
        self._first_nodes = np.searchsorted(full.grid.nodes, coarse.grid.edges[:-1])
        self._shares = _shares(full.grid, coarse.grid)
        self.reset()

    def reset(self) -> None:
        # The coarse model's last perturbation: its plan, its age, and its changes of the readings.
        self._perturbed_plan = np.empty(0)
        self._age = LONGEST_USE
        self._changes = np.empty(0)

    def start_from(self, estimate: Estimate) -> None:
        self._full.start_from(estimate)
        self._estimate = estimate
        self._age += 1
        self._predictions: dict[bytes, Array] = {}  # from this estimate, by plan

    def predict(self, plans: Array) -> Array:
        readings = self._full.predict(plans)
        if self._full.parts != self.parts:
            readings = self._in_coarse_layout(readings)
        for plan, prediction in zip(plans, readings, strict=True):
            self._predictions[plan.tobytes()] = prediction
        return readings

    def _in_coarse_layout(self, readings: Array) -> Array:
        parts = self._full.parts
        profiles = parts.norm_profiles(readings)
        of_norms = np.copysign(np.sqrt(profiles**2 @ self._shares), profiles @ self._shares)
        excesses = np.maximum.reduceat(parts.excesses(readings), self._first_nodes, axis=-1)
        rows = np.concatenate([of_norms, excesses], axis=-2).reshape(*readings.shape[:2], -1)
        return np.dstack([readings[..., : parts.numbers], rows])

    def perturb(self, plan: Array) -> Array:
        """Return the full model's prediction, plus the coarse model's changes of it."""
        self.perturbation_cost = 0.0
        if self._is_stale(plan):
            self._perturb_coarse_model(plan)
            self.perturbation_cost += self._coarse.perturbation_cost
        key = plan.tobytes()
        if key not in self._predictions:
            self.predict(plan[None])
            self.perturbation_cost += self.prediction_cost
        return self._predictions[key] + self._changes

    def linear_response(self) -> None:
        """Return None, since a linear plant never gets this model."""

    def step_samples(self) -> float:
        return self._full.step_samples()

    def _is_stale(self, plan: Array) -> bool:
        if self._age >= LONGEST_USE:
            return True
        mean_square = np.mean(((plan - self._perturbed_plan) / self._ranges) ** 2)
        return bool(mean_square > FARTHEST_USE**2)

    def _perturb_coarse_model(self, plan: Array) -> None:
        estimate = self._estimate
        profiles = estimate.profiles @ self._to_coarse
        disturbance = estimate.disturbance
        if disturbance is not None:
            disturbance = disturbance @ self._to_coarse
        self._coarse.start_from(estimate._replace(profiles=profiles, disturbance=disturbance))
        readings = self._coarse.perturb(plan)
        self._perturbed_plan = plan.copy()
        self._age = 0
        self._changes = readings - readings[0]
