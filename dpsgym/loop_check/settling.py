"""The judgement of whether an agent settles in one trial.

Errors are measured in half-ranges of the setpoints, and inputs in their own half-ranges. A trial
ends eight settling times after its change of setpoints, and is judged over the last of those. The
mean error must be under 1 %, and the swing from peak to peak under 5 %. Any swing of the errors or
of the inputs must be dying down, since a loop that swings for ever is at the edge of stability.

A trial is passed early once the errors have stayed within `TOLERANCE` for a whole settling time.

The patient check of a corner waits for thirty settling times. It also passes an error that is then
still falling steadily, as an error does where the plant's gain all but vanishes.

Only the swing is judged where no feedback could remove an offset. That is so if an output is not
measured or is a norm, if the actuators cannot reach far enough, and under prices or zones. An
economic plant need not even come to rest at a corner, where it must only not run away. A plant
that has no steady state must finish its scenario without a runaway.
"""

from collections import deque

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.agents.protocol import Agent
from dpsgym.backends.numba.monitor import SolverError
from dpsgym.envs.loop import closed_loop
from dpsgym.loop_check.failures import Symptom
from dpsgym.loop_check.trials import CHANGE_TIME, LoopTrial
from dpsgym.model import norm
from dpsgym.nominal.scales import output_spreads, settling_samples
from dpsgym.tasks import Problem
from dpsgym.tasks.batch_process import batch_scenario

TOLERANCE = 0.005  # half-ranges
MOST_OFFSET = 0.01
MOST_SWING = 0.05
WILD_SWING = 0.2  # A swing of this size that does not shrink is not waited for.
SHRINK_RATIO = 0.98  # A swing shrinks if it falls under this fraction of itself in a settling time.
PROMPT_LIMIT = 8  # settling times
PATIENT_LIMIT = 30  # settling times
MOST_FAILED_MOVES = 2
LEAST_WINDOW = 8  # samples over which the errors are judged, where the settling time has fewer


def settling_symptom(trial: LoopTrial, agent: Agent, *, is_patient: bool) -> Symptom | None:
    """Run an agent that has been reset, and return what went wrong, or None if it settled."""
    try:
        if batch_scenario(trial.problem):
            return _finish(trial, agent)
        return _watch(trial, agent, is_patient)
    except SolverError:
        return Symptom.RUNAWAY


def _finish(trial: LoopTrial, agent: Agent) -> Symptom | None:
    """Run a batch to its end, and return what went wrong, if anything did."""
    failures_before = getattr(agent, "failures", 0)
    obs, _ = trial.env.reset(seed=0)
    *_, last_step = closed_loop(trial.env, agent.act, obs)
    if last_step.terminated:
        return Symptom.RUNAWAY
    has_failed = getattr(agent, "failures", 0) > failures_before + MOST_FAILED_MOVES
    return Symptom.FAILED_MOVES if has_failed else None


def _watch(trial: LoopTrial, agent: Agent, is_patient: bool) -> Symptom | None:
    problem = trial.problem
    window = max(settling_samples(problem), LEAST_WINDOW)
    spreads = output_spreads(problem)
    judges_offsets = trial.is_within_reach and _can_remove_offsets(problem)
    failures_before = getattr(agent, "failures", 0)
    past_errors = deque[Array](maxlen=2 * window)
    past_inputs = deque[Array](maxlen=2 * window)
    prompt_end = round((PROMPT_LIMIT + CHANGE_TIME) * window)
    last_sample = PATIENT_LIMIT * window if is_patient else prompt_end

    obs, _ = trial.env.reset(seed=0)
    for sample, step in enumerate(closed_loop(trial.env, agent.act, obs), 1):
        if step.terminated:
            return Symptom.RUNAWAY
        if getattr(agent, "failures", 0) > failures_before + MOST_FAILED_MOVES:
            return Symptom.FAILED_MOVES
        past_errors.append((step.info["outputs"] - trial.last_setpoints) / spreads)
        past_inputs.append(step.info["inputs"] / problem.plant.input_spreads)
        # Four looks in a window are enough.
        if sample < 2 * window or (sample % (window // 4) and sample != last_sample):
            continue
        if problem.is_economic and not trial.error:
            return None

        errors = np.array(past_errors)[window:]
        earlier_swing, swing = _swings_by_half(np.array(past_errors))
        is_shrinking = swing <= max(TOLERANCE, SHRINK_RATIO * earlier_swing)
        are_inputs_calm = _is_dying_down(np.array(past_inputs))
        largest_error = np.abs(errors).max() if judges_offsets else swing / 2
        if largest_error <= TOLERANCE and are_inputs_calm:
            return None
        if sample >= 4 * window and swing > WILD_SWING and not (is_shrinking or is_patient):
            return Symptom.SWING
        if sample < prompt_end:
            continue

        has_offset = judges_offsets and np.abs(errors.mean(axis=0)).max() >= MOST_OFFSET
        is_calm = swing < MOST_SWING and is_shrinking and are_inputs_calm
        if is_calm and not has_offset:
            return None
        if sample == last_sample:
            break
    if is_patient and has_offset and are_inputs_calm and _is_creeping(errors):
        return None
    is_steady = swing < largest_error / 2
    return Symptom.OFFSET if has_offset and is_steady else Symptom.SWING


def _can_remove_offsets(problem: Problem) -> bool:
    """Return whether feedback could bring every output to its setpoint."""
    outputs = problem.plant.outputs
    are_all_measured = len(problem.sensors.measured_outputs) == len(outputs)
    has_norm = any(isinstance(output, norm) for output in outputs)
    # Where the best inputs are known, the agent aims at their whole steady state instead.
    return are_all_measured and not (has_norm or problem.usual_inputs or problem.is_economic)


def _swings_by_half(signals: Array) -> tuple[float, float]:
    """Return the largest swing of any signal in the first half of the rows, and in the second."""
    first, second = np.array_split(signals, 2)
    return np.ptp(first, axis=0).max(), np.ptp(second, axis=0).max()


def _is_dying_down(inputs: Array) -> bool:
    """Return whether inputs, with the shape (samples, inputs), have stopped or are dying down.

    The outputs alone cannot tell, since inputs may ring or grow unseen at a zero of the plant.
    """
    earlier, later = _swings_by_half(inputs)
    return later <= max(2 * TOLERANCE, SHRINK_RATIO * earlier)


def _is_creeping(errors: Array) -> bool:
    """Return whether each error that is left falls at every sample, and has not levelled off.

    `errors` has the shape (samples, outputs).
    """
    sizes = np.abs(errors)
    is_falling = (np.diff(sizes, axis=0) <= 0).all(axis=0) & (sizes[-1] < SHRINK_RATIO * sizes[0])
    is_small = sizes.max(axis=0) <= TOLERANCE
    return bool((is_falling | is_small).all())
