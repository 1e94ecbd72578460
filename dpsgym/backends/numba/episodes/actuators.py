"""The actuators, which stand between the agent's action and the plant's inputs.

An action in [-1, 1] commands a value in its input's range. Over a sample of length dt, an input u
with the lag τ and the rate limit r then moves toward the command c:

    u ← u + clip((1 - exp(-dt / τ)) (c - u), -r dt, r dt)

The plant holds the new input for the whole sample.
"""

import math

from dpsgym.backends.numba.episodes.layout import MOVEMENT, BatchState, EpisodeConfig
from dpsgym.backends.numba.episodes.randomness import LAG_STREAM, between
from dpsgym.backends.numba.episodes.schedules import value_in_range
from dpsgym.backends.numba.native.jit import inner, pasted
from dpsgym.backends.numba.native.pointers import at, row

# A move up to this size, in half-ranges, is the rounding of a float32 action and no movement.
_ACTION_ROUNDING = 2.0**-23


@inner
def draw_actuators(config: EpisodeConfig, batch: BatchState, copy: int) -> None:
    """Draw each actuator's lag for a new episode."""
    lag_ranges = config.lag_ranges
    for k in range(len(lag_ranges)):
        lag = between(lag_ranges[k, 0], lag_ranges[k, 1], batch.keys[copy], LAG_STREAM, k)
        batch.lags[copy, k] = lag
        batch.approaches[copy, k] = -math.expm1(-config.schedules.sample_time / lag) if lag else 1.0


@pasted
def actuate(config: EpisodeConfig, batch: BatchState, copy: int, thread: int) -> None:
    """Move each input toward its command.

    The moves, in half-ranges, go among the objective's signals and into the episode's movement.
    """
    schedules = config.schedules
    inputs = row(batch.values, copy)
    moves = at(row(batch.signals, thread), config.stepper.equations.outputs)
    for k in range(len(config.largest_moves)):
        action = min(max(batch.actions[copy, k], -1.0), 1.0)
        command = value_in_range(schedules, k, 0.5 + 0.5 * action)
        approach = batch.approaches[copy, k]
        largest_move = config.largest_moves[k]
        if approach < 1 or abs(command - inputs[k]) > largest_move:
            change = approach * (command - inputs[k])
            applied = inputs[k] + min(max(change, -largest_move), largest_move)
        else:
            applied = command  # exactly, which u + (c - u) need not be
        moves[k] = 2 * (applied - inputs[k]) / (schedules.highs[k] - schedules.lows[k])
        if abs(moves[k]) > _ACTION_ROUNDING:
            batch.totals[copy, MOVEMENT] += abs(moves[k])
        inputs[k] = applied
