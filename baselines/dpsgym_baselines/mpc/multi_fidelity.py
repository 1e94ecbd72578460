"""A prediction model for plants that are slow to solve.

Costs come from the full model, so the search still ends near that model's best plan. Sensitivities
only steer it: they come from a coarse model, and serve for a few samples.
"""

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.discretise.grids import grid_change
from dpsgym_baselines.estimators.estimate import Estimate
from dpsgym_baselines.mpc.prediction import SchemePrediction

LONGEST_USE = 4  # samples
FARTHEST_USE = 0.1  # of the inputs' ranges, as the root mean square of a plan's change


class MultiFidelity:
    """Its readings have the `coarse` model's nodes, each with the largest excess near it."""

    is_slow = True

    def __init__(self, full: SchemePrediction, coarse: SchemePrediction, ranges: Array) -> None:
        self._full = full
        self._coarse = coarse
        self._ranges = ranges
        self.scheme = full.scheme
        self.horizon = full.horizon
        self.parts = coarse.parts
        self.grid = full.grid
        self.usual_step = full.usual_step
        self.longest_step = full.longest_step
        self.perturbations = full.perturbations
        self.prediction_cost = full.prediction_cost
        self.perturbation_cost = 0.0  # of the last `perturb`
        self._to_coarse = grid_change(full.grid, coarse.grid)
        self._firsts = np.searchsorted(full.grid.nodes, coarse.grid.edges[:-1])
        self.reset()

    def reset(self) -> None:
        self._age = LONGEST_USE
        self._about = np.empty(0)
        self._changes = np.empty(0)

    def start_from(self, estimate: Estimate) -> None:
        self._full.start_from(estimate)
        self._estimate, self._age = estimate, self._age + 1
        self._predicted: dict[bytes, Array] = {}

    def predict(self, plans: Array) -> Array:
        readings = self._full.predict(plans)
        parts = self._full.parts
        if parts.constraint_count and parts != self.parts:
            excesses = np.maximum.reduceat(parts.excesses(readings), self._firsts, axis=-1)
            readings = np.dstack(
                [readings[..., : parts.numbers], excesses.reshape(*readings.shape[:2], -1)]
            )
        self._predicted |= {
            plan.tobytes(): shown for plan, shown in zip(plans, readings, strict=True)
        }
        return readings

    def perturb(self, plan: Array) -> Array:
        self.perturbation_cost = 0.0
        if self._age >= LONGEST_USE or (
            np.mean(((plan - self._about) / self._ranges) ** 2) > FARTHEST_USE**2
        ):
            estimate = self._estimate
            added = None if estimate.disturbance is None else estimate.disturbance @ self._to_coarse
            profiles = estimate.profiles @ self._to_coarse
            self._coarse.start_from(estimate._replace(profiles=profiles, disturbance=added))
            readings = self._coarse.perturb(plan)
            self._age = 0
            self._about = plan.copy()
            self._changes = readings - readings[0]
            self.perturbation_cost += self._coarse.perturbation_cost
        if plan.tobytes() not in self._predicted:
            self.predict(plan[None])
            self.perturbation_cost += self.prediction_cost
        return self._predicted[plan.tobytes()] + self._changes

    def linear_response(self) -> None:
        """A linear plant is never this slow."""

    def step_samples(self) -> float:
        return self._full.step_samples()
