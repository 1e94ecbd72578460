"""A plant's generated routines, compiled and bound to a grid."""

import functools
from typing import Any

import numba
import numpy as np
import sympy

from dpsgym.arrays import Array
from dpsgym.model import Plant, x
from dpsgym.model.symbols import norm, point
from dpsgym.solvers import codegen
from dpsgym.solvers.grids import Grid
from dpsgym.solvers.native.blocks import Block, Indices, Matrix
from dpsgym.solvers.native.jit import Routine, inner
from dpsgym.solvers.native.lanes import pad, padded
from dpsgym.solvers.native.pointers import POINTER, Pointer, at, call
from dpsgym.solvers.native.stored import generated_module

_SIGNATURE = numba.void(POINTER, POINTER, POINTER, POINTER, numba.int64, numba.int64)
CONDITION_SIZE = 5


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
    readings: int  # numbers that `measure` writes
    norm_starts: Indices  # where each output's weighted profile starts in them, or 0
    condition_fields: Indices
    condition_sides: Indices
    feeds_back: bool  # whether a boundary value depends on the state


@inner
def evaluate(
    routine: Any, equations: Equations, state: Pointer, values: Pointer, out: Pointer
) -> None:
    call(routine, (state, values, at(equations.tables, 0), out, equations.stride, equations.nodes))


class _Generated(Routine):
    def __init__(self, source: str, name: str) -> None:
        super().__init__(getattr(generated_module(source), name), _SIGNATURE)
        self.source = source

    def __reduce__(self) -> tuple[Any, ...]:
        return _routine, (self.source, self.function.__name__)


@functools.cache
def _routine(source: str, name: str) -> _Generated:
    return _Generated(source, name)


def tabulate(expression: Any, grid: Grid) -> Array:
    """A function of x at the nodes. One with steps is averaged over each node's cell.

    An end where it is not finite, as 1/x is not at the centre of a sphere, takes its neighbour's.
    """
    expression, nodes = sympy.sympify(expression), grid.nodes
    if expression.is_number:
        return np.full(len(nodes), float(expression))
    formula = sympy.lambdify(x, expression, "math")

    def value_at(position: float) -> float:
        try:
            return float(formula(float(position)))
        except (ArithmeticError, ValueError, TypeError):
            return np.nan

    function = np.vectorize(value_at, otypes=[float])
    if expression.has(sympy.Piecewise, sympy.Heaviside, sympy.sign):
        edges = np.concatenate([[0], (nodes[1:] + nodes[:-1]) / 2, [grid.length]])
        shares = (np.arange(120) + 0.5) / 120
        row = function(edges[:-1, None] + np.diff(edges)[:, None] * shares).mean(axis=1)
    else:
        row = function(nodes)
    row[[0, -1]] = np.where(np.isfinite(row[[0, -1]]), row[[0, -1]], row[[1, -2]])
    if not np.isfinite(row).all():
        raise ValueError(
            f"{expression} has no finite value at x = {nodes[np.isfinite(row).argmin()]:g}. "
            "A function of x must have one everywhere inside the plant."
        )
    return row


@functools.lru_cache(maxsize=256)
def bind(plant: Plant, grid: Grid) -> Equations:
    program = codegen.generate(plant)
    nodes = grid.intervals + 1
    stride, outputs = padded(nodes), len(plant.outputs)
    is_norm = np.array([isinstance(output, norm) for output in plant.outputs])
    rows = [grid.quadrature(), *grid.interpolation(program.probes)]
    rows += [tabulate(profile, grid) for profile in program.profiles]
    routines: Any = {name: _routine(program.source, name) for name in codegen.ROUTINES}
    return Equations(
        **routines,
        tables=pad(np.array(rows)),
        fields=len(plant.fields),
        inputs=len(plant.inputs),
        outputs=outputs,
        nodes=nodes,
        stride=stride,
        orders=program.orders,
        readings=outputs + program.norms * stride,
        norm_starts=is_norm * (outputs + (np.cumsum(is_norm) - 1) * stride),
        condition_fields=np.array([condition.field for condition in plant.conditions]),
        condition_sides=np.array([condition.side for condition in plant.conditions]),
        feeds_back=any(condition.value.has(point) for condition in plant.conditions),
    )
