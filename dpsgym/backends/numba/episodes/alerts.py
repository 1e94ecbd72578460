"""Alerts, which say that the solver, and not the plant, may have gone wrong.

Compiled code can only set an alert. `Batch.attend` then looks into it from Python, and warns or
raises.
"""

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.backends.numba.episodes.layout import SUSPECT, UNRESOLVED, BatchState, EpisodeConfig
from dpsgym.backends.numba.monitor import is_unresolved, rootless_state, runs_away
from dpsgym.backends.numba.native import algebra
from dpsgym.backends.numba.native.jit import inner, pasted
from dpsgym.backends.numba.native.pointers import row
from dpsgym.backends.numba.solver import Solver
from dpsgym.backends.numba.stepper import NOT_FINITE, RUNNING

WATCH_PERIOD = 4  # the steps from one test of the resolution to the next
SUSPECT_JUMP = 2  # a change at a node in one step, in its field's ranges, that is too large
_LEAST_SCALE = 1e-150  # so that an output of weight 0 causes no division by zero


@pasted
def watch_solver(
    config: EpisodeConfig, batch: BatchState, copy: int, thread: int, condition: int
) -> None:
    """Set a copy's alert, after a step that has ended in this `condition`."""
    batch.alerts[copy] = 0
    is_due = batch.steps[copy] % WATCH_PERIOD == WATCH_PERIOD - 1
    if is_due and is_unresolved(config.monitor, row(batch.states, copy)):
        batch.alerts[copy] = UNRESOLVED
    if condition != RUNNING:
        _review_runaway(config, batch, copy, thread, condition)


@inner
def _review_runaway(
    config: EpisodeConfig, batch: BatchState, copy: int, thread: int, condition: int
) -> None:
    """Mark a runaway as suspect, unless it has left a smooth state near the one before.

    A suspect step is kept in `batch.suspect_steps`, for a finer solver to try again.
    """
    equations = config.stepper.equations
    monitor = config.monitor
    state = row(batch.states, copy)
    before = row(batch.previous_states, thread)

    is_suspect = condition == NOT_FINITE or is_unresolved(monitor, state)
    for field in range(equations.fields):
        first = field * equations.stride
        for n in range(first, first + equations.nodes):
            is_suspect |= abs(state[n] - before[n]) > SUSPECT_JUMP * monitor.ranges[field]
    if not is_suspect:
        return

    batch.alerts[copy] = SUSPECT
    if is_unresolved(monitor, before):
        batch.alerts[copy] |= UNRESOLVED
    state_size = config.stepper.state_size
    kept = row(batch.suspect_steps, copy)
    algebra.copy(before, state_size, kept)
    for channel in range(batch.values.shape[1]):
        kept[state_size + channel] = batch.values[copy, channel]


def solver_has_failed(solver: Solver, config: EpisodeConfig, batch: BatchState, copy: int) -> bool:
    """Return whether a copy's suspect runaway is the solver's fault.

    It is if the state was unresolved before the step, or if a much finer solver does not run away
    from that state.
    """
    if batch.alerts[copy] & UNRESOLVED:
        return True
    return not finer_solver_runs_away(solver, config, *suspect_step(solver, config, batch, copy))


def suspect_step(
    solver: Solver, config: EpisodeConfig, batch: BatchState, copy: int
) -> tuple[Array, Array, Array]:
    """Return the profiles before a copy's suspect step, its `Plant.values`, and its setpoints."""
    state_size = solver.stepper.state_size
    first_setpoint = state_size + config.schedules.first_setpoint
    state, values, setpoints = np.split(batch.suspect_steps[copy], [state_size, first_setpoint])
    profiles = state.reshape(len(solver.plant.fields), -1)[:, : solver.grid.intervals + 1]
    return profiles, values, setpoints


def finer_solver_runs_away(
    solver: Solver, config: EpisodeConfig, profiles: Array, values: Array, setpoints: Array
) -> bool:
    """Return whether a much finer solver would end the episode too, from these profiles."""
    if rootless_state(solver, profiles, values):  # That is no runaway of the plant.
        return False
    error_limits = config.error_limit / np.maximum(config.error_scales, _LEAST_SCALE)
    return runs_away(solver, profiles, values, setpoints, error_limits)
