"""Running any scheme over a horizon, under a plan of a few moves.

A *plan* has a row of inputs for each *move*, and a move lasts one or more steps. A *point* is a
time at which the readings are kept: the end of each step, or some of its substeps.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from dpsgym._support.arrays import Array, Indices, Matrix, Vector, shaped
from dpsgym.backends.numba.native.algebra import combine, copy
from dpsgym.backends.numba.native.blocks import Block
from dpsgym.backends.numba.native.jit import inner, kernel, pasted
from dpsgym.backends.numba.native.pointers import Pointer, at, row
from dpsgym.backends.numba.simulator import DiscreteModel, Workspace, extra_operations
from dpsgym.backends.numba.stepper import (
    STEP_TIME,
    advance,
    load_state,
    store_readings,
    store_state,
)

PERTURBATION = 1e-6  # the step of the finite differences, as a fraction of an input's range

# Compiled code takes an `Origin` as a plain tuple, with an empty array in place of None.
_OriginArrays: TypeAlias = tuple[Array, Array, Array, Array, Array]
_NO_VECTOR = np.empty(0)
_NO_MATRIX = np.empty((0, 0))


class Origin(NamedTuple):
    """What a prediction starts from.

    Attributes:
        state: the model's state.
        values: the last inputs, and then the parameters.
        disturbance: what is added to the state after every step.
        resting_values: the values toward which the decaying parameters go.
        forecasts: the values of the parameters that the predictor has as its `forecast`, with the
            shape (steps, forecast parameters).
    """

    state: Array
    values: Array
    disturbance: Array | None = None
    resting_values: Array | None = None
    forecasts: Array | None = None


class _PredictorBlock(Block):
    """A `Predictor`'s settings and working memory, as its kernels read them."""

    # The settings.
    move_starts: Indices  # each move's first step, and then the number of steps
    output_substeps: Indices
    output_centres: Vector
    output_reaches: Vector  # how far each output may stray from its centre
    perturbations: Vector  # the step of the finite differences in each input
    ramps: bool
    decaying_channels: Indices
    decays: Matrix  # the fraction that is left, with the shape (steps, decaying channels)
    forecast_channels: Indices
    # The number of readings, at the end of a row, that a change of a forecast parameter can raise
    # at once. They are the constraints' excesses.
    jumping_readings: int

    # What `_load_origin` takes from an `Origin`.
    disturbance: Vector
    first_values: Vector
    resting_values: Vector
    forecasts: Matrix

    # The working memory.
    space: Workspace
    move_states: Matrix  # the padded state at the start of each move
    values: Vector  # the inputs and the parameters of the present step
    plan: Matrix  # the plan, with one entry perturbed


@inner
def _is_within_limits(block: _PredictorBlock, readings: Pointer) -> bool:
    """Return whether every output is within its reach. NaN is not."""
    for k in range(len(block.output_centres)):
        if not abs(readings[k] - block.output_centres[k]) < block.output_reaches[k]:
            return False
    return True


@inner
def _set_values(block: _PredictorBlock, plan: Pointer, move: int, step: int) -> None:
    """Set `block.values` to the inputs and the parameters of a step of a move."""
    input_count = block.plan.shape[1]
    first = block.move_starts[move]
    stop = block.move_starts[move + 1]
    # The fraction of the way from the previous move's inputs that is still to go.
    ramp_left = (stop - 1 - step) / (stop - first) if block.ramps and move > 0 else 0.0
    for k in range(input_count):
        target = plan[move * input_count + k]
        if ramp_left:
            previous = plan[(move - 1) * input_count + k]
            block.values[k] = target + ramp_left * (previous - target)
        else:
            block.values[k] = target

    for n in range(len(block.decaying_channels)):
        channel = block.decaying_channels[n]
        resting = block.resting_values[channel]
        distance = block.first_values[channel] - resting
        block.values[channel] = resting + block.decays[step, n] * distance

    for n in range(len(block.forecast_channels)):
        block.values[block.forecast_channels[n]] = block.forecasts[step, n]


@inner
def _roll_out(
    block: _PredictorBlock, plan: Pointer, first_move: int, saves_states: bool, out: Pointer
) -> None:
    """Predict from the saved state at the start of `first_move` to the end of the horizon.

    `out` has a row of readings for each point, and the rows before that move must be filled. Once
    the prediction has run away, every later row repeats the last one.
    """
    space = block.space
    stepper = space.stepper
    state = at(space.state, 0)
    trace = at(space.trace, 0)
    size = stepper.state_size
    width = len(stepper.equations.reading_entries)

    copy(row(block.move_states, first_move), size, state)
    point = block.move_starts[first_move] * len(block.output_substeps)
    is_running = True
    for move in range(first_move, len(block.move_starts) - 1):
        if saves_states:
            copy(state, size, row(block.move_states, move))
        for step in range(block.move_starts[move], block.move_starts[move + 1]):
            if is_running:
                _set_values(block, plan, move, step)
                advance(stepper, state, at(block.values, 0), row(space.works, 0), trace)
                combine(1.0, state, 1.0, at(block.disturbance, 0), size, state)
                if point > 0:
                    _keep_larger_excesses(block, trace, at(out, (point - 1) * width))
            for substep in block.output_substeps:
                readings = at(out, point * width)
                store_readings(stepper, trace, substep, readings)
                if point > 0 and not (is_running and math.isfinite(readings[0])):
                    for k in range(width):
                        readings[k] = readings[k - width]
                is_running = is_running and _is_within_limits(block, readings)
                point += 1


@pasted
def _keep_larger_excesses(block: _PredictorBlock, trace: Pointer, last_readings: Pointer) -> None:
    """Raise the excesses at the last step's end to those at this step's start, where larger.

    The two have the same state, but a forecast parameter may have jumped between them.
    """
    entries = block.space.stepper.equations.reading_entries
    for k in range(len(entries) - block.jumping_readings, len(entries)):
        last_readings[k] = max(last_readings[k], trace[entries[k]])


@inner
def _load_origin(
    block: _PredictorBlock,
    state: Array,
    values: Array,
    disturbance: Array,
    resting_values: Array,
    forecasts: Array,
) -> None:
    """Copy an origin into the block. With no resting values or forecasts, the `values` hold."""
    stepper = block.space.stepper
    load_state(stepper, at(state, 0), row(block.move_states, 0))
    for n in range(len(stepper.state_entries)):
        block.disturbance[stepper.state_entries[n]] = disturbance[n] if len(disturbance) else 0.0
    for k in range(len(values)):
        block.values[k] = values[k]
        block.first_values[k] = values[k]
        block.resting_values[k] = resting_values[k] if len(resting_values) else values[k]
    for n, channel in enumerate(block.forecast_channels):
        for step in range(len(block.forecasts)):
            block.forecasts[step, n] = forecasts[step, n] if len(forecasts) else values[channel]


@kernel
def _predict(
    block: _PredictorBlock, origin: _OriginArrays, plans: Array, out: Array, finals: Array
) -> None:
    """Write each plan's readings to `out`, and its last state to `finals` unless that is empty."""
    _load_origin(block, *origin)
    for k in range(len(plans)):
        _roll_out(block, at(plans[k], 0), 0, False, at(out[k], 0))
        if len(finals):
            store_state(block.space.stepper, at(block.space.state, 0), row(finals, k))


@kernel
def _perturb(block: _PredictorBlock, origin: _OriginArrays, plan: Array, out: Array) -> None:
    """Do the work of `Predictor.perturb`.

    A move changes nothing before it, so each perturbed prediction copies the earlier readings and
    starts from the state that the unperturbed prediction saved.
    """
    move_count, input_count = plan.shape
    _load_origin(block, *origin)
    unperturbed = at(out[0], 0)
    _roll_out(block, at(plan, 0), 0, True, unperturbed)

    for n in range(plan.size):
        at(block.plan, 0)[n] = at(plan, 0)[n]
    for move in range(move_count):
        earlier_points = block.move_starts[move] * len(block.output_substeps)
        for k in range(input_count):
            perturbed = at(out[1 + move * input_count + k], 0)
            for n in range(earlier_points * out.shape[2]):
                perturbed[n] = unperturbed[n]
            block.plan[move, k] += block.perturbations[k]
            _roll_out(block, at(block.plan, 0), move, False, perturbed)
            block.plan[move, k] = plan[move, k]


def _jumping_readings(model: DiscreteModel, forecast: Sequence[str], substeps_read: int) -> int:
    """Return how many readings can jump when one of the `forecast` parameters changes."""
    names = {
        symbol.name
        for constraint in model.plant.constraints
        for symbol in constraint.excess.free_symbols
    }
    is_plants_own_scheme = substeps_read > 1  # no other model is read at several substeps
    if is_plants_own_scheme and names.intersection(forecast):
        return model.parts.constraint_count * model.parts.nodes
    return 0


class Predictor:
    """A model's readings at each point of a horizon, for any plan. It serves one thread.

    Args:
        model: the model that is stepped.
        lengths: the steps that each move lasts.
        output_substeps: the substeps that are read in every step. The default is the last one.
        output_limits: the outputs' centres, and how far the outputs may stray from them. A
            prediction that has run away stays where it left those limits.
        ramps: whether the inputs go in a straight line from one move's values to the next move's,
            which they reach in its last step. Otherwise each move is held.
        decays: by parameter, the fraction of its distance from its resting value that a step
            leaves.
        forecast: the parameters whose value at every step an `Origin` may give. If a constraint
            depends on one, its excess at a step's end is the larger of those on either side.

    Attributes:
        plan_shape: the shape of a plan, (moves, inputs).
        shape: the shape of one prediction, (points, readings).
        perturbations: the amount by which `perturb` raises each input.
        prediction_cost: the floating-point operations in predicting one plan.
        perturbation_cost: the floating-point operations in one call of `perturb`.
    """

    def __init__(
        self,
        model: DiscreteModel,
        lengths: Sequence[int],
        output_substeps: Sequence[int] = (),
        output_limits: tuple[Array, Array] = (_NO_VECTOR, _NO_VECTOR),
        *,
        ramps: bool = False,
        decays: Mapping[str, float] | None = None,
        forecast: Sequence[str] = (),
    ) -> None:
        substeps = output_substeps or [model.substeps]
        if min(lengths, default=0) < 1 or not 0 < min(substeps) <= max(substeps) <= model.substeps:
            raise ValueError("Each move must last a step, and each substep must lie in the step.")
        centres, reaches = output_limits
        limits_shape = (model.parts.output_count if len(centres) else 0,)
        centres = shaped("The limits", centres, limits_shape)
        reaches = shaped("The limits", reaches, limits_shape)

        plant = model.plant
        stepper = model.stepper
        decays = decays or {}
        input_count = len(plant.inputs)
        move_starts = np.cumsum([0, *lengths])
        steps = int(move_starts[-1])

        self.model = model
        self.plan_shape = (len(lengths), input_count)
        self.shape = (steps * len(substeps), model.parts.size)
        self.perturbations = PERTURBATION * np.ptp(plant.bounds, axis=0)
        self.prediction_cost = float(steps * model.operations)
        perturbed_steps = input_count * (steps - move_starts[:-1]).sum()
        self.perturbation_cost = self.prediction_cost + float(perturbed_steps * model.operations)

        self._block = _PredictorBlock(
            move_starts=move_starts,
            output_substeps=np.array(substeps),
            output_centres=centres,
            output_reaches=reaches,
            perturbations=self.perturbations,
            ramps=ramps,
            decaying_channels=np.array([plant.value_index(name) for name in decays]),
            decays=np.array(list(decays.values())) ** np.arange(steps)[:, None],
            forecast_channels=np.array([plant.value_index(name) for name in forecast]),
            jumping_readings=_jumping_readings(model, forecast, len(substeps)),
            disturbance=np.zeros(stepper.state_size),
            first_values=np.zeros(model.value_count),
            resting_values=np.zeros(model.value_count),
            forecasts=np.zeros((steps, len(forecast))),
            space=Workspace.of(stepper),
            move_states=np.zeros((len(lengths), stepper.state_size)),
            values=np.zeros(model.value_count),
            plan=np.zeros(self.plan_shape),
        )

    @property
    def step_time(self) -> float:
        """The length of the last step that was predicted."""
        return self.model.step or float(self._block.space.works[0, STEP_TIME])

    def extra_operations(self) -> float:
        """Return the operations spent on new exponentials since this was last called."""
        return extra_operations(self.model.stepper, self._block.space.works)

    def predict(self, origin: Origin, plans: Array) -> Array:
        """Return the readings under each plan, with the shape (plans, points, readings)."""
        return self._predict(origin, plans, _NO_MATRIX)

    def predict_states(self, origin: Origin, plans: Array) -> tuple[Array, Array]:
        """Return the readings under each plan, and the state that each plan ends in."""
        finals = np.empty((len(plans), self.model.state_size))
        return self._predict(origin, plans, finals), finals

    def perturb(self, origin: Origin, plan: Array) -> Array:
        """Return the readings under a plan, and then with each entry raised by its perturbation.

        The result has the shape (1 + moves × inputs, points, readings).
        """
        plan = shaped("The plan", plan, self.plan_shape)
        out = np.empty((1 + plan.size, *self.shape))
        _perturb(self._block, self._checked(origin), plan, out)
        return out

    def _predict(self, origin: Origin, plans: Array, finals: Array) -> Array:
        plans = shaped("The plans", plans, (len(plans), *self.plan_shape))
        out = np.empty((len(plans), *self.shape))
        _predict(self._block, self._checked(origin), plans, out, finals)
        return out

    def _checked(self, origin: Origin) -> _OriginArrays:
        """Return an origin as the kernels take it, with every shape checked."""
        state, values, disturbance, resting_values, forecasts = origin
        state_shape = (self.model.state_size,)
        values_shape = (self.model.value_count,)
        state = shaped("The state", state, state_shape)
        values = shaped("The values", values, values_shape)
        if disturbance is None:
            disturbance = _NO_VECTOR
        else:
            disturbance = shaped("The disturbance", disturbance, state_shape)
        if resting_values is None:
            resting_values = _NO_VECTOR
        else:
            resting_values = shaped("The resting values", resting_values, values_shape)
        if forecasts is None:
            forecasts = _NO_MATRIX
        else:
            forecasts = shaped("The forecasts", forecasts, self._block.forecasts.shape)
        return state, values, disturbance, resting_values, forecasts
