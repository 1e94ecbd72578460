"""Deciding whether an episode has run away. `tasks/runaway.py` works out the errors used here."""

import math

from dpsgym.backends.numba.episodes.layout import (
    BatchState,
    EpisodeConfig,
    StepFigures,
    StepOutcome,
)
from dpsgym.backends.numba.native.jit import pasted
from dpsgym.backends.numba.native.pointers import at, row
from dpsgym.backends.numba.stepper import NOT_FINITE, OVER_LIMIT, RUNNING, condition_of


@pasted
def check_runaway(
    config: EpisodeConfig, batch: BatchState, copy: int, thread: int, figures: StepFigures
) -> StepOutcome:
    """Return whether the step has ended the episode, and what the episode then pays for.

    An episode has run away if its state or one of the step's figures is not finite, if the plant
    has broken one of its limits, or if an error has passed `config.error_limit`.
    """
    stepper = config.stepper
    state = row(batch.states, copy)
    scratch = at(row(batch.traces, thread), stepper.trace_size)
    condition = condition_of(stepper.equations, state, row(batch.values, copy), scratch)
    charged_error = config.worst_error
    if not math.isfinite(figures.iae * figures.peak_error + figures.cost):
        condition = NOT_FINITE
    elif condition == RUNNING and figures.peak_error > config.error_limit:
        condition = OVER_LIMIT
        charged_error = config.error_limit
    steps_left = max(config.schedules.steps - batch.steps[copy], 1)
    return StepOutcome(condition, steps_left, charged_error)
