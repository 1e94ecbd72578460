"""Running an agent through episodes, and what is noted of each."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dpsgym.agents.protocol import Agent
from dpsgym.agents.recipes import Recipe
from dpsgym.arrays import Array
from dpsgym.envs.env import INFO
from dpsgym.files import Json
from dpsgym.scoring.environments import Env, EnvLike, environment, unwrapped
from dpsgym.workers.process import heartbeat

WARM_UP_MOVES = 4
ROUNDING = float(np.finfo(np.float32).eps)  # of an action, which is no movement


class Figures(NamedTuple):
    """One episode's. `movement` is the sum of the action's absolute changes."""

    ism: float
    runaway: bool
    failures: int
    movement: float
    median_seconds: float
    worst_seconds: float
    operations: float | None  # per step


@dataclass(frozen=True)
class Trajectory:
    """A row for the start and each step. `fields` has the true profiles at `x`, if asked for."""

    figures: Figures
    times: Array
    outputs: Array
    setpoints: Array
    inputs: Array
    isms: Array
    x: Array
    fields: dict[str, Array]


def run_episode(
    env: Env, agent: Agent, seed: int = 0, *, options: Json | None = None, profiles: bool = False
) -> Trajectory:
    """One episode, from `env.reset(seed=seed, options=options)`."""
    inner = unwrapped(env)
    obs, info = env.reset(seed=seed, options=options)
    agent.reset()
    counted = [getattr(agent, name, None) or 0 for name in ("failures", "operations")]
    infos, seconds, states = [info], [], [inner.profiles()]
    terminated = truncated = False
    while not (terminated or truncated):
        started = time.perf_counter()
        action = agent.act(obs)
        seconds.append(time.perf_counter() - started)
        obs, _, terminated, truncated, info = env.step(action)
        infos.append(info)
        if profiles:
            states.append(inner.profiles())
        heartbeat()
    times, outputs, setpoints, inputs, isms = (np.array([i[key] for i in infos]) for key in INFO)
    moves = np.abs(np.diff(inputs, axis=0)) / inner.problem.plant.input_spreads
    operations = getattr(agent, "operations", None)
    figures = Figures(
        ism=float(isms[-1]),
        runaway=bool(terminated),
        failures=int(getattr(agent, "failures", 0) - counted[0]),
        movement=float(moves[moves > ROUNDING].sum()),
        median_seconds=float(np.median(seconds)),
        worst_seconds=max(seconds),
        operations=None if operations is None else float(operations - counted[1]) / len(seconds),
    )
    fields = {name: np.array([state.fields[name] for state in states]) for name in states[0].fields}
    return Trajectory(figures, times, outputs, setpoints, inputs, isms, states[0].x, fields)


class Played(NamedTuple):
    episodes: list[Figures]
    first: Trajectory
    offline_seconds: float | None
    curve: list[list[float]] | None


def play(env: EnvLike, keywords: Json, recipe: Recipe, seeds: Sequence[int]) -> Played:
    """Build an agent, and run it on some seeds. This is the job that workers get."""
    made = environment(env, keywords)
    heartbeat()
    agent = recipe.build(made)
    # A few moves first, so that no compilation is timed.
    obs, _ = made.reset(seed=0)
    agent.reset()
    for _ in range(WARM_UP_MOVES):
        obs, _, terminated, truncated, _ = made.step(agent.act(obs))
        if terminated or truncated:
            break
    runs = [run_episode(made, agent, seed) for seed in seeds]
    seconds, curve = getattr(agent, "offline_seconds", None), getattr(agent, "learning_curve", None)
    return Played([run.figures for run in runs], runs[0], seconds, curve)
