"""A plant as a few ordinary differential equations, by Galerkin projection on a basis."""

import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from dpsgym._support import checks
from dpsgym._support.arrays import Array
from dpsgym.analysis.bases import Basis
from dpsgym.analysis.shapes import frame, nominal_conditions
from dpsgym.backends.numba.models.galerkin import Projection
from dpsgym.backends.numba.simulator import Simulator
from dpsgym.backends.numba.solver import Rollout, input_rows
from dpsgym.discretise.grids import reading_matrix
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.discretise.schemes import fastest_rate
from dpsgym.model import Plant


@functools.lru_cache(maxsize=64)
def _nominal(plant: Plant) -> tuple[Array, tuple[Array, Array], float]:
    pointwise = Pointwise(plant, frame(plant).grid)
    coefficients = pointwise.coefficients(pointwise.typical(), plant.values(plant.bounds[1]))
    of_value, of_slope, _ = nominal_conditions(plant)
    sizes = np.abs([of_value, of_slope]).sum(axis=(0, 2)) * frame(plant).conditions.any(axis=(1, 2))
    return sizes, coefficients, fastest_rate(plant)


class ReducedModel:
    """A plant as a few ordinary differential equations, sampled every `sample_time`."""

    def __init__(self, plant: Plant, basis: Basis, sample_time: float) -> None:
        self.plant = plant
        self.basis = basis
        common = frame(plant)
        sizes, (speeds, diffusivities), fastest = _nominal(plant)
        lifted = common.liftings - np.tensordot(basis.project(common.liftings), basis.modes, 1)
        shapes = np.concatenate([basis.modes, lifted])
        slopes = shapes @ common.slopes.T
        curvatures = slopes @ common.slopes.T
        operator = basis.project((diffusivities * curvatures - speeds * slopes)[: len(basis)])
        rate = np.abs(np.linalg.eigvals(operator)).max() / 2 + 1.5 * fastest
        if not sizes.all():
            rate += (basis.modes[..., [0, -1]] ** 2).sum(axis=0).max() * np.abs(speeds).max() / 2
        substeps = max(1, math.ceil(checks.positive("sample_time", sample_time) * rate))
        self._projection = Projection(
            plant,
            basis.grid,
            sample_time,
            substeps,
            shapes=np.array([shapes, slopes, curvatures]),
            tests=basis.weighted,
            sizes=sizes,
            end_weight=common.roots[0] ** 2,
        )
        self.model = self._projection.model
        self.rate_cost = self._projection.rate_cost
        self._simulator = Simulator(self.model)

    def evaluate(self, coefficients: Array, values: Array) -> tuple[Array, Array]:
        """da/dt and the outputs, under a vector from `Plant.values`."""
        return self._projection.evaluate(coefficients, values)

    def profiles(self, coefficients: Array, values: Array) -> Array:
        """The fields at the nodes of `basis.grid`."""
        return self._projection.profiles(coefficients, values)

    def estimate(
        self, points: Sequence[tuple[int, float]], readings: Array, values: Array
    ) -> Array:
        """The coefficients that best fit readings at (field index, position) points."""
        read = reading_matrix(points, len(self.plant.fields), self.basis.grid)
        boundary = np.tensordot(read, self.profiles(np.zeros(len(self.basis)), values))
        return self.basis.static_observer(points) @ (readings - boundary)

    def step(self, coefficients: Array, values: Array) -> Array:
        """The coefficients one sample on. A stack of them gives a stack."""
        if np.ndim(coefficients) > 1:
            each = values if np.ndim(values) > 1 else [values] * len(coefficients)
            return np.array([self.step(*pair) for pair in zip(coefficients, each, strict=True)])
        return self._simulator.step(coefficients, values)

    def rollout(
        self,
        coefficients: ArrayLike,
        inputs: ArrayLike,
        parameters: Mapping[str, float] | None = None,
    ) -> Rollout:
        """As `Solver.rollout`, with coefficients for the state."""
        start = np.asarray(coefficients, float)
        plant = self.plant
        if start.shape != (len(self.basis),):
            raise ValueError(
                f"Give {len(self.basis)} coefficients, such as basis.project(profiles)."
            )
        if not np.isfinite(start).all():
            raise ValueError("The coefficients must be finite numbers.")
        plan = input_rows(plant, inputs)
        if plan.ndim == 3:
            each = [self.rollout(start, rows, parameters) for rows in plan]
            return Rollout(np.array([r.state for r in each]), np.array([r.outputs for r in each]))
        values = plant.values(plan[0], parameters)
        final, readings = Simulator(self.model).run(start, values, plan)
        outputs = self.evaluate(start, values)[1], self.model.parts.outputs(readings)
        return Rollout(final, np.vstack(outputs))
