"""A loop's margins, found by bisection on simulations, so that they hold for any agent."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypedDict

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.agents.protocol import Agent
from dpsgym.backends.numba.monitor import SolverError
from dpsgym.envs.loop import closed_loop
from dpsgym.loop_check.settling import LEAST_WINDOW, settling_symptom
from dpsgym.loop_check.trials import EquipmentError, LoopTrial, margin_trials
from dpsgym.nominal.scales import output_spreads, settling_samples
from dpsgym.tasks import Problem

MOST_GAIN = 16.0  # The gains that are tried lie between this and its inverse.
MOST_DELAY = 2.0  # settling times
MOST_LOAD = 1.0  # half-ranges of the inputs
BISECTIONS = 7
NUDGE = 0.1  # of the loop check's step, which is small enough to keep a loop linear
WINDOWS = 6  # A trial lasts at most so many windows,
WINDOW = 4.0  # each of so many settling times.
STILL = 2e-4  # half-ranges, under which a swing has died out
DECAY = 0.9  # A swing decays if it falls under this fraction of itself in two windows.
ADRIFT = 0.5  # An error of so many half-ranges is no small oscillation.


class Margins(TypedDict):
    """What a loop tolerates. A value at the end of the range that was tried may be better still.

    Attributes:
        gain: the least and the greatest factor on the plant's gain at which a small oscillation
            decays. Both are NaN if it does not decay on the model itself.
        delay: the longest further dead time, in the plant's unit, likewise.
        load: the largest load on every input, in its half-range, that the loop settles under.
    """

    gain: tuple[float, float]
    delay: float
    load: float


def step_trial(problem: Problem) -> LoopTrial:
    """Return the loop check's step of the setpoints, on a plant that has no error."""
    trials = margin_trials(problem, 1.0)
    largest = max(trials, key=lambda one: np.abs(one.last_setpoints - one.first_setpoints).sum())
    return replace(largest, error=EquipmentError(), is_within_reach=True)


def _swing(signals: Array) -> float:
    """Return how far any signal goes back and forth. One that only creeps has no swing."""
    travel = np.abs(np.diff(signals, axis=0)).sum(axis=0)
    back_and_forth = (travel - np.abs(signals[-1] - signals[0])) / 2
    return float(np.minimum(np.ptp(signals, axis=0), back_and_forth).max())


def _decays(trial: LoopTrial, agent: Agent) -> bool:
    """Return whether the oscillation that a trial starts dies down."""
    problem = trial.problem
    window = max(settling_samples(problem, WINDOW), 4 * LEAST_WINDOW)
    scales = np.append(output_spreads(problem), problem.plant.input_spreads)
    outputs = len(trial.last_setpoints)
    rows = []
    swings = []
    agent.reset()
    obs, _ = trial.env.reset(seed=0)
    try:
        for sample, step in enumerate(closed_loop(trial.env, agent.act, obs), 1):
            if step.terminated:
                return False
            errors = step.info["outputs"] - trial.last_setpoints
            rows.append(np.append(errors, step.info["inputs"]) / scales)
            if sample % window:
                continue
            swings.append(_swing(np.array(rows[-window:])))
            if np.abs(rows[-1][:outputs]).max() > ADRIFT and not problem.is_economic:
                return False
            if len(swings) > 1 and swings[-1] < max(STILL, swings[-2] / 10):
                return True
            if len(swings) == WINDOWS:
                break
    except SolverError:
        return False
    return swings[-1] < DECAY * swings[-3]


def _furthest(holds: Callable[[float], bool], most: float, least_gap: float = 0.0) -> float:
    """Return the largest size up to `most` that is found to hold, given that 0 does."""
    # Sizes are tried from small to large, since a loop can hold again beyond a size that fails.
    good = 0.0
    for bad in (most / 4, most / 2, most):
        if not holds(bad):
            break
        good = bad
    else:
        return most
    while bad - good > max(least_gap, most / 2**BISECTIONS):
        middle = (good + bad) / 2
        if holds(middle):
            good = middle
        else:
            bad = middle
    return good


def margins_of(problem: Problem, agent: Agent) -> Margins:
    """Return the margins about the middle of the setpoints' ranges."""
    step = step_trial(problem)
    first = step.first_setpoints
    nudge = replace(step, last_setpoints=first + NUDGE * (step.last_setpoints - first))

    def decays(gain: float = 1.0, delay: float = 0.0) -> bool:
        return _decays(replace(nudge, error=EquipmentError(gain, delay=int(delay))), agent)

    def settles(load: float) -> bool:
        for sign in (1, -1):
            agent.reset()
            trial = replace(step, last_setpoints=first, error=EquipmentError(load=sign * load))
            if settling_symptom(trial, agent, is_patient=False):
                return False
        return True

    if not decays():
        return Margins(gain=(math.nan, math.nan), delay=math.nan, load=0.0)
    octaves = math.log2(MOST_GAIN)
    least_gain = 2 ** -_furthest(lambda size: decays(gain=2**-size), octaves)
    most_gain = 2 ** _furthest(lambda size: decays(gain=2**size), octaves)
    most_samples = max(settling_samples(problem, MOST_DELAY), 4)
    samples = int(_furthest(lambda size: decays(delay=size), most_samples, least_gap=0.5))
    load = _furthest(settles, MOST_LOAD, least_gap=0.02)
    return Margins(gain=(least_gain, most_gain), delay=samples * problem.sample_time, load=load)
