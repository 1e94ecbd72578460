"""Running any stepper over a horizon, under a plan of a few held moves."""

import math

import numpy as np

from dpsgym.arrays import Array
from dpsgym.solvers.native.algebra import combine, copy
from dpsgym.solvers.native.blocks import Block, Indices, Matrix, Vector
from dpsgym.solvers.native.jit import inner, kernel
from dpsgym.solvers.native.lanes import padded
from dpsgym.solvers.native.pointers import Pointer, at, row
from dpsgym.solvers.stepper import Stepper, advance

RUNAWAY = 50  # half-ranges of the setpoints, past which a predicted output is frozen


class Horizon(Block):
    stepper: Stepper
    starts: Indices  # each move's first step, then the number of steps
    picks: Indices  # the substeps that are read in every step
    centres: Vector  # of the outputs
    reaches: Vector
    nudges: Vector  # of the inputs, for sensitivities
    drift: Vector  # added to the state after every step
    saved: Matrix  # the state at the start of each move
    state: Vector
    values: Vector
    work: Vector
    trace: Vector


@inner
def _is_sane(horizon: Horizon, readings: Pointer) -> bool:
    for k in range(len(horizon.centres)):
        if not abs(readings[k] - horizon.centres[k]) < horizon.reaches[k]:
            return False
    return True


@inner
def _roll(horizon: Horizon, plan: Pointer, first_move: int, nudged: int, out: Pointer) -> None:
    """From a saved state. With `nudged` = -1 it saves the others; else it nudges that input."""
    stepper, state, trace = horizon.stepper, at(horizon.state, 0), at(horizon.trace, 0)
    size, inputs, width = stepper.state_size, stepper.equations.inputs, stepper.equations.readings
    copy(row(horizon.saved, first_move), size, state)
    point, running = horizon.starts[first_move] * len(horizon.picks), True
    for move in range(first_move, len(horizon.starts) - 1):
        for k in range(inputs):
            horizon.values[k] = plan[move * inputs + k]
        if nudged < 0:
            copy(state, size, row(horizon.saved, move))
        elif move == first_move:
            horizon.values[nudged] += horizon.nudges[nudged]
        for _ in range(horizon.starts[move], horizon.starts[move + 1]):
            if running:
                advance(stepper, state, at(horizon.values, 0), at(horizon.work, 0), trace)
                combine(1.0, state, 1.0, at(horizon.drift, 0), size, state)
            for pick in horizon.picks:
                readings = at(trace, pick * width)
                if point and not (running and math.isfinite(readings[0])):
                    readings = at(out, (point - 1) * width)
                for k in range(width):
                    out[point * width + k] = readings[k]
                running = running and _is_sane(horizon, readings)
                point += 1


@inner
def _begin(horizon: Horizon, state: Array, values: Array) -> None:
    copy(at(state, 0), horizon.stepper.state_size, row(horizon.saved, 0))
    for k in range(len(values)):
        horizon.values[k] = values[k]


@kernel
def _predict(
    horizon: Horizon, state: Array, values: Array, plans: Array, out: Array, finals: Array
) -> None:
    _begin(horizon, state, values)
    for k in range(len(plans)):
        _roll(horizon, at(plans[k], 0), 0, -1, at(out[k], 0))
        if len(finals):
            copy(at(horizon.state, 0), horizon.stepper.state_size, row(finals, k))


@kernel
def _linearise(horizon: Horizon, state: Array, values: Array, plan: Array, out: Array) -> None:
    _begin(horizon, state, values)
    base = at(out[0], 0)
    _roll(horizon, at(plan, 0), 0, -1, base)
    for move in range(plan.shape[0]):
        for k in range(plan.shape[1]):
            nudged = at(out[1 + move * plan.shape[1] + k], 0)
            for n in range(horizon.starts[move] * len(horizon.picks) * out.shape[2]):
                nudged[n] = base[n]
            _roll(horizon, at(plan, 0), move, k, nudged)


_NO_FINALS = np.empty((0, 0))


class Predictor:
    """Move k of a plan is held for `lengths[k]` steps. Readings are by point of the horizon."""

    def __init__(
        self,
        stepper: Stepper,
        lengths: list[int],
        outputs: tuple[Array, Array],
        bounds: Array,
        value_count: int,
        picks: list[int] | None = None,
    ) -> None:
        """`outputs` are their centres and half-ranges. `picks` default to each step's end."""
        starts, picks = np.cumsum([0, *lengths]), picks or [stepper.substeps]
        self.lengths, self.norm_starts = np.array(lengths), stepper.equations.norm_starts
        self.shape = int(starts[-1]) * len(picks), stepper.equations.readings
        self.horizon = Horizon(
            stepper=stepper,
            starts=starts,
            picks=np.array(picks),
            centres=outputs[0],
            reaches=RUNAWAY * outputs[1],
            nudges=1e-6 * np.ptp(bounds, axis=0),
            drift=np.zeros(stepper.state_size),
            saved=np.zeros((len(lengths), stepper.state_size)),
            state=np.zeros(stepper.state_size),
            values=np.zeros(value_count),
            work=np.zeros(padded(stepper.work_size)),
            trace=np.zeros(padded(stepper.trace_size)),
        )
        self.rollout_cost = float(starts[-1] * stepper.operations)
        nudged_steps = bounds.shape[1] * (starts[-1] - starts[:-1]).sum()
        self.linearising_cost = self.rollout_cost + float(nudged_steps * stepper.operations)

    def predict(
        self, state: Array, values: Array, plans: Array, finals: Array = _NO_FINALS
    ) -> Array:
        """Readings for each plan. `finals`, if given, gets each plan's last state."""
        out = np.empty((len(plans), *self.shape))
        _predict(self.horizon, state, values, plans, out, finals)
        return out

    def linearise(self, state: Array, values: Array, plan: Array) -> Array:
        """Readings under a plan, then under each of its entries nudged in turn."""
        out = np.empty((1 + plan.size, *self.shape))
        _linearise(self.horizon, state, values, plan, out)
        return out
