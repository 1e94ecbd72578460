"""A plant as ordinary differential equations on Chebyshev nodes, for analysis."""

from collections.abc import Callable, Sequence

import numpy as np

from dpsgym.arrays import Array
from dpsgym.model import Plant
from dpsgym.solvers.grids import Grid
from dpsgym.solvers.pointwise import Pointwise

INTERVALS = 31


def jacobian(
    function: Callable[[Array], Array], at: Array, scales: Array, *, stacks: bool = False
) -> Array:
    """Central differences, with steps in proportion to `scales`.

    `stacks` says that the function takes many points at once, as rows.
    """
    steps = 1e-5 * scales
    points = at + np.vstack([np.diag(steps), -np.diag(steps)])
    ahead, behind = np.split(function(points) if stacks else np.array([*map(function, points)]), 2)
    return (ahead - behind).T / (2 * steps)


class Collocation(Pointwise):
    """The plant's routines on Chebyshev nodes, and the residuals that follow from them."""

    def __init__(
        self, plant: Plant, intervals: int = INTERVALS, parameters: Sequence[str] = ()
    ) -> None:
        """`parameters` are unknowns too, after the inputs."""
        super().__init__(plant, Grid(plant.length, intervals, spectral=True))
        self._condition_fields = np.array([c.field for c in plant.conditions], int)
        self.scales = np.repeat([field.spread for field in plant.fields], intervals + 1)
        self.nominal = plant.values()
        self.free = [*range(len(plant.inputs)), *map(plant.value_index, parameters)]
        quantities = [(plant.inputs + plant.parameters)[k] for k in self.free]
        sizes = [entry.spread or abs(entry.value) or 1.0 for entry in quantities]
        self.unknown_scales = np.concatenate([self.scales, sizes])  # see `split`
        # The entries of the flat state that boundary conditions set.
        self.set_by_conditions = np.array(
            [c.field * (intervals + 1) + c.side * intervals for c in plant.conditions], int
        )

    def split(self, unknowns: Array) -> tuple[Array, Array]:
        """From the flat profiles followed by the inputs, to profiles and `Plant.values`."""
        stack, size = unknowns.shape[:-1], len(self.scales)
        values = np.empty(stack + self.nominal.shape)
        values[:] = self.nominal
        values[..., self.free] = unknowns[..., size:]
        return unknowns[..., :size].reshape(stack + self.shape), values

    def residual(self, profiles: Array, values: Array) -> Array:
        """The flat time derivative. A node that a condition sets has by how much that is missed."""
        speeds, diffusivities = self.coefficients(profiles, values)
        slopes = profiles @ self.differentiation.T
        transport = diffusivities * (slopes @ self.differentiation.T) - speeds * slopes
        residual = (self.sources(profiles, values) + transport).reshape(*profiles.shape[:-2], -1)
        ends = ..., self._condition_fields, slice(None, None, self.grid.intervals)
        of_value, of_slope, right_hand_sides = self.boundary(profiles, values)
        left_hand_sides = (of_value * profiles[ends] + of_slope * slopes[ends]).sum(axis=-1)
        residual[..., self.set_by_conditions] = left_hand_sides - right_hand_sides
        return residual

    def errors(self, profiles: Array, values: Array, setpoints: Array) -> Array:
        """A vector whose squared length is the squared tracking error."""
        return self.parts.errors(self.readings(profiles, values), setpoints)
