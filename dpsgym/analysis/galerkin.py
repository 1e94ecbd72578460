"""Galerkin projection of a plant on a basis, compiled.

With coefficients a, and g the right sides of the boundary conditions, the profiles are

    q = Φ a + (I - Φ Φᵀ) ℓ g,

where the liftings ℓ meet the conditions. So q meets them too, a boundary input needs no time
derivative, and da/dt = Φᵀ (the plant's rates at q). A field of pure transport has no lifting.
What it misses of its inlet value enters as a flux, which keeps reflections stable.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dpsgym import checks
from dpsgym.analysis.bases import Basis
from dpsgym.analysis.shapes import condition_weights, frame
from dpsgym.arrays import Array
from dpsgym.model import Plant
from dpsgym.solvers import codegen
from dpsgym.solvers.equations import CONDITION_SIZE, Equations, bind, evaluate
from dpsgym.solvers.grids import reading_matrix
from dpsgym.solvers.native.algebra import combine, copy, dot, multiply_add
from dpsgym.solvers.native.blocks import Block, Matrix, Vector
from dpsgym.solvers.native.jit import inner, kernel
from dpsgym.solvers.native.lanes import WIDTH, load, pad, padded, store
from dpsgym.solvers.native.pointers import Pointer, at, row
from dpsgym.solvers.pointwise import Pointwise
from dpsgym.solvers.resolution import fastest_rate
from dpsgym.solvers.solver import Rollout, Runner
from dpsgym.solvers.stepper import Stepper, make_stepper, scheme_routine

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
    eq, count = scheme.equations, len(scheme.tests)
    size = eq.fields * eq.stride
    conditions, factors = at(work, (_FIELD_ROWS - 1) * size), at(work, _FIELD_ROWS * size)
    copy(state, count, factors)
    evaluate(eq.boundary, eq, work, values, conditions)
    for k in range(len(scheme.sizes)):
        weights = at(conditions, CONDITION_SIZE * k)
        present = abs(weights[0]) + abs(weights[1]) + abs(weights[2]) + abs(weights[3])
        fed = weights[4] * scheme.sizes[k] / present
        factors[count + k] = fed if scheme.sizes[k] else 0.0
    for order in range(orders):
        shapes = at(scheme.shapes, order * len(scheme.shapes) // 3 * size)
        out = at(work, order * size)
        multiply_add(shapes, factors, len(scheme.shapes) // 3, size, at(scheme.zeros, 0), out)


@inner
def _rates(scheme: Galerkin, state: Pointer, values: Pointer, work: Pointer, out: Pointer) -> None:
    eq = scheme.equations
    size = eq.fields * eq.stride
    rates, speeds = at(work, 3 * size), at(work, 4 * size)
    _expand(scheme, state, values, work, 3)
    evaluate(eq.sources, eq, work, values, rates)
    evaluate(eq.coefficients, eq, work, values, speeds)
    for n in range(0, size, WIDTH):
        slope, curvature = load(work, size + n), load(work, 2 * size + n)
        moving = load(speeds, size + n) * curvature - load(speeds, n) * slope
        store(rates, n, load(rates, n) + moving)
    conditions = at(work, (_FIELD_ROWS - 1) * size)
    evaluate(eq.boundary, eq, work, values, conditions)
    for k in range(len(scheme.sizes)):
        if scheme.sizes[k] == 0:
            side, weights = eq.condition_sides[k], at(conditions, CONDITION_SIZE * k)
            first = eq.condition_fields[k] * eq.stride
            inlet, last = first + side * (eq.nodes - 1), first + eq.nodes - 1
            missed = weights[4] - weights[0] * work[first] - weights[1] * work[last]
            rates[inlet] += abs(speeds[inlet]) * missed / weights[side] / scheme.end_weight
    for k in range(len(scheme.tests)):
        out[k] = dot(row(scheme.tests, k), rates, size)


@scheme_routine(Galerkin)
def _advance(
    scheme: Galerkin, state: Pointer, values: Pointer, work: Pointer, trace: Pointer
) -> None:
    """The classical Runge-Kutta method."""
    eq, count, h = scheme.equations, len(scheme.tests), scheme.step
    trial = at(work, _FIELD_ROWS * eq.fields * eq.stride + scheme.width)
    total, slope = at(trial, scheme.width), at(trial, 2 * scheme.width)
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
def _evaluate(scheme: Galerkin, state: Array, values: Array, work: Array, out: Array) -> None:
    """out gets the rates, and at `width` the readings."""
    eq = scheme.equations
    _rates(scheme, at(state, 0), at(values, 0), at(work, 0), at(out, 0))
    evaluate(eq.measure, eq, at(work, 0), at(values, 0), at(out, scheme.width))


@functools.lru_cache(maxsize=64)
def _nominal(plant: Plant) -> tuple[Array, tuple[Array, Array], float]:
    pointwise, values = Pointwise(plant, frame(plant).grid), plant.values()
    coefficients = pointwise.coefficients(pointwise.typical(), plant.values(plant.bounds[1]))
    sizes = np.abs(condition_weights(plant)).sum(axis=1) * frame(plant).conditions.any(axis=(1, 2))
    return sizes, coefficients, fastest_rate(plant, values)


class ReducedModel:
    """A plant as a few ordinary differential equations, sampled every `sample_time`."""

    def __init__(self, plant: Plant, basis: Basis, sample_time: float) -> None:
        self.plant, self.basis, common = plant, basis, frame(plant)
        sizes, (speeds, diffusivities), fastest = _nominal(plant)
        lifted = common.liftings - np.tensordot(basis.project(common.liftings), basis.modes, 1)
        shapes = np.concatenate([basis.modes, lifted])
        slopes = shapes @ common.slopes.T
        curvatures = slopes @ common.slopes.T
        operator = basis.project((diffusivities * curvatures - speeds * slopes)[: len(basis)])
        rate = np.abs(np.linalg.eigvals(operator)).max() / 2 + 1.5 * fastest
        if not sizes.all():
            rate += (basis.modes[..., [0, -1]] ** 2).sum(axis=0).max() * np.abs(speeds).max() / 2
        substeps = max(1, math.ceil(checks.positive("sample_time", sample_time) * rate))
        equations = bind(plant, basis.grid)
        size, self._width = equations.fields * equations.stride, padded(len(shapes))
        self._scheme = Galerkin(
            equations=equations,
            substeps=substeps,
            step=sample_time / substeps,
            width=self._width,
            shapes=pad(np.concatenate([shapes, slopes, curvatures])).reshape(-1, size),
            tests=pad(basis.weighted).reshape(-1, size),
            sizes=sizes,
            end_weight=common.roots[0] ** 2,
            zeros=np.zeros(size),
        )
        per_node = codegen.generate(plant).source_cost + equations.fields * (
            6 * len(shapes) + 2 * len(basis) + 4
        )
        self.rate_cost = float(equations.nodes * per_node)
        work = _FIELD_ROWS * size + 4 * self._width
        self.stepper: Stepper = make_stepper(
            _advance, self._scheme, sample_time, work, 4 * self.rate_cost, padded(len(basis))
        )
        self._runner = Runner(self.stepper)

    def evaluate(self, coefficients: Array, values: Array) -> tuple[Array, Array]:
        """da/dt and the outputs, under a vector from `Plant.values`."""
        count, equations = len(self.basis), self.stepper.equations
        state, out = np.zeros(self._width), np.zeros(self._width + equations.readings)
        state[:count] = coefficients
        _evaluate(self._scheme, state, values, self._runner.work, out)
        return out[:count], out[self._width : self._width + equations.outputs]

    def profiles(self, coefficients: Array, values: Array) -> Array:
        """The fields at the nodes of `basis.grid`."""
        self.evaluate(coefficients, values)
        equations = self.stepper.equations
        rows = self._runner.work[: equations.fields * equations.stride]
        return rows.reshape(equations.fields, -1)[:, : equations.nodes].copy()

    def estimate(
        self, points: Sequence[tuple[int, float]], readings: Array, values: Array
    ) -> Array:
        """The coefficients that best fit readings at (field index, position) points."""
        read = reading_matrix(points, len(self.plant.fields), self.basis.grid)
        fed = np.tensordot(read, self.profiles(np.zeros(len(self.basis)), values))
        return self.basis.static_observer(points) @ (readings - fed)

    def step(self, coefficients: Array, values: Array) -> Array:
        """The coefficients one sample on."""
        state = pad(coefficients)
        self._runner.hold(state, values)
        return state[: len(self.basis)]

    def rollout(
        self,
        coefficients: ArrayLike,
        inputs: ArrayLike,
        parameters: Mapping[str, Any] | None = None,
    ) -> Rollout:
        """As `Solver.rollout`, with coefficients for the state."""
        start, plant = np.asarray(coefficients, float), self.plant
        if start.shape != (len(self.basis),):
            raise ValueError(
                f"Give {len(self.basis)} coefficients, such as basis.project(profiles)."
            )
        plan, state = np.array(inputs, float).reshape(-1, len(plant.inputs)), pad(start)
        values = plant.values(plan[0], parameters)
        first = self.evaluate(start, values)[1]
        outputs = self._runner.run(state, values, plan)[:, -1, : len(plant.outputs)]
        return Rollout(state[: len(start)], np.vstack([first, outputs]))
