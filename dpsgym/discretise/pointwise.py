"""A plant's compiled routines for callers in Python."""

import functools
import math

import numpy as np

from dpsgym._support.arrays import Array, shaped
from dpsgym.backends.numba.equations import Equations, bind, evaluate
from dpsgym.backends.numba.native.jit import Routine, kernel
from dpsgym.backends.numba.native.lanes import pad
from dpsgym.backends.numba.native.pointers import row
from dpsgym.discretise.conditions import CONDITION_SIZE, Conditions
from dpsgym.discretise.grids import Grid
from dpsgym.discretise.readings import Readings
from dpsgym.model import Plant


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
        self._equations = bind(plant, grid)
        self.shape = len(plant.fields), grid.intervals + 1
        self.parts = Readings.of(plant, grid.intervals + 1)
        self._value_count = len(plant.value_symbols)

    def _checked(self, profiles: Array, values: Array) -> tuple[Array, Array]:
        stack = np.shape(profiles)[:-2]
        own = stack if np.ndim(values) > 1 else ()
        return (
            shaped("The profiles", profiles, stack + self.shape),
            shaped("The values", values, (*own, self._value_count)),
        )

    def _run(self, routine: Routine, profiles: Array, values: Array, *shape: int) -> Array:
        stack = profiles.shape[:-2]
        count, out = math.prod(stack), np.zeros(stack + shape)
        _evaluate(
            routine.address,
            self._equations,
            pad(profiles).reshape(count, -1),
            values.reshape(-1, values.shape[-1]),
            out.reshape(count, out.size // count),
        )
        return out

    @functools.cached_property
    def differentiation(self) -> Array:
        return self.grid.differentiation()

    def sources(self, profiles: Array, values: Array) -> Array:
        profiles, values = self._checked(profiles, values)
        eq, orders = self._equations, [profiles]
        for _ in range(eq.orders):
            orders.append(orders[-1] @ self.differentiation.T)
        rows = self._run(eq.sources, np.concatenate(orders, axis=-2), values, eq.fields, eq.stride)
        return rows[..., : eq.nodes]

    def coefficients(self, profiles: Array, values: Array) -> tuple[Array, Array]:
        """The speeds and the diffusivities."""
        eq = self._equations
        rows = self._run(
            eq.coefficients, *self._checked(profiles, values), 2 * eq.fields, eq.stride
        )
        return rows[..., : eq.fields, : eq.nodes], rows[..., eq.fields :, : eq.nodes]

    def boundary(self, profiles: Array, values: Array) -> Conditions:
        shape = len(self.plant.conditions), CONDITION_SIZE
        stored = self._run(self._equations.boundary, *self._checked(profiles, values), *shape)
        return Conditions.unpack(stored)

    def readings(self, profiles: Array, values: Array) -> Array:
        """See `parts`."""
        eq = self._equations
        stored = self._run(eq.measure, *self._checked(profiles, values), eq.readings)
        return stored.take(eq.reading_entries, axis=-1)

    def outputs(self, profiles: Array, values: Array) -> Array:
        return self.parts.outputs(self.readings(profiles, values))

    def has_run_away(self, profiles: Array, values: Array) -> bool:
        excess, everything = self._run(self._equations.excess, *self._checked(profiles, values), 2)
        return bool(excess > 0 or not np.isfinite(everything))

    def typical(self) -> Array:
        """Flat profiles at the middle of each field's range."""
        return np.outer([field.value for field in self.plant.fields], np.ones(self.shape[1]))

    def flat_starts(self) -> list[Array]:
        """`typical`, and the same with the fields at the bottom and at the top of their ranges."""
        is_field = np.array([[not field.is_lumped] for field in self.plant.fields])
        return [self.typical() + side * is_field * self.plant.field_spreads for side in (0, -1, 1)]
