"""A plant as a few ordinary differential equations, by Galerkin projection on a basis.

With the modes Φ and their coefficients a, the profiles and the equations are

    q = Φ a + (I - Φ Φᵀ) ℓ g,        da/dt = Φᵀ (the plant's rates at q).

Here g holds the right-hand sides of the boundary conditions, and the liftings ℓ meet them. This
module prepares the arrays, and the back end's `Projection` evaluates the equations.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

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


class _PlantCoefficients(NamedTuple):
    """What a reduced model needs of a plant, whatever its basis.

    Attributes:
        condition_sizes: the sum of each condition's nominal absolute weights, or 0 for a condition
            that binds no mode and enters as a flux.
        speeds, diffusivities: the typical ones at the inputs' upper bounds, shaped (fields, nodes).
        source_rate: a bound on the usual rates of the sources.
    """

    condition_sizes: Array
    speeds: Array
    diffusivities: Array
    source_rate: float


@functools.lru_cache(maxsize=64)
def _plant_coefficients(plant: Plant) -> _PlantCoefficients:
    basis_frame = frame(plant)
    pointwise = Pointwise(plant, basis_frame.grid)
    at_upper_bounds = plant.values(plant.bounds[1])
    speeds, diffusivities = pointwise.coefficients(pointwise.typical(), at_upper_bounds)
    conditions = nominal_conditions(plant)
    weight_sums = np.abs([conditions.of_value, conditions.of_gradient]).sum(axis=(0, 2))
    binds = basis_frame.conditions.any(axis=(1, 2))
    return _PlantCoefficients(weight_sums * binds, speeds, diffusivities, fastest_rate(plant))


def _steps_per_time(plant: Plant, basis: Basis, gradients: Array, curvatures: Array) -> float:
    """Return how many explicit steps a unit of time needs, given the modes' derivatives.

    Transport and diffusion count by the spectral radius of their projection. The sources add to
    that, and so does the flux through an inlet.
    """
    coefficients = _plant_coefficients(plant)
    speeds = coefficients.speeds
    operator = basis.project(coefficients.diffusivities * curvatures - speeds * gradients)
    rate = np.abs(np.linalg.eigvals(operator)).max() / 2 + 1.5 * coefficients.source_rate
    has_inlet_flux = not coefficients.condition_sizes.all()
    if has_inlet_flux:
        end_gain = (basis.modes[..., [0, -1]] ** 2).sum(axis=0).max()
        rate += end_gain * np.abs(speeds).max() / 2
    return rate


class ReducedModel:
    """A plant as a few ordinary differential equations, sampled every `sample_time`.

    Its state is the vector a of the coefficients of the modes of `basis`. Wherever a method takes
    `values`, that is a vector from `Plant.values`.

    Attributes:
        model: the compiled model, as a simulator or a predictor takes it.
        rate_cost: the floating-point operations in one evaluation of da/dt.
    """

    def __init__(self, plant: Plant, basis: Basis, sample_time: float) -> None:
        self.plant = plant
        self.basis = basis
        basis_frame = frame(plant)
        liftings = basis_frame.liftings
        orthogonal_liftings = liftings - np.tensordot(basis.project(liftings), basis.modes, 1)
        shapes = np.concatenate([basis.modes, orthogonal_liftings])
        gradients = shapes @ basis_frame.differentiation.T
        curvatures = gradients @ basis_frame.differentiation.T
        rate = _steps_per_time(plant, basis, gradients[: len(basis)], curvatures[: len(basis)])
        substeps = max(1, math.ceil(checks.positive("sample_time", sample_time) * rate))
        self._projection = Projection(
            plant,
            basis.grid,
            sample_time,
            substeps,
            shapes=np.array([shapes, gradients, curvatures]),
            tests=basis.weighted,
            sizes=_plant_coefficients(plant).condition_sizes,
            end_weight=basis_frame.roots[0] ** 2,
        )
        self.model = self._projection.model
        self.rate_cost = self._projection.rate_cost
        self._simulator = Simulator(self.model)

    def evaluate(self, coefficients: Array, values: Array) -> tuple[Array, Array]:
        """Return da/dt and the outputs."""
        return self._projection.evaluate(coefficients, values)

    def profiles(self, coefficients: Array, values: Array) -> Array:
        """Return the fields at the nodes of `basis.grid`, with the shape (fields, nodes)."""
        return self._projection.profiles(coefficients, values)

    def estimate(
        self, points: Sequence[tuple[int, float]], readings: Array, values: Array
    ) -> Array:
        """Return the coefficients that best fit readings at (field index, position) points."""
        sensor_weights = reading_matrix(points, len(self.plant.fields), self.basis.grid)
        boundary_profiles = self.profiles(np.zeros(len(self.basis)), values)
        boundary_readings = np.tensordot(sensor_weights, boundary_profiles)
        return self.basis.static_observer(points) @ (readings - boundary_readings)

    def step(self, coefficients: Array, values: Array) -> Array:
        """Return the coefficients one sample later.

        A stack of them gives a stack. Its `values` may be one vector, or one for each.
        """
        if np.ndim(coefficients) <= 1:
            return self._simulator.step(coefficients, values)
        value_rows = values if np.ndim(values) > 1 else [values] * len(coefficients)
        pairs = zip(coefficients, value_rows, strict=True)
        return np.array([self.step(row, row_values) for row, row_values in pairs])

    def rollout(
        self,
        coefficients: ArrayLike,
        inputs: ArrayLike,
        parameters: Mapping[str, float] | None = None,
    ) -> Rollout:
        """Simulate a plan of inputs as `Solver.rollout` does, with coefficients for the state."""
        start = np.asarray(coefficients, float)
        if start.shape != (len(self.basis),):
            raise ValueError(
                f"Give {len(self.basis)} coefficients, such as basis.project(profiles)."
            )
        if not np.isfinite(start).all():
            raise ValueError("The coefficients must be finite numbers.")
        plan = input_rows(self.plant, inputs)
        if plan.ndim == 3:  # a stack of plans
            rollouts = [self.rollout(start, rows, parameters) for rows in plan]
            return Rollout(
                np.array([rollout.state for rollout in rollouts]),
                np.array([rollout.outputs for rollout in rollouts]),
            )
        values = self.plant.values(plan[0], parameters)
        final, readings = Simulator(self.model).run(start, values, plan)
        _, first_outputs = self.evaluate(start, values)
        return Rollout(final, np.vstack([first_outputs, self.model.parts.outputs(readings)]))
