"""What a `Controller` learns in simulation before it runs: usual readings, and which are needed."""

import warnings
from typing import NamedTuple

import numpy as np

from dpsgym._support.arrays import Array, Mask
from dpsgym.agents.building import make_agent
from dpsgym.agents.protocol import Agent, DoesNotFit
from dpsgym.backends.numba.monitor import SolverError
from dpsgym.deploy.gauges import Gauges
from dpsgym.envs.env import PlantEnv
from dpsgym.envs.loop import closed_loop
from dpsgym.experiments.seeds import seeds
from dpsgym.nominal.scales import settling_samples
from dpsgym.tasks import Problem

EPISODES = 4  # the simulated episodes that the gauges' limits are taken from
PROBE_SAMPLES = 20  # for which a reading is falsified, to see whether the agent minds
PROBE_SIZE = 2.0  # half-ranges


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


def roughest_episode(env: PlantEnv) -> Array:
    """Return the observations while the inputs go from bound to bound, as in a cold start."""
    problem = env.problem
    obs, _ = env.reset(seed=seeds("tuning", 1)[0])
    rows = [obs, obs]  # There are two, even if the first step runs away.
    stay = max(min(settling_samples(problem), problem.steps // 3), 1)
    try:
        for sample in range(problem.steps):
            action = np.full(len(problem.plant.inputs), 1 if sample // stay % 2 else -1, np.float32)
            obs, _, terminated, *_ = env.step(action)
            if terminated:
                break
            rows.append(obs)
    except SolverError:
        pass  # What the solver could follow is enough.
    return np.array(rows, float)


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
