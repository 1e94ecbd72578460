"""A loop's responses to a setpoint, to a load and to the loss of each sensor."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dpsgym._support.arrays import Array, Signal
from dpsgym.agents.protocol import Agent
from dpsgym.backends.numba.monitor import SolverError
from dpsgym.deploy.commissioning.margins import step_trial
from dpsgym.deploy.controller import Controller
from dpsgym.deploy.driving import call_for
from dpsgym.envs.loop import Act, closed_loop
from dpsgym.loop_check.trials import CHANGE_TIME, LOAD, EquipmentError, LoopTrial
from dpsgym.nominal.scales import output_spreads, settling_samples
from dpsgym.tasks import Problem

DURATION = 6.0  # settling times
STEP_BAND = 0.05  # of a step, within which an output has settled
LOAD_BAND = 0.01  # of a setpoint's half-range, likewise after a load
MOST_SENSORS = 24  # whose loss is tried


class Response(NamedTuple):
    """What a loop does after a change at the time 0. The arrays have a row for each sample.

    Attributes:
        peaks: for each output, its overshoot as a fraction of a step, or else its largest error.
        settling_times: for each output, when it enters its band for good. It is NaN if it does not.
        has_run_away: whether the response was cut short.
    """

    times: Array
    outputs: Array
    setpoints: Array
    inputs: Array
    peaks: Array
    settling_times: Array
    has_run_away: bool


class SensorLoss(NamedTuple):
    """What happens if a sensor is lost just before a step of the setpoints, under a load.

    Attributes:
        in_charge: as for a `Controller`.
        errors: each output's mean error over the last settling time, or None after a runaway.
    """

    sensor: str
    mode: str
    in_charge: str
    errors: Array | None


def _simulated(trial: LoopTrial, act: Act) -> tuple[Array, Array, Array, bool]:
    """Return a trial's outputs, setpoints and inputs at each sample, and whether it ran away."""
    env = trial.environment(DURATION * trial.problem.settling_time)
    obs, info = env.reset(seed=0)
    infos = [info]
    has_run_away = False
    try:
        for step in closed_loop(env, act, obs):
            infos.append(step.info)
            has_run_away = step.terminated
    except SolverError:
        has_run_away = True
    outputs, setpoints, inputs = (
        np.array([info[name] for info in infos]) for name in ("outputs", "setpoints", "inputs")
    )
    return outputs, setpoints, inputs, has_run_away


def _response(trial: LoopTrial, agent: Agent, changes_at: int) -> Response:
    problem = trial.problem
    agent.reset()
    outputs, setpoints, inputs, has_run_away = _simulated(trial, agent.act)
    times: Array = (np.arange(len(outputs), dtype=float) - changes_at) * problem.sample_time
    steps = trial.last_setpoints - trial.first_setpoints
    errors = outputs - trial.last_setpoints
    overshoots = (errors / np.where(steps, steps, 1.0)).max(axis=0).clip(0)
    peaks = np.where(steps, overshoots, np.abs(errors).max(axis=0))

    bands = np.where(steps, STEP_BAND * np.abs(steps), LOAD_BAND * output_spreads(problem))
    settling_times = []
    for is_outside in (np.abs(errors) > bands).T:
        first_inside = np.flatnonzero(is_outside).max(initial=-1) + 1
        has_settled = not has_run_away and first_inside < len(times) - settling_samples(problem)
        settling_times.append(max(times[first_inside], 0.0) if has_settled else math.nan)
    return Response(
        times, outputs, setpoints, inputs, peaks, np.array(settling_times), has_run_away
    )


def setpoint_response(problem: Problem, agent: Agent) -> Response | None:
    """Return the response to the loop check's step, or None if the setpoints are fixed."""
    trial = step_trial(problem)
    if np.array_equal(trial.first_setpoints, trial.last_setpoints):
        return None
    return _response(trial, agent, settling_samples(problem, CHANGE_TIME))


def load_response(problem: Problem, agent: Agent) -> Response:
    """Return the response to the loop check's load."""
    step = step_trial(problem)
    trial = replace(step, last_setpoints=step.first_setpoints, error=EquipmentError(load=LOAD))
    return _response(trial, agent, 0)


def _loss_of(controller: Controller, sensor: str, trial: LoopTrial) -> SensorLoss:
    problem = controller.problem
    lost_from = max(settling_samples(problem, CHANGE_TIME) - 1, 1)
    modes: list[str] = []

    def act(obs: Signal) -> Signal:
        call = call_for(controller, obs)
        if len(modes) >= lost_from:
            call["readings"][sensor] = math.nan
        move = controller.step(len(modes) * problem.sample_time, **call)
        modes.append(move.mode)
        return problem.action(list(move.inputs.values()))

    controller.reset(from_manual=False)
    outputs, _, _, has_run_away = _simulated(trial, act)
    errors = outputs[-settling_samples(problem) :].mean(axis=0) - trial.last_setpoints
    return SensorLoss(sensor, modes[-1], controller.in_charge, None if has_run_away else errors)


def sensor_losses(controller: Controller) -> list[SensorLoss]:
    """Return what the loss of each sensor does. Of very many, only some are tried."""
    gauges = controller.gauges
    count = len(gauges.names)
    spread = np.linspace(0, count - 1, min(count, MOST_SENSORS)).round().astype(int)
    trial = replace(step_trial(controller.problem), error=EquipmentError(load=LOAD))
    tried = sorted({*spread, *gauges.of_outputs})
    losses = [_loss_of(controller, gauges.names[gauge], trial) for gauge in tried]
    controller.reset()
    return losses
