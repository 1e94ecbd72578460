"""The Galerkin projection of a plant on a basis, compiled.

With the modes Φ, their coefficients a, and the right-hand sides g of the boundary conditions, the
profiles are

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
from dpsgym.backends.numba.native.jit import inlined, inner, kernel
from dpsgym.backends.numba.native.lanes import WIDTH, load, pad, padded, store
from dpsgym.backends.numba.native.pointers import Pointer, at, row
from dpsgym.backends.numba.simulator import DiscreteModel
from dpsgym.backends.numba.stepper import make_stepper, scheme_routine, starts_of
from dpsgym.discretise.conditions import CONDITION_SIZE, OF_VALUE, RIGHT_HAND_SIDE
from dpsgym.discretise.grids import Grid
from dpsgym.model import Plant
from dpsgym.model.boundary import LEFT, RIGHT

ORDER_COUNT = 3  # a shape is given as its values, its slopes and its curvatures
RUNGE_KUTTA_STAGES = 4


class Galerkin(Block):
    """The constants of a Galerkin model, and the layout of its workspace."""

    equations: Equations
    substeps: int
    step: float
    shapes: Matrix  # for each order of derivative, a row for each mode and then for each lifting
    tests: Matrix  # a row for each mode, times the quadrature's weights
    weight_sums: Vector  # of each condition's nominal absolute weights; 0 if it enters as a flux
    end_weight: float  # the quadrature's weight at an end node
    zeros: Vector  # of the profiles' size
    # Where each part of the workspace starts.
    profiles: int  # followed by their slopes and their curvatures
    profile_rates: int
    speeds: int  # followed by the diffusivities
    conditions: int
    amplitudes: int  # of the shapes: a, and then g
    trial: int  # the coefficients at which a Runge-Kutta stage is evaluated
    total: int  # the coefficients after the step, as far as they have been summed
    stage_rates: int


@inner
def _expand(scheme: Galerkin, state: Pointer, values: Pointer, work: Pointer, orders: int) -> None:
    """Write the profiles that the coefficients in `state` stand for, and `orders` - 1 derivatives.

    The liftings meet the conditions with their nominal weights, so each g is rescaled to those.
    """
    eq = scheme.equations
    modes = len(scheme.tests)
    size = eq.fields * eq.stride
    profiles = at(work, scheme.profiles)
    conditions = at(work, scheme.conditions)
    amplitudes = at(work, scheme.amplitudes)
    copy(state, modes, amplitudes)
    evaluate(eq.boundary, eq, profiles, values, conditions)
    for k in range(len(scheme.weight_sums)):
        if scheme.weight_sums[k] == 0:
            amplitudes[modes + k] = 0.0
        else:
            weights = at(conditions, CONDITION_SIZE * k)
            present_sum = 0.0
            for n in range(RIGHT_HAND_SIDE):
                present_sum += abs(weights[n])
            amplitudes[modes + k] = weights[RIGHT_HAND_SIDE] * scheme.weight_sums[k] / present_sum
    shape_count = len(scheme.shapes) // ORDER_COUNT
    zeros = at(scheme.zeros, 0)
    for order in range(orders):
        shapes = row(scheme.shapes, order * shape_count)
        multiply_add(shapes, amplitudes, shape_count, size, zeros, at(profiles, order * size))


@inlined
def _add_inlet_fluxes(scheme: Galerkin, values: Pointer, work: Pointer) -> None:
    """Add speed × (what a transported field misses of its inlet value) as a flux at the inlet."""
    eq = scheme.equations
    profiles = at(work, scheme.profiles)
    rates = at(work, scheme.profile_rates)
    speeds = at(work, scheme.speeds)
    conditions = at(work, scheme.conditions)
    evaluate(eq.boundary, eq, profiles, values, conditions)
    for k in range(len(scheme.weight_sums)):
        if scheme.weight_sums[k] == 0:
            side = eq.condition_sides[k]
            weights = at(conditions, CONDITION_SIZE * k)
            of_value = at(weights, OF_VALUE)
            first = eq.condition_fields[k] * eq.stride
            last = first + eq.nodes - 1
            inlet = first if side == LEFT else last
            residual = weights[RIGHT_HAND_SIDE] - of_value[LEFT] * profiles[first]
            residual -= of_value[RIGHT] * profiles[last]
            rates[inlet] += abs(speeds[inlet]) * residual / of_value[side] / scheme.end_weight


@inner
def _rates(scheme: Galerkin, state: Pointer, values: Pointer, work: Pointer, out: Pointer) -> None:
    """Write da/dt for the coefficients in `state`. `out` may be `state`."""
    eq = scheme.equations
    size = eq.fields * eq.stride
    profiles = at(work, scheme.profiles)
    slopes = at(profiles, size)
    curvatures = at(profiles, 2 * size)
    rates = at(work, scheme.profile_rates)
    speeds = at(work, scheme.speeds)
    diffusivities = at(speeds, size)
    _expand(scheme, state, values, work, ORDER_COUNT)
    evaluate(eq.sources, eq, profiles, values, rates)
    evaluate(eq.coefficients, eq, profiles, values, speeds)
    for n in range(0, size, WIDTH):
        slope = load(slopes, n)
        curvature = load(curvatures, n)
        transport = load(diffusivities, n) * curvature - load(speeds, n) * slope
        store(rates, n, load(rates, n) + transport)
    _add_inlet_fluxes(scheme, values, work)
    for k in range(len(scheme.tests)):
        out[k] = dot(row(scheme.tests, k), rates, size)


@scheme_routine(Galerkin)
def _advance(
    scheme: Galerkin, state: Pointer, values: Pointer, work: Pointer, trace: Pointer
) -> None:
    """Advance the coefficients by one sample, with the classical Runge-Kutta method.

    Only the last row of the trace is written.
    """
    eq = scheme.equations
    modes = len(scheme.tests)
    h = scheme.step
    trial = at(work, scheme.trial)
    total = at(work, scheme.total)
    stage_rates = at(work, scheme.stage_rates)
    for _ in range(scheme.substeps):
        copy(state, modes, trial)
        copy(state, modes, total)
        for stage in range(RUNGE_KUTTA_STAGES):
            weight = h / 3 if 0 < stage < 3 else h / 6
            next_time = h / 2 if stage < 2 else h
            _rates(scheme, trial, values, work, stage_rates)
            combine(1.0, total, weight, stage_rates, modes, total)
            combine(1.0, state, next_time, stage_rates, modes, trial)
        copy(total, modes, state)
    _expand(scheme, state, values, work, 1)
    readings = at(trace, scheme.substeps * eq.readings)
    evaluate(eq.measure, eq, at(work, scheme.profiles), values, readings)


@kernel
def _evaluate(scheme: Galerkin, coefficients: Array, values: Array, memory: Array) -> None:
    """Evaluate the model once. `memory` is a workspace, followed by room for the readings.

    Afterwards its part `stage_rates` holds da/dt, and its part `profiles` holds the profiles.
    """
    eq = scheme.equations
    work = at(memory, 0)
    trial = at(work, scheme.trial)
    readings = at(memory, len(memory) - eq.readings)
    for k in range(len(coefficients)):
        trial[k] = coefficients[k]
    _rates(scheme, trial, at(values, 0), work, at(work, scheme.stage_rates))
    evaluate(eq.measure, eq, at(work, scheme.profiles), at(values, 0), readings)


class Projection:
    """A plant projected on some modes. It keeps no state.

    Args:
        shapes: the values, slopes and curvatures of the modes and then of the liftings, with the
            shape (3, modes + conditions, fields, nodes).
        tests: the modes times the quadrature's weights, with the shape (modes, fields, nodes).
        sizes: the sum of each condition's nominal absolute weights, or 0 if it enters as a flux.
        end_weight: the quadrature's weight at an end node.

    Attributes:
        model: the model that advances the modes' coefficients by one sample.
        rate_cost: the operations in one evaluation of da/dt.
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
        size = eq.fields * eq.stride
        width = padded(modes + conditions)
        lengths = {
            "profiles": ORDER_COUNT * size,
            "profile_rates": size,
            "speeds": 2 * size,
            "conditions": padded(CONDITION_SIZE * conditions),
            "amplitudes": width,
            "trial": width,
            "total": width,
            "stage_rates": width,
        }
        profile_shape = (eq.fields, eq.nodes)
        shapes = shaped("The shapes", shapes, (ORDER_COUNT, modes + conditions, *profile_shape))
        tests = shaped("The modes", tests, (modes, *profile_shape))
        self._scheme = Galerkin(
            equations=eq,
            substeps=substeps,
            step=sample_time / substeps,
            shapes=pad(shapes).reshape(-1, size),
            tests=pad(tests).reshape(-1, size),
            weight_sums=shaped("The sizes", sizes, (conditions,)),
            end_weight=end_weight,
            zeros=np.zeros(size),
            **starts_of(lengths),
        )
        # For one field at one node: expand the shapes, add the transport, and project on the modes.
        algebra_operations = 2 * ORDER_COUNT * (modes + conditions) + 4 + 2 * modes
        self.rate_cost = float(eq.nodes * (eq.source_cost + eq.fields * algebra_operations))
        operations = RUNGE_KUTTA_STAGES * self.rate_cost
        work_size = sum(lengths.values())
        stepper = make_stepper(_advance, self._scheme, sample_time, work_size, operations, modes)
        self.model = DiscreteModel(plant, grid, sample_time, stepper)

    def _evaluate(self, coefficients: Array, values: Array) -> Array:
        """Return the memory that the kernel `_evaluate` fills."""
        model = self.model
        coefficients = shaped("The coefficients", coefficients, (model.state_size,))
        values = shaped("The values", values, (model.value_count,))
        memory = np.zeros(model.stepper.work_size + self._scheme.equations.readings)
        _evaluate(self._scheme, coefficients, values, memory)
        return memory

    def evaluate(self, coefficients: Array, values: Array) -> tuple[Array, Array]:
        """Return da/dt, with the shape (modes,), and the outputs, with the shape (outputs,)."""
        memory = self._evaluate(coefficients, values)
        first_rate = self._scheme.stage_rates
        first_output = self.model.stepper.work_size
        rates = memory[first_rate : first_rate + self.model.state_size]
        outputs = memory[first_output : first_output + self._scheme.equations.outputs]
        return rates, outputs

    def profiles(self, coefficients: Array, values: Array) -> Array:
        """Return the profiles that the coefficients stand for, with the shape (fields, nodes)."""
        eq = self._scheme.equations
        first = self._scheme.profiles
        rows = self._evaluate(coefficients, values)[first : first + eq.fields * eq.stride]
        return rows.reshape(eq.fields, eq.stride)[:, : eq.nodes].copy()
