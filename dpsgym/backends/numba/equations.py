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

_SIGNATURE = numba.void(POINTER, POINTER, POINTER, POINTER, numba.int64, numba.int64)


class Equations(Block):
    """The routines write the groups of `pointwise_groups`. `measure` writes the outputs, the
    costs and then the profiles, and puts the measurements into their rows of the state."""

    sources: Routine
    coefficients: Routine
    boundary: Routine
    measure: Routine
    excess: Routine
    tables: Matrix
    fields: int
    inputs: int
    outputs: int
    costs: int
    nodes: int
    stride: int
    orders: int
    constraints: int  # whose rows come last in the readings
    readings: int  # numbers that `measure` writes
    reading_entries: Indices  # those of them that are not padding
    condition_fields: Indices
    condition_sides: Indices
    source_cost: int  # operations at one node
    feeds_back: bool  # whether a boundary value depends on the state


@inner
def evaluate(
    routine: Routine | int, equations: Equations, state: Pointer, values: Pointer, out: Pointer
) -> None:
    call(routine, (state, values, at(equations.tables, 0), out, equations.stride, equations.nodes))


class _Generated(Routine):
    def __init__(self, source: str, name: str) -> None:
        super().__init__(getattr(generated_module(source), name), _SIGNATURE)
        self.source = source

    def __reduce__(self) -> tuple[object, ...]:
        return _routine, (self.source, self.function.__name__)


@functools.cache
def _routine(source: str, name: str) -> _Generated:
    return _Generated(source, name)


def routine_of(writer: Writer) -> Routine:
    """Plants whose code is the same share the compiled routine."""
    return _routine(writer.source(), writer.name)


@functools.lru_cache(maxsize=128)
def _generate(plant: Plant) -> tuple[list[Routine], int]:
    lowered = lower_plant(plant)
    names = ("sources", "coefficients", "boundary", "measure", "excess")
    writers = [Writer(lowered, name, quick=not plant.is_local) for name in names]
    sources, coefficients, boundary, measure, excess = writers
    source_cost = sources.rows(lowered.groups["sources"])
    coefficients.rows(lowered.groups["coefficients"])
    boundary.numbers(lowered.groups["boundary"])
    measure.numbers(numbers := [*lowered.groups["outputs"], *lowered.groups["costs"]])
    measure.rows(lowered.groups["profiles"], f"out, {len(numbers)}")
    measure.rows(lowered.groups["measurements"], f"state, {plant.state_count} * stride")
    excess.numbers(lowered.groups["excess"])
    return [*map(routine_of, writers)], source_cost


@functools.lru_cache(maxsize=256)
def bind(plant: Plant, grid: Grid) -> Equations:
    lowered = lower_plant(plant)
    nodes = grid.intervals + 1
    stride = padded(nodes)
    rows = len(lowered.groups["profiles"])
    numbers = len(plant.outputs) + len(plant.costs)
    profile_entries = stride * np.arange(rows)[:, None] + np.arange(nodes)
    sources, coefficients, boundary, measure, excess = _generate(plant)[0]
    return Equations(
        sources,
        coefficients,
        boundary,
        measure,
        excess,
        tables=pad(tables_of(lowered, grid)),
        fields=len(plant.fields),
        inputs=len(plant.inputs),
        outputs=len(plant.outputs),
        costs=len(plant.costs),
        nodes=nodes,
        stride=stride,
        orders=source_orders(plant),
        constraints=len(plant.constraints),
        readings=numbers + rows * stride,
        reading_entries=np.append(np.arange(numbers), numbers + profile_entries),
        condition_fields=np.array([condition.field for condition in plant.conditions]),
        condition_sides=np.array([condition.side for condition in plant.conditions]),
        source_cost=_generate(plant)[1],
        feeds_back=any(condition.value.has(point) for condition in plant.conditions),
    )
