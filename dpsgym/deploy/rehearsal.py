"""What a `Controller` learns in simulation before it runs: usual readings, and which are needed."""

import contextlib
import warnings
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dpsgym._support.arrays import Array, Mask, Signal
from dpsgym.agents.building import make_agent
from dpsgym.agents.protocol import Agent, DoesNotFit
from dpsgym.backends.numba.monitor import SolverError
from dpsgym.deploy.gauges import Gauges, StirredPlant, shown_readings
from dpsgym.envs.env import PlantEnv
from dpsgym.envs.loop import closed_loop
from dpsgym.experiments.seeds import seeds
from dpsgym.loop_check.trials import LoopTrial
from dpsgym.nominal.scales import settling_samples
from dpsgym.nominal.stability import is_stable
from dpsgym.tasks import Problem

EPISODES = 4  # the simulated episodes that the gauges' limits are taken from
PROBE_SAMPLES = 20  # for which a reading is falsified, to see whether the agent minds
PROBE_SIZE = 2.0  # half-ranges
TEST_STEP = 0.1  # half-ranges of an input, for its step response
RESPONSE_TIME = 2.0  # settling times, for which that response is followed


class Backup(NamedTuple):
    """The `pid` that takes over from an agent, with the gauges that it needs and its episodes."""

    agent: Agent
    needs: Mask
    episodes: list[Array]


def usual_episodes(env: PlantEnv, agent: Agent) -> list[Array]:
    """Return the observations of a few episodes, each with the shape (samples, entries)."""
    episodes = []
    for seed in seeds("tuning", EPISODES):
        obs, _ = env.reset(seed=seed)
        agent.reset()
        rows = [obs]
        for step in closed_loop(env, agent.act, obs):
            # The observation after a runaway says nothing of what is usual.
            rows.append(rows[-1] if step.terminated else step.obs)
        episodes.append(np.array(rows, float))
    return episodes


def _open_loop(env: PlantEnv, first_obs: Signal, actions: Iterable[Array]) -> Array:
    """Return the first observation and that after each action, as far as the plant survives."""
    rows = [first_obs, first_obs]  # There are two, even if the first step runs away.
    with contextlib.suppress(SolverError):
        for action in actions:
            obs, _, terminated, *_ = env.step(action.astype(np.float32))
            if terminated:
                break
            rows.append(obs)
    return np.array(rows, float)


def _rough_episodes(env: PlantEnv) -> list[Array]:
    """Return the observations while the inputs go from bound to bound, and in a cold start.

    In the cold start, each field of a stable plant begins at the low end of its range.
    """
    problem = env.problem
    plant = problem.plant
    seed = seeds("tuning", 1)[0]
    stay = max(min(settling_samples(problem), problem.steps // 3), 1)
    sides = np.where(np.arange(problem.steps) // stay % 2, 1.0, -1.0)
    actions = np.outer(sides, np.ones(len(plant.inputs)))
    episodes = [_open_loop(env, env.reset(seed=seed)[0], actions)]
    if is_stable(problem):
        cold = {field.name: [field.range[0]] * 2 for field in plant.fields if not field.is_lumped}
        obs, _ = env.reset(seed=seed, options={"state": cold})
        episodes.append(_open_loop(env, obs, -actions[:stay]))
    return episodes


def _step_responses(problem: Problem) -> Array:
    """Return `StirredPlant.step_responses` about the middle setpoints, or 0 unless it is stable."""
    spreads = problem.plant.input_spreads
    samples = settling_samples(problem, RESPONSE_TIME)
    responses = np.zeros((samples + 2, len(problem.instruments), len(spreads)))
    if not is_stable(problem):
        return responses
    middle = np.mean(problem.setpoint_ranges, axis=1)
    env = LoopTrial(problem, {}, middle, middle).env

    def readings_after(step: Array) -> Array:
        obs, _ = env.reset(seed=0)
        action = obs[problem.sensors.parts.inputs] + step
        readings = shown_readings(problem, _open_loop(env, obs, [action] * samples))
        return np.pad(readings, [(0, len(responses) - len(readings)), (0, 0)], "edge")

    for k, step in enumerate(TEST_STEP * np.eye(len(spreads))):
        change = readings_after(step) - readings_after(-step)
        responses[..., k] = change / (2 * TEST_STEP * spreads[k])
    return responses


def stirred(env: PlantEnv) -> StirredPlant:
    """Return what the instruments show when the inputs move, however a controller moves them."""
    return StirredPlant(_rough_episodes(env), _step_responses(env.problem))


def needed_gauges(problem: Problem, agent: Agent, gauges: Gauges, episode: Array) -> Mask:
    """Return whether the agent's moves depend on each gauge.

    A measured parameter is never needed. Its last value serves, and feedback makes up the rest.
    """
    parts = problem.sensors.parts
    entries = np.arange(len(problem.sensors.names))
    instrument_entries = np.append(entries[: parts.parameters.stop], entries[parts.errors])
    signs = np.where(instrument_entries >= parts.errors.start, -1.0, 1.0)
    observations = episode[:PROBE_SAMPLES].astype(np.float32)
    agent.reset()
    actions = [np.array(agent.act(obs)) for obs in observations]

    def minds(gauge: int, size: float) -> bool:
        is_of_gauge = gauges.of_instruments == gauge
        falsified = observations.copy()
        falsified[:, instrument_entries[is_of_gauge]] += size * signs[is_of_gauge]
        agent.reset()
        pairs = zip(falsified, actions, strict=True)
        return any(not np.allclose(agent.act(obs), action, 0, 1e-6) for obs, action in pairs)

    return np.array(
        [
            not is_parameter and (minds(gauge, PROBE_SIZE) or minds(gauge, -PROBE_SIZE))
            for gauge, is_parameter in enumerate(gauges.is_parameter)
        ],
        bool,
    )


def backup_for(env: PlantEnv, gauges: Gauges) -> Backup | None:
    """Return the default `pid`, or None if none passes the loop check."""
    try:
        with warnings.catch_warnings():
            # How this pid came by its tuning is no concern of a user who asked for another agent.
            warnings.simplefilter("ignore", UserWarning)
            agent = make_agent("pid", env)
    except DoesNotFit:
        return None
    episodes = usual_episodes(env, agent)
    return Backup(agent, needed_gauges(env.problem, agent, gauges, episodes[0]), episodes)
