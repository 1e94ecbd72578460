"""What a numerical scheme is, and the record that it makes of a plant for any back end."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.discretise.grids import Grid
from dpsgym.discretise.lowering import Lowered, lower_plant, tables_of
from dpsgym.model import Plant

Constants = TypeVar("Constants")


def _no_operator_names(plant: Plant) -> set[str]:
    return set()


def _no_fewest_intervals(plant: Plant) -> int:
    return 0


@dataclass(frozen=True)
class Scheme(Generic[Constants]):
    """A method of solving plants, as far as it does not depend on a back end.

    Attributes:
        name: the name that `Resolution(method=...)` takes.
        trial_intervals: the numbers that the search for a resolution tries, in rising order.
        takes: `takes(plant)` says whether the scheme can solve a plant.
        grid: `grid(plant, intervals, refine)` makes the grid, `refine` times as fine as
            `intervals`.
        longest_step: `longest_step(plant, grid, sample_time, parameter_sets)` gives the longest
            time step. It must be stable for each of those vectors of `Plant.values`.
        constants: `constants(discretisation)` gives a frozen dataclass of the plain arrays and
            numbers that the scheme's formulas need.
        coarsen: `coarsen(discretisation, intervals)` gives a cheaper form of about so many
            intervals, as a controller's model.
        lower: `lower(plant)` gives the expressions that the scheme evaluates.
        operator_names: `operator_names(plant)` gives the inputs and parameters whose change makes
            the scheme rebuild its matrices.
        fewest: `fewest(plant)` gives the least number of intervals that is worth trying.
        adapts: whether the scheme fits its faces to breaks, and its steps and stencils to the
            state.
    """

    name: str
    trial_intervals: tuple[int, ...]
    takes: Callable[[Plant], bool]
    grid: Callable[[Plant, int, int], Grid]
    longest_step: Callable[[Plant, Grid, float, Sequence[Array]], float]
    constants: "Callable[[Discretisation], Constants]"
    coarsen: "Callable[[Discretisation, int], Discretisation]"
    lower: Callable[[Plant], Lowered] = lower_plant
    operator_names: Callable[[Plant], set[str]] = _no_operator_names
    fewest: Callable[[Plant], int] = _no_fewest_intervals
    adapts: bool = False

    def candidate_intervals(self, plant: Plant) -> tuple[int, ...]:
        """Return the entries of `trial_intervals` that suit a plant, or else the last."""
        fewest = self.fewest(plant)
        candidates = tuple(intervals for intervals in self.trial_intervals if intervals >= fewest)
        return candidates or self.trial_intervals[-1:]


@dataclass(frozen=True)
class Discretisation(Generic[Constants]):
    """A plant on a grid, with a sample cut into equal substeps. It holds no padding or pointer.

    Attributes:
        varying: the parameters that may change at every sample.
        is_smooth: whether the scheme should avoid switches, so that a controller can take
            derivatives.
    """

    scheme: Scheme[Constants]
    plant: Plant
    grid: Grid
    sample_time: float
    substeps: int
    varying: tuple[str, ...] = ()
    is_smooth: bool = False

    @property
    def step(self) -> float:
        """The length of a substep."""
        return self.sample_time / self.substeps

    @property
    def equations(self) -> Lowered:
        """The plant's expressions, as the scheme lowers them."""
        return self.scheme.lower(self.plant)

    @property
    def tables(self) -> Array:
        """The tables that `equations` read, with the shape (tables, nodes)."""
        return tables_of(self.equations, self.grid)

    @cached_property
    def constants(self) -> Constants:
        """The scheme's own arrays and numbers for this plant, grid and step."""
        return self.scheme.constants(self)


def time_weights(sample_time: float, substeps: int) -> Array:
    """Return the weights that integrate over a sample, from its start and each substep's end.

    An even number of substeps of length h gets Simpson's rule,  h (1, 4, 2, 4, ..., 4, 1) / 3.  An
    odd number gets the trapezoidal rule,  h (1/2, 1, ..., 1, 1/2).
    """
    weights = np.ones(substeps + 1)
    if substeps % 2:
        weights[[0, -1]] = 1 / 2
    else:
        weights[1::2] = 4 / 3
        weights[2::2] = 2 / 3
        weights[[0, -1]] = 1 / 3
    return weights * sample_time / substeps
