"""A plant as ordinary differential equations on Chebyshev nodes, for analysis."""

from collections.abc import Callable

import numpy as np

from dpsgym.arrays import Array
from dpsgym.model import Plant
from dpsgym.solvers.equations import Pointwise
from dpsgym.solvers.grids import Grid
from dpsgym.solvers.native.blocks import Indices

INTERVALS = 31


def jacobian(function: Callable[[Array], Array], at: Array, scales: Array) -> Array:
    """Central differences, with steps in proportion to `scales`."""
    steps = 1e-5 * scales
    columns = [function(at + step) - function(at - step) for step in np.diag(steps)]
    return np.array(columns).T / (2 * steps)


class Collocation(Pointwise):
    """Profiles have shape (fields, nodes), and `values` is a vector from `Plant.values`."""

    def __init__(self, plant: Plant, intervals: int = INTERVALS) -> None:
        super().__init__(plant, Grid(plant.length, intervals, spectral=True))
        self.shape = (len(plant.fields), intervals + 1)
        self.scales = np.repeat([field.spread for field in plant.fields], intervals + 1)
        self.input_scales = np.array([entry.spread for entry in plant.inputs])
        # The entries of the flat state that boundary conditions set.
        self.set_by_conditions = np.array(
            [c.field * (intervals + 1) + c.side * intervals for c in plant.conditions], int
        )

    def transport(self, profiles: Array, coefficients: Array) -> Array:
        """The part of the time derivative that is transport and diffusion."""
        speeds, diffusivities = coefficients
        slopes = profiles @ self.differentiation.T
        return diffusivities * (slopes @ self.differentiation.T) - speeds * slopes

    def rates(self, profiles: Array, values: Array) -> Array:
        """The time derivative at every node."""
        coefficients = self.coefficients(profiles, values)
        return self.sources(profiles, values) + self.transport(profiles, coefficients)

    def violations(self, profiles: Array, values: Array) -> Array:
        """By how much each boundary condition is missed."""
        slopes = profiles @ self.differentiation[[0, -1]].T
        ends = np.hstack([profiles[:, [0, -1]], slopes])[self.equations.condition_fields]
        conditions = self.boundary(profiles, values)
        return (conditions[:, :4] * ends).sum(axis=1) - conditions[:, 4]

    def residual(self, profiles: Array, values: Array) -> Array:
        """The flat time derivative, with each boundary condition in the place of its node."""
        residual = self.rates(profiles, values).flatten()
        residual[self.set_by_conditions] = self.violations(profiles, values)
        return residual

    def errors(self, profiles: Array, values: Array, setpoints: Array) -> Array:
        """A vector whose squared length is the squared tracking error; see `tracking_errors`."""
        return tracking_errors(
            self.readings(profiles, values), setpoints, self.equations.norm_starts
        )


def tracking_errors(readings: Array, setpoints: Array, norm_starts: Indices) -> Array:
    """Output errors along the last axis. A norm has no gradient at 0, so it gives its profile."""
    outputs = len(norm_starts)
    errors = readings[..., :outputs] - setpoints
    if not norm_starts.any():
        return errors
    parts = [errors[..., norm_starts == 0]]
    norms = np.flatnonzero(norm_starts)
    for k, profile in zip(norms, np.split(readings[..., outputs:], len(norms), -1), strict=True):
        parts.append(
            profile * (1 - setpoints[..., k, None] / np.maximum(readings[..., k, None], 1e-300))
        )
    return np.concatenate(parts, axis=-1)
