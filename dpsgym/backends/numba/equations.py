"""A plant's generated routines, compiled and bound to a grid."""

import functools
from collections.abc import Callable

import numba
import numpy as np
import sympy

from dpsgym._support.arrays import Array
from dpsgym.backends.numba import codegen
from dpsgym.backends.numba.native.blocks import Block, Indices, Matrix
from dpsgym.backends.numba.native.jit import Routine, generated_module, inner
from dpsgym.backends.numba.native.lanes import pad, padded
from dpsgym.backends.numba.native.pointers import POINTER, Pointer, at, call
from dpsgym.backends.numba.writer import Source
from dpsgym.discretise.grids import Grid
from dpsgym.discretise.tabulation import tabulate
from dpsgym.model import Plant
from dpsgym.model.symbols import point

_SIGNATURE = numba.void(POINTER, POINTER, POINTER, POINTER, numba.int64, numba.int64)


class Equations(Block):
    """See `codegen` for what each routine writes."""

    sources: Routine
    coefficients: Routine
    boundary: Routine
    measure: Routine
    excess: Routine
    tables: Matrix
    fields: int
    inputs: int
    outputs: int
    nodes: int
    stride: int
    orders: int
    constraints: int  # whose rows come last in the readings
    readings: int  # numbers that `measure` writes
    reading_entries: Indices  # those of them that are not padding
    condition_fields: Indices
    condition_sides: Indices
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


def routines_of(source: Source) -> dict[str, Routine]:
    return {name: _routine(text, name) for name, text in source.routines.items()}


def tables_of(
    source: Source, grid: Grid, tabulated: Callable[[sympy.Expr, Grid], Array] = tabulate
) -> Array:
    rows = [grid.quadrature()]
    rows += [
        (grid.slopes if is_slope else grid.interpolation)(at)[0] for at, is_slope in source.probes
    ]
    return pad(np.array(rows + [tabulated(profile, grid) for profile in source.profiles]))


@functools.lru_cache(maxsize=256)
def bind(plant: Plant, grid: Grid) -> Equations:
    program = codegen.generate(plant)
    nodes = grid.intervals + 1
    stride, outputs = padded(nodes), len(plant.outputs)
    profile_entries = stride * np.arange(program.profile_readings)[:, None] + np.arange(nodes)
    routines = routines_of(program.source)
    return Equations(
        sources=routines["sources"],
        coefficients=routines["coefficients"],
        boundary=routines["boundary"],
        measure=routines["measure"],
        excess=routines["excess"],
        tables=tables_of(program.source, grid),
        fields=len(plant.fields),
        inputs=len(plant.inputs),
        outputs=outputs,
        nodes=nodes,
        stride=stride,
        orders=program.orders,
        constraints=len(plant.constraints),
        readings=outputs + program.profile_readings * stride,
        reading_entries=np.append(np.arange(outputs), outputs + profile_entries),
        condition_fields=np.array([condition.field for condition in plant.conditions]),
        condition_sides=np.array([condition.side for condition in plant.conditions]),
        feeds_back=any(condition.value.has(point) for condition in plant.conditions),
    )
