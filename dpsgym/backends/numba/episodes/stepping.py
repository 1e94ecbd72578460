"""One step of the environment, compiled once for every plant and for any number of copies.

`env.step(action)` writes the action into `BatchState.actions` and calls `step_running`. That takes
each copy through these stages, which are the lines of `_step`:

1. `actuate` (`actuators.py`) turns the action into the plant's inputs, through the declared
   actuators and any hidden ones.
2. `advance_plant` (here) solves the equations over one sample, with the inputs held. It leaves a
   *trace*: the outputs, running costs and constraints at the start and after each substep.
3. `integrate_loss` (`loss.py`) integrates each term of the objective along the trace.
4. `check_runaway` (`runaway.py`) decides whether the episode ends here, because the plant has
   broken a limit or is no longer finite.
5. `charge_loss` (`loss.py`) adds the step to the episode's totals. It follows the check because a
   runaway pays for all the steps that were left.
6. `watch_solver` (`alerts.py`) sets an alert if the solver, and not the plant, may be at fault.
7. `advance_schedules` (`schedules.py`) counts the step, and sets the next sample's parameters and
   setpoints.
8. `sense` (`sensing.py`) reads the instruments (`instruments.py`), and writes the observation.
9. `report` (`reporting.py`) writes the reward, the flags `terminated` and `truncated`, and the
   numbers of `info`.

The environment then copies out `BatchState.observations` and `BatchState.reports`.

Most stages take the same arguments: the task's `config` and the episodes' `batch` (both in
`layout.py`; Python's `Batch` holds the second as `copies`), the `copy` to step, and the `thread`
whose scratch memory they may use. A stage that is marked `pasted` or `inlined` costs no call.

`backends/jax/episode.py` has the same stages under the same names, except for 6 and 7.
"""

import math

from dpsgym.backends.numba.episodes.actuators import actuate
from dpsgym.backends.numba.episodes.alerts import watch_solver
from dpsgym.backends.numba.episodes.allocation import work_of
from dpsgym.backends.numba.episodes.layout import (
    ALERTED,
    BAD_ACTION,
    STEPPED,
    BatchState,
    EpisodeConfig,
)
from dpsgym.backends.numba.episodes.loss import charge_loss, integrate_loss
from dpsgym.backends.numba.episodes.reporting import last_finite_outputs, report
from dpsgym.backends.numba.episodes.runaway import check_runaway
from dpsgym.backends.numba.episodes.schedules import advance_schedules
from dpsgym.backends.numba.episodes.sensing import sense
from dpsgym.backends.numba.native import algebra
from dpsgym.backends.numba.native.jit import kernel, pasted
from dpsgym.backends.numba.native.pointers import row
from dpsgym.backends.numba.stepper import NOT_FINITE, advance


@pasted
def _step(config: EpisodeConfig, batch: BatchState, copy: int, thread: int) -> None:
    """Take one copy through one step."""
    actuate(config, batch, copy, thread)
    advance_plant(config, batch, copy, thread)
    figures = integrate_loss(config, batch, copy, thread)
    outcome = check_runaway(config, batch, copy, thread, figures)
    charge = charge_loss(config, batch, copy, thread, figures, outcome)
    watch_solver(config, batch, copy, thread, outcome.condition)
    advance_schedules(config, batch, copy)

    is_finite = outcome.condition != NOT_FINITE
    outputs = last_finite_outputs(config, batch, copy, thread, is_finite)
    sense(config, batch, copy, outputs, is_finite)
    report(config, batch, copy, outputs, outcome, charge)


@pasted
def advance_plant(config: EpisodeConfig, batch: BatchState, copy: int, thread: int) -> None:
    """Advance a copy's state by one sample, and leave its readings in the thread's trace."""
    stepper = config.stepper
    state = row(batch.states, copy)
    algebra.copy(state, stepper.state_size, row(batch.previous_states, thread))  # for the alerts
    work = work_of(batch, copy, thread)
    advance(stepper, state, row(batch.values, copy), work, row(batch.traces, thread))


@kernel
def step_running(
    config: EpisodeConfig, batch: BatchState, first: int, stop: int, thread: int
) -> int:
    """Step the copies in `range(first, stop)` that do not wait for a new episode.

    Returns:
        BAD_ACTION, with nothing changed, if an action is not finite. Otherwise ALERTED if a step
        has set an alert, and STEPPED if none has.
    """
    for copy in range(first, stop):
        for k in range(batch.actions.shape[1]):
            if not math.isfinite(batch.actions[copy, k]):
                return BAD_ACTION
    status = STEPPED
    for copy in range(first, stop):
        if not batch.pending[copy]:
            _step(config, batch, copy, thread)
            if batch.alerts[copy]:
                status = ALERTED
    return status
