"""A plant's generated routines, compiled and bound to a grid."""

import functools

import numba
import numpy as np

from dpsgym._support.arrays import Indices, Matrix
from dpsgym.backends.numba.native.blocks import Block
from dpsgym.backends.numba.native.jit import Routine, generated_module, inner
from dpsgym.backends.numba.native.lanes import pad, padded
from dpsgym.backends.numba.native.pointers import POINTER, Pointer, at, call
from dpsgym.backends.numba.writer import Writer
from dpsgym.discretise.grids import Grid
from dpsgym.discretise.lowering import lower_plant, source_orders, tables_of
from dpsgym.model import Plant
from dpsgym.model.symbols import point

# A generated routine takes (state, values, tables, out, stride, nodes); see `writer.py`.
_SIGNATURE = numba.void(POINTER, POINTER, POINTER, POINTER, numba.int64, numba.int64)


class Equations(Block):
    """A plant's generated routines, with the tables and the sizes of one grid.

    Each routine writes the group of `pointwise_groups` that has its name, except for `measure`.
    That writes the *readings*: the outputs, the running costs, and then a row for each profile
    inside a norm and for each constraint. It also puts the measurements into their rows of the
    state.
    """

    sources: Routine
    coefficients: Routine
    boundary: Routine
    measure: Routine
    excess: Routine
    tables: Matrix  # the functions of x alone, with the shape (tables, stride)

    # These are counts.
    fields: int
    inputs: int
    outputs: int
    costs: int
    nodes: int
    stride: int  # the length of a row: the nodes, padded to whole vectors
    orders: int  # the highest derivative that the sources hold
    constraints: int
    readings: int  # the numbers that `measure` writes, padding included

    reading_entries: Indices  # the places among the readings that are not padding
    condition_fields: Indices  # the field of each boundary condition
    condition_sides: Indices  # its end of the domain
    source_cost: int  # the operations that the sources take at one node
    feeds_back: bool  # whether a boundary value depends on the state


@inner
def evaluate(
    routine: Routine | int, equations: Equations, state: Pointer, values: Pointer, out: Pointer
) -> None:
    """Call one of the routines of `equations` on a state, under the plant's `values`."""
    call(routine, (state, values, at(equations.tables, 0), out, equations.stride, equations.nodes))


class _GeneratedRoutine(Routine):
    """A routine that is compiled from generated source, and is pickled as that source."""

    def __init__(self, source: str, name: str) -> None:
        super().__init__(getattr(generated_module(source), name), _SIGNATURE)
        self.source = source

    def __reduce__(self) -> tuple[object, ...]:
        return _routine, (self.source, self.function.__name__)


@functools.cache
def _routine(source: str, name: str) -> _GeneratedRoutine:
    return _GeneratedRoutine(source, name)


def routine_of(writer: Writer) -> Routine:
    """Return the routine that a writer has written. Plants whose code is the same share it."""
    return _routine(writer.source(), writer.name)


@functools.lru_cache(maxsize=128)
def _generate(plant: Plant) -> tuple[dict[str, Routine], int]:
    """Return a plant's routines by name, and the operations that its sources take at one node."""
    lowered = lower_plant(plant)
    groups = lowered.groups

    sources = Writer(lowered, "sources")
    source_cost = sources.rows(groups["sources"])

    coefficients = Writer(lowered, "coefficients")
    coefficients.rows(groups["coefficients"])

    boundary = Writer(lowered, "boundary")
    boundary.numbers(groups["boundary"])

    measure = Writer(lowered, "measure")
    numbers = [*groups["outputs"], *groups["costs"]]
    measure.numbers(numbers)
    measure.rows(groups["profiles"], f"out, {len(numbers)}")
    measure.rows(groups["measurements"], f"state, {plant.state_count} * stride")

    excess = Writer(lowered, "excess")
    excess.numbers(groups["excess"])

    writers = (sources, coefficients, boundary, measure, excess)
    return {writer.name: routine_of(writer) for writer in writers}, source_cost


@functools.lru_cache(maxsize=256)
def bind(plant: Plant, grid: Grid) -> Equations:
    """Return a plant's equations on a grid. All grids share the compiled routines."""
    lowered = lower_plant(plant)
    routines, source_cost = _generate(plant)
    nodes = grid.intervals + 1
    stride = padded(nodes)
    number_count = len(plant.outputs) + len(plant.costs)
    profile_count = len(lowered.groups["profiles"])
    profile_entries = number_count + stride * np.arange(profile_count)[:, None] + np.arange(nodes)
    return Equations(
        sources=routines["sources"],
        coefficients=routines["coefficients"],
        boundary=routines["boundary"],
        measure=routines["measure"],
        excess=routines["excess"],
        tables=pad(tables_of(lowered, grid)),
        fields=len(plant.fields),
        inputs=len(plant.inputs),
        outputs=len(plant.outputs),
        costs=len(plant.costs),
        nodes=nodes,
        stride=stride,
        orders=source_orders(plant),
        constraints=len(plant.constraints),
        readings=number_count + profile_count * stride,
        reading_entries=np.append(np.arange(number_count), profile_entries),
        condition_fields=np.array([condition.field for condition in plant.conditions]),
        condition_sides=np.array([condition.side for condition in plant.conditions]),
        source_cost=source_cost,
        feeds_back=any(condition.value.has(point) for condition in plant.conditions),
    )
