"""Writing a copy's row of `BatchState.reports`: the reward, the end flags and `info`'s numbers."""

from dpsgym.backends.numba.episodes.actuators import position_of
from dpsgym.backends.numba.episodes.layout import (
    COST,
    ISM,
    LOSS,
    REPORT_HEAD,
    REWARD,
    TERMINATED,
    TIME,
    TRUNCATED,
    BatchState,
    EpisodeConfig,
    StepCharge,
    StepOutcome,
)
from dpsgym.backends.numba.native.jit import inlined, pasted
from dpsgym.backends.numba.native.pointers import Pointer, at, row
from dpsgym.backends.numba.stepper import RUNNING


@pasted
def last_finite_outputs(
    config: EpisodeConfig, batch: BatchState, copy: int, thread: int, is_finite: bool
) -> Pointer:
    """Return the outputs at the step's end, or those last reported if the step was not finite."""
    if not is_finite:
        return at(row(batch.reports, copy), REPORT_HEAD)
    stepper = config.stepper
    return at(row(batch.traces, thread), stepper.substeps * stepper.equations.readings)


@inlined
def report_plant(config: EpisodeConfig, batch: BatchState, copy: int, outputs: Pointer) -> None:
    """Report the time, the outputs, the setpoints and the declared actuators' positions."""
    equations = config.stepper.equations
    schedules = config.schedules
    values = row(batch.values, copy)
    reported = row(batch.reports, copy)
    reported[TIME] = batch.steps[copy] * schedules.sample_time
    for k in range(equations.outputs):
        reported[REPORT_HEAD + k] = outputs[k]
        reported[REPORT_HEAD + equations.outputs + k] = values[schedules.first_setpoint + k]
    for k in range(equations.inputs):
        reported[REPORT_HEAD + 2 * equations.outputs + k] = position_of(batch, copy, k)


@pasted
def report(
    config: EpisodeConfig,
    batch: BatchState,
    copy: int,
    outputs: Pointer,
    outcome: StepOutcome,
    charge: StepCharge,
) -> None:
    """Write the whole report of a step that has been charged and counted."""
    reported = row(batch.reports, copy)
    is_running = outcome.condition == RUNNING
    reported[REWARD] = -charge.loss / config.reward_scale
    reported[TERMINATED] = not is_running
    reported[TRUNCATED] = is_running and batch.steps[copy] >= config.schedules.steps
    reported[COST] = charge.cost
    reported[ISM] += charge.ism
    reported[LOSS] = 0.0
    for part in range(batch.losses.shape[1]):
        reported[LOSS] += batch.losses[copy, part]
    report_plant(config, batch, copy, outputs)
