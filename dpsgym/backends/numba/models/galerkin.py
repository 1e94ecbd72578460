"""Galerkin projection of a plant on a basis, compiled.

With coefficients a, and g the right sides of the boundary conditions, the profiles are

    q = Φ a + (I - Φ Φᵀ) ℓ g,

where the liftings ℓ meet the conditions. So q meets them too, a boundary input needs no time
derivative, and da/dt = Φᵀ (the plant's rates at q). A field of pure transport has no lifting.
What it misses of its inlet value enters as a flux, which keeps reflections stable.
"""

import numpy as np

from dpsgym._support.arrays import Array, Matrix, Vector, shaped
from dpsgym.backends.numba.equations import Equations, bind, evaluate
from dpsgym.backends.numba.native.algebra import combine, copy, dot, multiply_add
from dpsgym.backends.numba.native.blocks import Block
from dpsgym.backends.numba.native.jit import inner, kernel
from dpsgym.backends.numba.native.lanes import WIDTH, load, pad, padded, store
from dpsgym.backends.numba.native.pointers import Pointer, at, row
from dpsgym.backends.numba.simulator import DiscreteModel
from dpsgym.backends.numba.stepper import make_stepper, scheme_routine
from dpsgym.discretise.conditions import CONDITION_SIZE, OF_VALUE, RIGHT_HAND_SIDE
from dpsgym.discretise.grids import Grid
from dpsgym.model import Plant
from dpsgym.model.boundary import LEFT, RIGHT

_FIELD_ROWS = 7  # profiles, slopes, curvatures; sources; speeds, diffusivities; conditions


class Galerkin(Block):
    equations: Equations
    substeps: int
    step: float
    width: int  # of a padded vector of coefficients and right sides
    shapes: Matrix  # each mode, then each lifting, with its slopes and curvatures
    tests: Matrix
    sizes: Vector  # of each condition's nominal weights, or 0 if it enters as a flux
    end_weight: float  # of the quadrature
    zeros: Vector


@inner
def _expand(scheme: Galerkin, state: Pointer, values: Pointer, work: Pointer, orders: int) -> None:
    """Put the profiles, and `orders` - 1 of their derivatives, at the start of the workspace."""
    eq = scheme.equations
    count = len(scheme.tests)
    size = eq.fields * eq.stride
    conditions = at(work, (_FIELD_ROWS - 1) * size)
    factors = at(work, _FIELD_ROWS * size)
    copy(state, count, factors)
    evaluate(eq.boundary, eq, work, values, conditions)
    for k in range(len(scheme.sizes)):
        weights = at(conditions, CONDITION_SIZE * k)
        present = 0.0
        for n in range(RIGHT_HAND_SIDE):
            present += abs(weights[n])
        boundary = weights[RIGHT_HAND_SIDE] * scheme.sizes[k] / present
        factors[count + k] = boundary if scheme.sizes[k] else 0.0
    for order in range(orders):
        shapes = at(scheme.shapes, order * len(scheme.shapes) // 3 * size)
        out = at(work, order * size)
        multiply_add(shapes, factors, len(scheme.shapes) // 3, size, at(scheme.zeros, 0), out)


@inner
def _rates(scheme: Galerkin, state: Pointer, values: Pointer, work: Pointer, out: Pointer) -> None:
    eq = scheme.equations
    size = eq.fields * eq.stride
    rates = at(work, 3 * size)
    speeds = at(work, 4 * size)
    _expand(scheme, state, values, work, 3)
    evaluate(eq.sources, eq, work, values, rates)
    evaluate(eq.coefficients, eq, work, values, speeds)
    for n in range(0, size, WIDTH):
        slope = load(work, size + n)
        curvature = load(work, 2 * size + n)
        moving = load(speeds, size + n) * curvature - load(speeds, n) * slope
        store(rates, n, load(rates, n) + moving)
    conditions = at(work, (_FIELD_ROWS - 1) * size)
    evaluate(eq.boundary, eq, work, values, conditions)
    for k in range(len(scheme.sizes)):
        if scheme.sizes[k] == 0:
            side = eq.condition_sides[k]
            weights = at(conditions, CONDITION_SIZE * k)
            first = eq.condition_fields[k] * eq.stride
            inlet = first + side * (eq.nodes - 1)
            last = first + eq.nodes - 1
            of_value = at(weights, OF_VALUE)
            boundary = weights[RIGHT_HAND_SIDE]
            missed = boundary - of_value[LEFT] * work[first] - of_value[RIGHT] * work[last]
            rates[inlet] += abs(speeds[inlet]) * missed / of_value[side] / scheme.end_weight
    for k in range(len(scheme.tests)):
        out[k] = dot(row(scheme.tests, k), rates, size)


@scheme_routine(Galerkin)
def _advance(
    scheme: Galerkin, state: Pointer, values: Pointer, work: Pointer, trace: Pointer
) -> None:
    """The classical Runge-Kutta method."""
    eq = scheme.equations
    count = len(scheme.tests)
    h = scheme.step
    trial = at(work, _FIELD_ROWS * eq.fields * eq.stride + scheme.width)
    total = at(trial, scheme.width)
    slope = at(trial, 2 * scheme.width)
    for _ in range(scheme.substeps):
        copy(state, count, trial)
        copy(state, count, total)
        for stage in range(4):
            _rates(scheme, trial, values, work, slope)
            combine(1.0, total, h / 3 if 0 < stage < 3 else h / 6, slope, count, total)
            combine(1.0, state, h / 2 if stage < 2 else h, slope, count, trial)
        copy(total, count, state)
    _expand(scheme, state, values, work, 1)
    evaluate(eq.measure, eq, work, values, at(trace, scheme.substeps * eq.readings))


@kernel
def _evaluate(scheme: Galerkin, coefficients: Array, values: Array, memory: Array) -> None:
    """`memory` gets the rates, at `width` the readings, and after those the profiles."""
    eq = scheme.equations
    rates = at(memory, 0)
    readings = at(memory, scheme.width)
    work = at(readings, eq.readings)
    for k in range(len(coefficients)):
        rates[k] = coefficients[k]
    _rates(scheme, rates, at(values, 0), work, rates)
    evaluate(eq.measure, eq, work, at(values, 0), readings)


class Projection:
    """The scheme on some modes. It keeps no state.

    Args:
        shapes: the modes and then the liftings, as values, slopes and curvatures.
        tests: the modes, times the quadrature's weights.
        sizes: the sum of each condition's nominal absolute weights, or 0 if it enters as a flux.
    """

    def __init__(
        self,
        plant: Plant,
        grid: Grid,
        sample_time: float,
        substeps: int,
        shapes: Array,
        tests: Array,
        sizes: Array,
        end_weight: float,
    ) -> None:
        eq = bind(plant, grid)
        modes = len(tests)
        conditions = len(plant.conditions)
        profile = (eq.fields, eq.nodes)
        size = eq.fields * eq.stride
        shapes = shaped("The shapes", shapes, (3, modes + conditions, *profile))
        self._scheme = Galerkin(
            equations=eq,
            substeps=substeps,
            step=sample_time / substeps,
            width=padded(modes + conditions),
            shapes=pad(shapes).reshape(-1, size),
            tests=pad(shaped("The modes", tests, (modes, *profile))).reshape(-1, size),
            sizes=shaped("The sizes", sizes, (conditions,)),
            end_weight=end_weight,
            zeros=np.zeros(size),
        )
        algebra = eq.fields * (8 * modes + 6 * conditions + 4)
        self.rate_cost = float(eq.nodes * (eq.source_cost + algebra))
        work = _FIELD_ROWS * size + 4 * self._scheme.width
        stepper = make_stepper(_advance, self._scheme, sample_time, work, 4 * self.rate_cost, modes)
        self.model = DiscreteModel(plant, grid, sample_time, stepper)

    def _evaluate(self, coefficients: Array, values: Array) -> Array:
        model = self.model
        scheme = self._scheme
        memory = np.zeros(scheme.width + scheme.equations.readings + model.stepper.work_size)
        coefficients = shaped("The coefficients", coefficients, (model.state_size,))
        _evaluate(scheme, coefficients, shaped("The values", values, (model.value_count,)), memory)
        return memory

    def evaluate(self, coefficients: Array, values: Array) -> tuple[Array, Array]:
        """da/dt and the outputs."""
        memory = self._evaluate(coefficients, values)
        width = self._scheme.width
        return memory[: self.model.state_size], memory[
            width : width + self._scheme.equations.outputs
        ]

    def profiles(self, coefficients: Array, values: Array) -> Array:
        eq = self._scheme.equations
        rows = self._evaluate(coefficients, values)[self._scheme.width + eq.readings :]
        return rows[: eq.fields * eq.stride].reshape(eq.fields, -1)[:, : eq.nodes].copy()
