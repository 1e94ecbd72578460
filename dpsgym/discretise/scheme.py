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


def _no_names(plant: Plant) -> set[str]:
    return set()


def _no_least(plant: Plant) -> int:
    return 0


@dataclass(frozen=True)
class Scheme(Generic[Constants]):
    """A method of solving plants, as far as it does not depend on a back end.

    Attributes:
        name: as `Resolution(method=...)` takes it.
        ladder: the intervals that the search for a resolution tries.
        takes: whether it can solve a plant.
        grid: from the plant, its intervals, and a factor to refine them by.
        longest_step: from the plant, its grid, the sample time, and the sets of `Plant.values`
            that it must be stable for.
        constants: a frozen dataclass of the plain arrays and numbers that its formulas need.
        coarsen: a cheaper form of about so many intervals, as a controller's model.
        lower: the expressions that it evaluates.
        operator_names: the inputs and parameters whose change makes it rebuild its matrices.
        fewest: the least intervals that are worth trying.
        adapts: whether it fits its faces to breaks, and its steps and stencils to the state.
    """

    name: str
    ladder: tuple[int, ...]
    takes: Callable[[Plant], bool]
    grid: Callable[[Plant, int, int], Grid]
    longest_step: Callable[[Plant, Grid, float, Sequence[Array]], float]
    constants: "Callable[[Discretisation], Constants]"
    coarsen: "Callable[[Discretisation, int], Discretisation]"
    lower: Callable[[Plant], Lowered] = lower_plant
    operator_names: Callable[[Plant], set[str]] = _no_names
    fewest: Callable[[Plant], int] = _no_least
    adapts: bool = False

    def ladder_for(self, plant: Plant) -> tuple[int, ...]:
        return tuple(n for n in self.ladder if n >= self.fewest(plant)) or self.ladder[-1:]


@dataclass(frozen=True)
class Discretisation(Generic[Constants]):
    """A plant on a grid, with a sample cut into equal substeps. It holds no padding or pointer.

    Attributes:
        varying: the parameters that may change at every sample.
        is_smooth: whether it should avoid switches, so that a controller can take derivatives.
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
        return self.sample_time / self.substeps

    @property
    def equations(self) -> Lowered:
        return self.scheme.lower(self.plant)

    @property
    def tables(self) -> Array:
        return tables_of(self.equations, self.grid)

    @cached_property
    def constants(self) -> Constants:
        return self.scheme.constants(self)


def time_weights(sample_time: float, substeps: int) -> Array:
    """They integrate over a sample, from its start and each substep's end."""
    if substeps % 2:
        weights = [1 / 2, *[1.0] * (substeps - 1), 1 / 2]
    else:  # Simpson's rule
        weights = [1 / 3, *[4 / 3, 2 / 3] * (substeps // 2 - 1), 4 / 3, 1 / 3]
    return np.array(weights) * sample_time / substeps
