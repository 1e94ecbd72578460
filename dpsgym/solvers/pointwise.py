"""A plant's compiled routines for callers in Python."""

import functools
import math

import numpy as np

from dpsgym.arrays import Array
from dpsgym.model import Plant
from dpsgym.solvers.equations import CONDITION_SIZE, Equations, bind, evaluate
from dpsgym.solvers.grids import Grid
from dpsgym.solvers.native.jit import Routine, kernel
from dpsgym.solvers.native.lanes import pad
from dpsgym.solvers.native.pointers import row


@kernel
def _evaluate(address: int, equations: Equations, states: Array, values: Array, out: Array) -> None:
    for k in range(len(states)):
        own = row(values, k if len(values) > 1 else 0)
        evaluate(address, equations, row(states, k), own, row(out, k))


class Pointwise:
    """Profiles are unpadded, of shape (fields, nodes), and `values` is from `Plant.values`.

    A stack of profiles gives a stack of results. Its `values` may be one vector, or one for each.
    """

    def __init__(self, plant: Plant, grid: Grid) -> None:
        self.plant, self.grid = plant, grid
        self.equations = bind(plant, grid)

    def _run(self, routine: Routine, profiles: Array, values: Array, *shape: int) -> Array:
        stack = profiles.shape[:-2]
        count, out = math.prod(stack), np.zeros(stack + shape)
        _evaluate(
            routine.compiled.address,
            self.equations,
            pad(profiles).reshape(count, -1),
            np.ascontiguousarray(values).reshape(-1, values.shape[-1]),
            out.reshape(count, out.size // count),
        )
        return out

    @functools.cached_property
    def differentiation(self) -> Array:
        return self.grid.differentiation()

    def sources(self, profiles: Array, values: Array) -> Array:
        eq, orders = self.equations, [profiles]
        for _ in range(eq.orders):
            orders.append(orders[-1] @ self.differentiation.T)
        rows = self._run(eq.sources, np.concatenate(orders, axis=-2), values, eq.fields, eq.stride)
        return rows[..., : eq.nodes]

    def coefficients(self, profiles: Array, values: Array) -> tuple[Array, Array]:
        """The speeds and the diffusivities."""
        eq = self.equations
        rows = self._run(eq.coefficients, profiles, values, 2 * eq.fields, eq.stride)
        return rows[..., : eq.fields, : eq.nodes], rows[..., eq.fields :, : eq.nodes]

    def boundary(self, profiles: Array, values: Array) -> Array:
        eq = self.equations
        return self._run(eq.boundary, profiles, values, len(eq.condition_fields), CONDITION_SIZE)

    def readings(self, profiles: Array, values: Array) -> Array:
        return self._run(self.equations.measure, profiles, values, self.equations.readings)

    def outputs(self, profiles: Array, values: Array) -> Array:
        return self.readings(profiles, values)[..., : self.equations.outputs]

    def has_run_away(self, profiles: Array, values: Array) -> bool:
        excess, everything = self._run(self.equations.excess, profiles, values, 2)
        return bool(excess > 0 or not np.isfinite(everything))

    def typical(self) -> Array:
        """Flat profiles at the middle of each field's range."""
        return np.outer([field.value for field in self.plant.fields], np.ones(self.equations.nodes))
