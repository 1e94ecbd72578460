"""The check that an agent settles after the change of setpoint in one corner trial.

Errors are measured in half-ranges of the setpoints, and inputs in their own half-ranges. The loop
has settled once the errors have stayed within `TOLERANCE` for a whole settling time, and the inputs
have stopped or are dying down.

- The prompt check gives up after eight settling times, unless the errors are within twice the
  tolerance by then.
- The patient check waits for thirty settling times. It also passes an error that is then still
  falling steadily, as an error does where the plant's gain all but vanishes.

An offset in an output that is not measured, or that is a norm, cannot be removed. Then only the
swing is judged. Under prices or zones the plant need not come to rest, and must only not run away.
"""

from collections import deque

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.backends.numba.monitor import SolverError
from dpsgym.envs.loop import closed_loop
from dpsgym.model import norm
from dpsgym.tasks import Problem
from dpsgym_baselines.autotuning.candidates import AutotunedAgent
from dpsgym_baselines.autotuning.failures import Symptom
from dpsgym_baselines.autotuning.trials import CornerTrial
from dpsgym_baselines.nominal.scales import output_spreads, settling_samples

TOLERANCE = 0.005  # half-ranges
PROMPT_LIMIT = 8  # settling times
PATIENT_LIMIT = 30  # settling times
CREEP_RATIO = 0.98  # An error creeps if it falls under this fraction of itself in a settling time.
MOST_FAILED_MOVES = 2
LEAST_WINDOW = 8  # samples over which the errors are judged, where the settling time has fewer


def settling_symptom(
    trial: CornerTrial, agent: AutotunedAgent, *, is_patient: bool
) -> Symptom | None:
    """Run an agent through a trial, and return what went wrong, or None if it settled."""
    agent.reset()
    try:
        return _watch(trial, agent, is_patient)
    except SolverError:
        return Symptom.RUNAWAY


def _watch(trial: CornerTrial, agent: AutotunedAgent, is_patient: bool) -> Symptom | None:
    problem = trial.problem
    window = max(settling_samples(problem), LEAST_WINDOW)
    spreads = output_spreads(problem)
    judges_offsets = _can_remove_offsets(problem)
    errors = deque[Array](maxlen=window)
    inputs = deque[Array](maxlen=2 * window)

    obs, _ = trial.env.reset(seed=0)
    steps = closed_loop(trial.env, agent.act, obs)
    for sample, step in zip(range(1, PATIENT_LIMIT * window + 1), steps, strict=False):
        if step.terminated:
            return Symptom.RUNAWAY
        if agent.failures > MOST_FAILED_MOVES:
            return Symptom.FAILED_MOVES
        has_history = sample >= 2 * window
        if problem.is_economic:
            if has_history:
                return None
            continue
        errors.append((step.info["outputs"] - trial.last_setpoints) / spreads)
        inputs.append(step.info["inputs"] / problem.plant.input_spreads)
        if not has_history or sample % (window // 4):  # Four looks in a window are enough.
            continue
        swing = np.ptp(errors, axis=0).max() / 2
        largest_error = np.abs(errors).max() if judges_offsets else swing
        if largest_error <= TOLERANCE and _is_dying_down(np.array(inputs)):
            return None
        is_overdue = sample >= PROMPT_LIMIT * window and largest_error > 2 * TOLERANCE
        if is_overdue and not is_patient:
            break
    if is_patient and judges_offsets and _is_creeping(np.array(errors)):
        return None
    return Symptom.OFFSET if swing < largest_error / 4 else Symptom.SWING


def _can_remove_offsets(problem: Problem) -> bool:
    """Return whether feedback could bring every output to its setpoint."""
    outputs = problem.plant.outputs
    are_all_measured = len(problem.sensors.measured_outputs) == len(outputs)
    has_norm = any(isinstance(output, norm) for output in outputs)
    # Where the best inputs are known, the agent aims at their whole steady state instead.
    return are_all_measured and not has_norm and not problem.usual_inputs


def _swings_by_half(inputs: Array) -> tuple[float, float]:
    """Return the largest swing of any input in the first half of the rows, and in the second."""
    first, second = np.array_split(inputs, 2)
    return np.ptp(first, axis=0).max(), np.ptp(second, axis=0).max()


def _is_dying_down(inputs: Array) -> bool:
    """Return whether inputs, with the shape (samples, inputs), have stopped or are dying down.

    The outputs alone cannot tell, since inputs may ring or grow unseen at a zero of the plant.
    """
    earlier, later = _swings_by_half(inputs)
    third_quarter, last_quarter = _swings_by_half(inputs[len(inputs) // 2 :])
    is_shrinking = later <= max(2 * TOLERANCE, 0.97 * earlier)
    is_not_regrowing = last_quarter <= max(TOLERANCE / 2, third_quarter)
    return is_shrinking and is_not_regrowing


def _is_creeping(errors: Array) -> bool:
    """Return whether each error that is left falls at every sample, and has not levelled off.

    `errors` has the shape (samples, outputs).
    """
    sizes = np.abs(errors)
    is_falling = (np.diff(sizes, axis=0) <= 0).all(axis=0) & (sizes[-1] < CREEP_RATIO * sizes[0])
    is_small = sizes.max(axis=0) <= TOLERANCE
    return bool((is_falling | is_small).all())
