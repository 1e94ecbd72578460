"""A plant as ordinary differential equations on a grid, for analysis: the method of lines."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from dpsgym._support.arrays import Array, Integers
from dpsgym.discretise.grids import CellGrid, ChebyshevGrid, Grid, PeriodicGrid
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.model import Plant

INTERVALS = 31  # of a Chebyshev grid, unless more are needed
RELATIVE_STEP = 1e-5  # near the cube root of the rounding error, as suits a central difference


def jacobian(
    function: Callable[[Array], Array], at: Array, scales: Array, *, stacks: bool = False
) -> Array:
    """Return a function's Jacobian by central differences, with the shape (results, arguments).

    Column j is  (f(z + h e_j) - f(z - h e_j)) / 2h,  with  h = RELATIVE_STEP * scales[j].
    `stacks` says that the function takes many points at once, as rows.
    """
    steps = RELATIVE_STEP * scales
    points = at + np.vstack([np.diag(steps), -np.diag(steps)])
    results = function(points) if stacks else np.array([function(point) for point in points])
    ahead, behind = np.split(results, 2)
    return (ahead - behind).T / (2 * steps)


class Lines(Pointwise):
    """A plant's equations on a grid, with its state and inputs as one vector of unknowns.

    The unknowns are the state's `entries`, then the inputs, and then any named `parameters`.

    Attributes:
        entries: where the state's unknowns stand in the flat profiles.
        set_by_conditions: those unknowns whose residual is a boundary condition.
        scales: the half-range of each of the state's unknowns.
        unknown_scales: the same, followed by the scales of the inputs and the parameters.
        nominal: the `Plant.values` from which the other parameters are taken.
    """

    set_by_conditions: Integers = np.empty(0, int)

    def __init__(
        self, plant: Plant, grid: Grid, entries: Integers, parameters: Sequence[str]
    ) -> None:
        super().__init__(plant, grid)
        self.entries = entries
        entry_fields = entries // self.shape[1]
        self.scales = plant.field_spreads[entry_fields, 0]
        self.nominal = plant.values()
        self._unknown_values = [*range(len(plant.inputs)), *map(plant.value_index, parameters)]
        quantities = [(plant.inputs + plant.parameters)[k] for k in self._unknown_values]
        value_scales = [quantity.spread or abs(quantity.value) or 1.0 for quantity in quantities]
        self.unknown_scales = np.concatenate([self.scales, value_scales])

    def join(self, profiles: Array, values: Array) -> Array:
        """Return the unknowns of one set of profiles and `Plant.values`."""
        return np.concatenate([profiles.ravel()[self.entries], values[self._unknown_values]])

    def split(self, unknowns: Array) -> tuple[Array, Array]:
        """Return the profiles and the `Plant.values` of some unknowns, which may be a stack."""
        stack = unknowns.shape[:-1]
        state_size = len(self.scales)
        values = np.empty(stack + self.nominal.shape)
        values[:] = self.nominal
        values[..., self._unknown_values] = unknowns[..., state_size:]
        return self._profiles(unknowns[..., :state_size], values), values

    def residual(self, profiles: Array, values: Array) -> Array:
        """Return the time derivative of the state's unknowns, which is 0 at a steady state."""
        raise NotImplementedError

    def errors(self, profiles: Array, values: Array, setpoints: Array) -> Array:
        """Return a vector whose squared length is the squared tracking error."""
        return self.parts.errors(self.readings(profiles, values), setpoints)

    def _profiles(self, state: Array, values: Array) -> Array:
        """Return the whole profiles, given the state's unknowns."""
        return state.reshape(state.shape[:-1] + self.shape)


class Collocation(Lines):
    """The equations on Chebyshev's nodes, all of which are unknowns."""

    def __init__(
        self, plant: Plant, intervals: int = INTERVALS, parameters: Sequence[str] = ()
    ) -> None:
        node_count = intervals + 1
        entries = np.arange(len(plant.fields) * node_count)
        super().__init__(plant, ChebyshevGrid(plant.length, intervals), entries, parameters)
        self._condition_fields = np.array([condition.field for condition in plant.conditions], int)
        end_nodes = np.array([condition.side * intervals for condition in plant.conditions], int)
        self.set_by_conditions = self._condition_fields * node_count + end_nodes

    def residual(self, profiles: Array, values: Array) -> Array:
        """Return  source + diffusivity q_xx - speed q_x  at every node, as a flat vector.

        A node that a boundary condition sets has the amount by which that is missed instead.
        """
        speeds, diffusivities = self.coefficients(profiles, values)
        gradients = profiles @ self.differentiation.T
        curvatures = gradients @ self.differentiation.T
        transport = diffusivities * curvatures - speeds * gradients
        residual = (self.sources(profiles, values) + transport).reshape(*profiles.shape[:-2], -1)

        both_ends = slice(None, None, self.grid.intervals)
        end_values = profiles[..., self._condition_fields, both_ends]
        end_gradients = gradients[..., self._condition_fields, both_ends]
        of_value, of_gradient, right_hand_sides = self.boundary(profiles, values)
        left_hand_sides = (of_value * end_values + of_gradient * end_gradients).sum(axis=-1)
        residual[..., self.set_by_conditions] = left_hand_sides - right_hand_sides
        return residual


class _InteriorLines(Lines):
    """Equations in which only some entries of the profiles are unknowns, and the rest follow.

    A field has an unknown at every node but `margin` at each end. A lumped state has one unknown,
    and a measurement has none.
    """

    def __init__(self, plant: Plant, grid: Grid, parameters: Sequence[str], margin: int) -> None:
        node_count = grid.intervals + 1
        nearest_interior = np.arange(node_count).clip(margin, node_count - 1 - margin)
        stand_ins = np.empty((plant.state_count, node_count), int)  # the flat entry for each node
        for k, field in enumerate(plant.fields[: plant.state_count]):
            stand_ins[k] = k * node_count
            if not field.is_lumped:
                stand_ins[k] += nearest_interior
        entries, unknown_of_node = np.unique(stand_ins, return_inverse=True)
        # The rows of the measurements point at any unknown, since they are overwritten.
        padding = [(0, len(plant.measurements)), (0, 0)]
        self._unknown_of_node = np.pad(unknown_of_node.reshape(stand_ins.shape), padding)
        super().__init__(plant, grid, entries, parameters)

    def _of_unknowns(self, rates: Array) -> Array:
        """Pick the unknowns' entries from rates with the shape (..., fields, nodes)."""
        return rates.reshape(*rates.shape[:-2], -1)[..., self.entries]


class CellLines(_InteriorLines):
    """The equations on finite volumes, where the ends follow from the boundary conditions."""

    def __init__(self, plant: Plant, grid: CellGrid, parameters: Sequence[str] = ()) -> None:
        from dpsgym.backends.numba.volumes.lines import completed  # late, since few plants need it

        self._completed = functools.partial(completed, plant, grid)
        super().__init__(plant, grid, parameters, margin=1)

    def residual(self, profiles: Array, values: Array) -> Array:
        """Return the time derivative of the cells and the lumped states."""
        _, rates = self._completed(profiles, values)
        return self._of_unknowns(rates)

    def _profiles(self, state: Array, values: Array) -> Array:
        profiles, _ = self._completed(state[..., self._unknown_of_node], values)
        return profiles


class PeriodicLines(_InteriorLines):
    """The equations on the nodes of a periodic domain."""

    def __init__(self, plant: Plant, grid: PeriodicGrid, parameters: Sequence[str] = ()) -> None:
        super().__init__(plant, grid, parameters, margin=0)

    def residual(self, profiles: Array, values: Array) -> Array:
        """Return the sources, which on a periodic domain are the whole time derivative."""
        return self._of_unknowns(self.sources(profiles, values))

    def _profiles(self, state: Array, values: Array) -> Array:
        profiles = state[..., self._unknown_of_node]
        profiles[..., self.plant.state_count :, :] = self.measurements(profiles, values)
        return profiles


def smooth_grid(plant: Plant, intervals: int) -> Grid:
    """Return a grid on which a profile is one series, Fourier's or Chebyshev's."""
    if plant.periodic:
        return PeriodicGrid.of(plant.length, intervals)
    return ChebyshevGrid(plant.length, intervals)


def lines_on(plant: Plant, grid: Grid, parameters: Sequence[str] = ()) -> Lines:
    """Return the plant's equations in the form that suits a grid."""
    if isinstance(grid, CellGrid):
        return CellLines(plant, grid, parameters)
    if isinstance(grid, PeriodicGrid):
        return PeriodicLines(plant, grid, parameters)
    return Collocation(plant, grid.intervals, parameters)
