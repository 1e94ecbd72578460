"""Running any scheme over a horizon, under a plan of a few moves."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dpsgym._support.arrays import Array, Indices, Matrix, Vector, shaped
from dpsgym.backends.numba.native.algebra import combine, copy
from dpsgym.backends.numba.native.blocks import Block
from dpsgym.backends.numba.native.jit import inner, kernel
from dpsgym.backends.numba.native.pointers import Pointer, at, row
from dpsgym.backends.numba.simulator import DiscreteModel, Workspace, extra_operations
from dpsgym.backends.numba.stepper import (
    STEP_TIME,
    advance,
    load_state,
    store_readings,
    store_state,
)

PERTURBATION = 1e-6  # of an input's range, for sensitivities
_Arrays = tuple[Array, Array, Array, Array, Array]  # an `Origin`, with empty arrays for None
_NONE = np.empty(0)
_NO_ROWS = np.empty((0, 0))


class Origin(NamedTuple):
    """What a prediction starts from."""

    state: Array
    values: Array  # the last inputs, then the parameters
    disturbance: Array | None = None  # added to the state after every step
    resting_values: Array | None = None  # toward which the parameters decay
    forecasts: Array | None = None  # by step, of the parameters that the predictor was told of


class _Horizon(Block):
    space: Workspace
    starts: Indices  # each move's first step, then the number of steps
    output_substeps: Indices
    centres: Vector  # of the outputs
    reaches: Vector
    perturbations: Vector  # of the inputs, for sensitivities
    disturbance: Vector
    saved: Matrix  # the state at the start of each move
    ramps: bool
    decaying: Indices  # the parameters that do
    decays: Matrix  # what is left of each after so many steps
    forecast_channels: Indices
    forecasts: Matrix
    jumping: int  # the last so many readings, which a change of those parameters can raise at once
    first_values: Vector
    resting_values: Vector
    values: Vector
    plan: Matrix


@inner
def _is_sane(horizon: _Horizon, readings: Pointer) -> bool:
    for k in range(len(horizon.centres)):
        if not abs(readings[k] - horizon.centres[k]) < horizon.reaches[k]:
            return False
    return True


@inner
def _set_values(horizon: _Horizon, plan: Pointer, move: int, step: int) -> None:
    inputs = horizon.plan.shape[1]
    first = horizon.starts[move]
    stop = horizon.starts[move + 1]
    left = (stop - 1 - step) / (stop - first) if horizon.ramps and move else 0.0
    for k in range(inputs):
        target = plan[move * inputs + k]
        horizon.values[k] = (
            target + left * (plan[(move - 1) * inputs + k] - target) if left else target
        )
    for n in range(len(horizon.decaying)):
        k = horizon.decaying[n]
        resting = horizon.resting_values[k]
        horizon.values[k] = resting + horizon.decays[step, n] * (horizon.first_values[k] - resting)
    for n in range(len(horizon.forecast_channels)):
        horizon.values[horizon.forecast_channels[n]] = horizon.forecasts[step, n]


@inner
def _roll(horizon: _Horizon, plan: Pointer, first_move: int, saves: bool, out: Pointer) -> None:
    """From the state that was saved at the start of a move."""
    space = horizon.space
    stepper = space.stepper
    state = at(space.state, 0)
    trace = at(space.trace, 0)
    size = stepper.state_size
    width = len(stepper.equations.reading_entries)
    copy(row(horizon.saved, first_move), size, state)
    point = horizon.starts[first_move] * len(horizon.output_substeps)
    running = True
    for move in range(first_move, len(horizon.starts) - 1):
        if saves:
            copy(state, size, row(horizon.saved, move))
        for step in range(horizon.starts[move], horizon.starts[move + 1]):
            if running:
                _set_values(horizon, plan, move, step)
                advance(stepper, state, at(horizon.values, 0), row(space.works, 0), trace)
                combine(1.0, state, 1.0, at(horizon.disturbance, 0), size, state)
                for k in range(width - horizon.jumping if point else width, width):
                    last = (point - 1) * width + k
                    out[last] = max(out[last], trace[stepper.equations.reading_entries[k]])
            for substep in horizon.output_substeps:
                readings = at(out, point * width)
                store_readings(stepper, trace, substep, readings)
                if point and not (running and math.isfinite(readings[0])):
                    for k in range(width):
                        readings[k] = readings[k - width]
                running = running and _is_sane(horizon, readings)
                point += 1


@inner
def _begin(
    horizon: _Horizon,
    state: Array,
    values: Array,
    disturbance: Array,
    resting: Array,
    forecasts: Array,
) -> None:
    stepper = horizon.space.stepper
    load_state(stepper, at(state, 0), row(horizon.saved, 0))
    for n in range(len(stepper.state_entries)):
        horizon.disturbance[stepper.state_entries[n]] = disturbance[n] if len(disturbance) else 0.0
    for k in range(len(values)):
        horizon.values[k] = horizon.first_values[k] = values[k]
        horizon.resting_values[k] = resting[k] if len(resting) else values[k]
    for n, k in enumerate(horizon.forecast_channels):
        for step in range(len(horizon.forecasts)):
            horizon.forecasts[step, n] = forecasts[step, n] if len(forecasts) else values[k]


@kernel
def _predict(horizon: _Horizon, origin: _Arrays, plans: Array, out: Array, finals: Array) -> None:
    _begin(horizon, *origin)
    for k in range(len(plans)):
        _roll(horizon, at(plans[k], 0), 0, False, at(out[k], 0))
        if len(finals):
            store_state(horizon.space.stepper, at(horizon.space.state, 0), row(finals, k))


@kernel
def _perturb(horizon: _Horizon, origin: _Arrays, plan: Array, out: Array) -> None:
    _begin(horizon, *origin)
    base = at(out[0], 0)
    _roll(horizon, at(plan, 0), 0, True, base)
    for n in range(plan.size):
        at(horizon.plan, 0)[n] = at(plan, 0)[n]
    for move in range(plan.shape[0]):
        for k in range(plan.shape[1]):
            perturbed = at(out[1 + move * plan.shape[1] + k], 0)
            for n in range(horizon.starts[move] * len(horizon.output_substeps) * out.shape[2]):
                perturbed[n] = base[n]
            horizon.plan[move, k] += horizon.perturbations[k]
            _roll(horizon, at(horizon.plan, 0), move, False, perturbed)
            horizon.plan[move, k] = plan[move, k]


class Predictor:
    """Readings by point of the horizon, for plans of shape (moves, inputs). For one thread.

    Args:
        lengths: the steps that each move lasts.
        output_substeps: those that are read in every step; by default its last.
        output_limits: the outputs' centres, and how far they may stray. A prediction that has
            run away stays where it left those limits.
        ramps: whether the inputs go in a straight line from one move's to the next one's, which
            they reach in its last step. Otherwise each move is held.
        decays: by parameter, the fraction of its distance from its resting value that a step
            leaves.
        forecast: the parameters whose value at every step an `Origin` may give. If a constraint
            holds one, its excess at a step's end is the larger of those on either side.
    """

    def __init__(
        self,
        model: DiscreteModel,
        lengths: Sequence[int],
        output_substeps: Sequence[int] = (),
        output_limits: tuple[Array, Array] = (_NONE, _NONE),
        *,
        ramps: bool = False,
        decays: Mapping[str, float] | None = None,
        forecast: Sequence[str] = (),
    ) -> None:
        substeps = output_substeps or [model.substeps]
        bounds = model.plant.bounds
        if min(lengths, default=0) < 1 or not 0 < min(substeps) <= max(substeps) <= model.substeps:
            raise ValueError("Each move must last a step, and each substep must lie in the step.")
        starts = np.cumsum([0, *lengths])
        stepper = model.stepper
        decays = decays or {}
        limited = (model.parts.output_count if len(output_limits[0]) else 0,)
        centres, reaches = (shaped("The limits", part, limited) for part in output_limits)
        self.model = model
        self.plan_shape = (len(lengths), bounds.shape[1])
        self.shape = int(starts[-1]) * len(substeps), model.parts.size
        self.perturbations = PERTURBATION * np.ptp(bounds, axis=0)
        held = {s.name for c in model.plant.constraints for s in c.excess.free_symbols}
        jumps = bool(held & {*forecast}) and len(substeps) > 1  # as only a plant's own scheme has
        self._horizon = _Horizon(
            space=Workspace.of(stepper),
            starts=starts,
            output_substeps=np.array(substeps),
            centres=centres,
            reaches=reaches,
            perturbations=self.perturbations,
            disturbance=np.zeros(stepper.state_size),
            saved=np.zeros((len(lengths), stepper.state_size)),
            ramps=ramps,
            decaying=np.array([model.plant.value_index(name) for name in decays]),
            decays=np.array([*decays.values()]) ** np.arange(starts[-1])[:, None],
            forecast_channels=np.array([*map(model.plant.value_index, forecast)]),
            forecasts=np.zeros((starts[-1], len(forecast))),
            jumping=jumps * model.parts.constraint_count * model.parts.nodes,
            first_values=np.zeros(model.value_count),
            resting_values=np.zeros(model.value_count),
            values=np.zeros(model.value_count),
            plan=np.zeros(self.plan_shape),
        )
        self.prediction_cost = float(starts[-1] * model.operations)
        perturbed_steps = bounds.shape[1] * (starts[-1] - starts[:-1]).sum()
        self.perturbation_cost = self.prediction_cost + float(perturbed_steps * model.operations)

    @property
    def step_time(self) -> float:
        """The length of the last step that was predicted."""
        return self.model.step or float(self._horizon.space.works[0, STEP_TIME])

    def extra_operations(self) -> float:
        return extra_operations(self.model.stepper, self._horizon.space.works)

    def _checked(self, origin: Origin) -> _Arrays:
        state, values, added, resting, ahead = origin
        size = (self.model.state_size,)
        count = (self.model.value_count,)
        return (
            shaped("The state", state, size),
            shaped("The values", values, count),
            _NONE if added is None else shaped("The disturbance", added, size),
            _NONE if resting is None else shaped("The resting values", resting, count),
            _NO_ROWS
            if ahead is None
            else shaped("The forecasts", ahead, self._horizon.forecasts.shape),
        )

    def _predict(self, origin: Origin, plans: Array, finals: Array) -> Array:
        plans = shaped("The plans", plans, (len(plans), *self.plan_shape))
        out = np.empty((len(plans), *self.shape))
        _predict(self._horizon, self._checked(origin), plans, out, finals)
        return out

    def predict(self, origin: Origin, plans: Array) -> Array:
        """Readings for each plan."""
        return self._predict(origin, plans, _NO_ROWS)

    def predict_states(self, origin: Origin, plans: Array) -> tuple[Array, Array]:
        """Readings for each plan, and the state that it ends in."""
        finals = np.empty((len(plans), self.model.state_size))
        return self._predict(origin, plans, finals), finals

    def perturb(self, origin: Origin, plan: Array) -> Array:
        """Readings under a plan, then with each of its entries raised by its perturbation."""
        plan = shaped("The plan", plan, self.plan_shape)
        out = np.empty((1 + plan.size, *self.shape))
        _perturb(self._horizon, self._checked(origin), plan, out)
        return out
