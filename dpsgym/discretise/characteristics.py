"""The scheme for transport: a semi-Lagrangian step along each field's characteristics.

It solves  q_t + v q_x = f,  which is  dq/dt = f  along a characteristic  dx/dt = v.  In a step of
length h, each node looks back along its characteristic to the foot, takes the field and its source
there by cubic interpolation, and integrates along the path by Heun's method:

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
STEP_FRACTION = 0.05  # of the sources' time constant; small, since Heun's method is of second order


def cubic(fraction: Number) -> tuple[Number, Number, Number, Number]:
    """Return the Lagrange weights of the nodes at -1, 0, 1 and 2 for the value at `fraction`."""
    # These are the signed distances from three of the nodes.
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
    """The constants of the scheme of characteristics.

    Attributes:
        spacing: the distance between two nodes.
        curved: whether any speed depends on more than the inputs and parameters, and so may vary
            along the plant.
        inlets: each field's inlet node, or -1 if the field stands still.
        extrapolation: the weights of the nodes nearest an end for a ghost node past that end.
    """

    spacing: float
    curved: bool
    inlets: Indices
    extrapolation: Vector


def _paths(discretisation: Discretisation) -> Paths:
    plant = discretisation.plant
    grid = discretisation.grid
    inlet_by_direction = {1: 0, -1: grid.intervals, 0: -1}
    end_nodes = np.arange(min(4.0, grid.intervals + 1))
    ghost_node = np.array([-1.0])
    return Paths(
        spacing=grid.length / grid.intervals,
        curved=any(term.speed.free_symbols - set(plant.value_symbols) for term in plant.terms),
        inlets=np.array([inlet_by_direction[term.direction] for term in plant.terms]),
        extrapolation=lagrange(end_nodes, ghost_node)[0],
    )


def _takes(plant: Plant) -> bool:
    return plant.is_local and is_plain_transport(plant.fields, plant.rates)


def _grid(plant: Plant, intervals: int, refine: int) -> Grid:
    return Grid(plant.length, refine * intervals)


def _longest_step(
    plant: Plant, grid: Grid, sample_time: float, parameter_sets: Sequence[Array]
) -> float:
    return explicit_step(Pointwise(plant, grid), sample_time, parameter_sets, STEP_FRACTION)


def _coarsen(fine: Discretisation, intervals: int) -> Discretisation:
    """Return a form with about so many intervals, and with the same Courant number if possible.

    A whole Courant number carries jumps exactly, so the intervals and the substeps are cut in the
    same ratio. The substeps stay even.
    """
    if has_inlet_inputs(fine.plant):
        intervals *= 5  # each move at an inlet is a jump, and those converge slowly
    fine_intervals = fine.grid.intervals
    if fine_intervals <= intervals:
        return fine
    substeps = fine.substeps * intervals // fine_intervals // 2 * 2
    # Two substeps are the least. They keep the ratio if that takes at most 30 % more intervals.
    if substeps == 0 and 2 * fine_intervals <= 1.3 * intervals * fine.substeps:
        substeps = 2
    if substeps:
        intervals = round(fine_intervals * substeps / fine.substeps)
    return replace(fine, grid=Grid(fine.grid.length, intervals), substeps=max(substeps, 2))


CHARACTERISTICS = Scheme(
    name="characteristics",
    trial_intervals=(120, 240, 480, 960),
    takes=_takes,
    grid=_grid,
    longest_step=_longest_step,
    constants=_paths,
    coarsen=_coarsen,
)
