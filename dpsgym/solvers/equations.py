"""A plant's generated routines, compiled and bound to a grid."""

import functools
import sys
import types
from typing import Any

import numba
import numpy as np
import sympy

from dpsgym.arrays import Array
from dpsgym.files import write_text
from dpsgym.model import Plant, x
from dpsgym.model.symbols import norm, point
from dpsgym.solvers import codegen
from dpsgym.solvers.grids import Grid
from dpsgym.solvers.native.blocks import Block, Indices, Matrix
from dpsgym.solvers.native.jit import Routine, cache_folder, digest, inner, kernel, native_hash
from dpsgym.solvers.native.lanes import padded
from dpsgym.solvers.native.pointers import POINTER, Pointer, at, call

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


@kernel
def _evaluate(address: int, equations: Equations, state: Array, values: Array, out: Array) -> None:
    evaluate(address, equations, at(state, 0), at(values, 0), at(out, 0))


class _Generated(Routine):
    def __init__(self, source: str, name: str) -> None:
        super().__init__(getattr(_module(source), name), _SIGNATURE)
        self.source = source

    def __reduce__(self) -> tuple[Any, ...]:
        return _routine, (self.source, self.function.__name__)


@functools.cache
def _routine(source: str, name: str) -> _Generated:
    return _Generated(source, name)


@functools.cache
def _module(source: str) -> types.ModuleType:
    """The source as a module. It is written to the cache too, since numba caches beside a file."""
    name = f"dpsgym_kernels_{digest(source, native_hash())}"
    folder, filename = cache_folder(), f"<{name}>"
    if folder is not None:
        file = folder / f"{name}.py"
        filename = str(file)
        if not file.exists():
            write_text(file, source)
    module = sys.modules[name] = types.ModuleType(name)
    exec(compile(source, filename, "exec"), vars(module))
    return module


def tabulate(expression: Any, grid: Grid) -> Array:
    """A function of x at the nodes. One with steps is averaged over each node's cell."""
    expression, nodes = sympy.sympify(expression), grid.nodes
    if expression.is_number:
        return np.full(len(nodes), float(expression))
    function = np.vectorize(sympy.lambdify(x, expression, "math"), otypes=[float])
    if not expression.has(sympy.Piecewise, sympy.Heaviside, sympy.sign):
        return function(nodes)
    edges = np.concatenate([[0], (nodes[1:] + nodes[:-1]) / 2, [grid.length]])
    shares = (np.arange(120) + 0.5) / 120
    return function(edges[:-1, None] + np.diff(edges)[:, None] * shares).mean(axis=1)


def pad(rows: Array) -> Array:
    """Rows filled up with zeros to whole vectors."""
    result = np.zeros((*rows.shape[:-1], padded(rows.shape[-1])))
    result[..., : rows.shape[-1]] = rows
    return result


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


class Pointwise:
    """The routines for Python callers, on unpadded profiles of shape (fields, nodes)."""

    def __init__(self, plant: Plant, grid: Grid) -> None:
        self.plant, self.grid = plant, grid
        self.equations = bind(plant, grid)

    def _run(self, routine: Routine, profiles: Array, values: Array, *shape: int) -> Array:
        out = np.zeros(shape)
        _evaluate(
            routine.compiled.address, self.equations, pad(profiles).ravel(), values, out.ravel()
        )
        return out

    @functools.cached_property
    def differentiation(self) -> Array:
        return self.grid.differentiation()

    def with_derivatives(self, profiles: Array) -> Array:
        """The profiles, and below them as many of their derivatives as the sources need."""
        rows = [profiles]
        for _ in range(self.equations.orders):
            rows.append(rows[-1] @ self.differentiation.T)
        return np.concatenate(rows)

    def sources(self, profiles: Array, values: Array) -> Array:
        eq = self.equations
        rows = self._run(eq.sources, self.with_derivatives(profiles), values, eq.fields, eq.stride)
        return rows[:, : eq.nodes]

    def coefficients(self, profiles: Array, values: Array) -> Array:
        """The speeds and the diffusivities, as two sets of profiles."""
        eq = self.equations
        return self._run(eq.coefficients, profiles, values, 2, eq.fields, eq.stride)[
            ..., : eq.nodes
        ]

    def boundary(self, profiles: Array, values: Array) -> Array:
        eq = self.equations
        return self._run(eq.boundary, profiles, values, len(eq.condition_fields), CONDITION_SIZE)

    def readings(self, profiles: Array, values: Array) -> Array:
        return self._run(self.equations.measure, profiles, values, self.equations.readings)

    def outputs(self, profiles: Array, values: Array) -> Array:
        return self.readings(profiles, values)[: self.equations.outputs]

    def has_run_away(self, profiles: Array, values: Array) -> bool:
        excess, everything = self._run(self.equations.excess, profiles, values, 2)
        return bool(excess > 0 or not np.isfinite(everything))

    def typical(self) -> Array:
        """Flat profiles at the middle of each field's range."""
        return np.outer([field.value for field in self.plant.fields], np.ones(self.equations.nodes))
