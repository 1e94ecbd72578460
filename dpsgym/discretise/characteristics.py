"""The scheme for transport: a semi-Lagrangian step along each field's characteristics.

Each node looks back along its characteristic to the foot, takes the field and its source there
by cubic interpolation, and integrates along the path by Heun's method:

    predicted = [q + h f](foot)
    corrected = [q + h f/2](foot) + h f(predicted)/2

A path that came in through the inlet during the step starts there, when it entered.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from dpsgym._support.arrays import Array, Indices, Vector
from dpsgym.discretise.flows import has_inlet_inputs
from dpsgym.discretise.grids import Grid, lagrange
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.discretise.scheme import Discretisation, Scheme
from dpsgym.discretise.stiffness import explicit_step
from dpsgym.model import Plant
from dpsgym.model.transport import is_plain_transport

if TYPE_CHECKING:
    import jax

Number = TypeVar("Number", float, "jax.Array")
SNAP = 1e-9  # a foot this near a node is on it


def cubic(fraction: Number) -> tuple[Number, Number, Number, Number]:
    """Weights of the nodes at -1, 0, 1 and 2 for the value at `fraction`."""
    before = fraction + 1
    after = fraction - 1
    beyond = fraction - 2
    return (
        -fraction * after * beyond * (1 / 6),
        before * after * beyond * 0.5,
        -before * fraction * beyond * 0.5,
        before * fraction * after * (1 / 6),
    )


@dataclass(frozen=True, eq=False)
class Paths:
    spacing: float
    curved: bool  # whether any speed varies along the plant
    inlets: Indices  # each field's inlet node, or -1 if it stands still
    extrapolation: Vector  # from the nodes nearest an end to a ghost node past it


def _paths(discretisation: Discretisation) -> Paths:
    plant = discretisation.plant
    grid = discretisation.grid
    inlets = {1: 0, -1: grid.intervals, 0: -1}
    return Paths(
        spacing=grid.length / grid.intervals,
        curved=any(term.speed.free_symbols - {*plant.value_symbols} for term in plant.terms),
        inlets=np.array([inlets[term.direction] for term in plant.terms]),
        extrapolation=lagrange(np.arange(min(4.0, grid.intervals + 1)), np.array([-1.0]))[0],
    )


def _takes(plant: Plant) -> bool:
    return plant.is_local and is_plain_transport(plant.fields, plant.rates)


def _grid(plant: Plant, intervals: int, refine: int) -> Grid:
    return Grid(plant.length, refine * intervals)


def _step(plant: Plant, grid: Grid, sample_time: float, parameter_sets: Sequence[Array]) -> float:
    return explicit_step(Pointwise(plant, grid), sample_time, parameter_sets, 0.05)


def _coarsen(fine: Discretisation, intervals: int) -> Discretisation:
    grid = fine.grid
    substeps = fine.substeps
    if has_inlet_inputs(fine.plant):
        intervals *= 5  # each move at an inlet is a jump, and those converge slowly
    if grid.intervals <= intervals:
        return fine
    # The same Courant number where that can be had, since a whole one carries jumps exactly.
    fewer = substeps * intervals // grid.intervals // 2 * 2
    if not fewer and 2 * grid.intervals <= 1.3 * intervals * substeps:
        fewer = 2
    grid = Grid(grid.length, round(grid.intervals * fewer / substeps) if fewer else intervals)
    return replace(fine, grid=grid, substeps=max(fewer, 2))


CHARACTERISTICS = Scheme(
    "characteristics", (120, 240, 480, 960), _takes, _grid, _step, _paths, _coarsen
)
