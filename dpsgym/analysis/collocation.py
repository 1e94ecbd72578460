"""A plant as ordinary differential equations on a grid, for analysis."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from dpsgym._support.arrays import Array, Integers
from dpsgym.discretise.grids import CellGrid, ChebyshevGrid, Grid, RingGrid
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.model import Plant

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


class Lines(Pointwise):
    """A plant's routines on a grid, with its state and inputs as one vector of unknowns.

    `entries` are where the state's unknowns stand in the flat profiles, and `set_by_conditions`
    those unknowns whose residual is a boundary condition. `parameters` follow the inputs.
    """

    set_by_conditions: Integers = np.empty(0, int)

    def __init__(
        self, plant: Plant, grid: Grid, entries: Integers, parameters: Sequence[str]
    ) -> None:
        super().__init__(plant, grid)
        self.entries = entries
        self.scales = plant.field_spreads[entries // self.shape[1], 0]
        self.nominal = plant.values()
        self.free = [*range(len(plant.inputs)), *map(plant.value_index, parameters)]
        quantities = [(plant.inputs + plant.parameters)[k] for k in self.free]
        sizes = [entry.spread or abs(entry.value) or 1.0 for entry in quantities]
        self.unknown_scales = np.concatenate([self.scales, sizes])

    def join(self, profiles: Array, values: Array) -> Array:
        return np.concatenate([profiles.ravel()[self.entries], values[self.free]])

    def split(self, unknowns: Array) -> tuple[Array, Array]:
        """The profiles and `Plant.values`."""
        stack = unknowns.shape[:-1]
        size = len(self.scales)
        values = np.empty(stack + self.nominal.shape)
        values[:] = self.nominal
        values[..., self.free] = unknowns[..., size:]
        return self._profiles(unknowns[..., :size], values), values

    def _profiles(self, state: Array, values: Array) -> Array:
        return state.reshape(state.shape[:-1] + self.shape)

    def residual(self, profiles: Array, values: Array) -> Array:
        """The time derivative of the state's unknowns."""
        raise NotImplementedError

    def errors(self, profiles: Array, values: Array, setpoints: Array) -> Array:
        """A vector whose squared length is the squared tracking error."""
        return self.parts.errors(self.readings(profiles, values), setpoints)


class Collocation(Lines):
    """On Chebyshev nodes, all of which are unknowns."""

    def __init__(
        self, plant: Plant, intervals: int = INTERVALS, parameters: Sequence[str] = ()
    ) -> None:
        entries = np.arange(len(plant.fields) * (intervals + 1))
        super().__init__(plant, ChebyshevGrid(plant.length, intervals), entries, parameters)
        self._condition_fields = np.array([c.field for c in plant.conditions], int)
        self.set_by_conditions = np.array(
            [c.field * (intervals + 1) + c.side * intervals for c in plant.conditions], int
        )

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


class _Interior(Lines):
    """All nodes but `margin` at each end and the lumped states are unknowns. The rest follows."""

    def __init__(self, plant: Plant, grid: Grid, parameters: Sequence[str], margin: int) -> None:
        nodes = grid.intervals + 1
        inside = np.arange(nodes).clip(margin, nodes - 1 - margin)
        # The entry that stands in for each node. A measurement has none of its own.
        nearest = np.array(
            [
                k * nodes + (0 if field.is_lumped else 1) * inside
                for k, field in enumerate(plant.fields[: plant.state_count])
            ]
        )
        entries, places = np.unique(nearest, return_inverse=True)
        self._places = np.pad(places.reshape(nearest.shape), [(0, len(plant.measurements)), (0, 0)])
        super().__init__(plant, grid, entries, parameters)


class Cells(_Interior):
    """On finite volumes."""

    def __init__(self, plant: Plant, grid: CellGrid, parameters: Sequence[str] = ()) -> None:
        from dpsgym.backends.numba.volumes.lines import completed  # late, since few plants need it

        self._completed = functools.partial(completed, plant, grid)
        super().__init__(plant, grid, parameters, margin=1)

    def _profiles(self, state: Array, values: Array) -> Array:
        return self._completed(state[..., self._places], values)[0]

    def residual(self, profiles: Array, values: Array) -> Array:
        rates = self._completed(profiles, values)[1]
        return rates.reshape(*profiles.shape[:-2], -1)[..., self.entries]


class Ring(_Interior):
    """On the nodes of a periodic plant."""

    def __init__(self, plant: Plant, grid: RingGrid, parameters: Sequence[str] = ()) -> None:
        super().__init__(plant, grid, parameters, margin=0)

    def _profiles(self, state: Array, values: Array) -> Array:
        profiles = state[..., self._places]
        profiles[..., self.plant.state_count :, :] = self.measurements(profiles, values)
        return profiles

    def residual(self, profiles: Array, values: Array) -> Array:
        return self.sources(profiles, values).reshape(*profiles.shape[:-2], -1)[..., self.entries]


def smooth_grid(plant: Plant, intervals: int) -> Grid:
    return (RingGrid.of if plant.periodic else ChebyshevGrid)(plant.length, intervals)


def lines_on(plant: Plant, grid: Grid, parameters: Sequence[str] = ()) -> Lines:
    if isinstance(grid, CellGrid):
        return Cells(plant, grid, parameters)
    if isinstance(grid, RingGrid):
        return Ring(plant, grid, parameters)
    return Collocation(plant, grid.intervals, parameters)
