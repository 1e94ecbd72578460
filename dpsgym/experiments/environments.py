"""Finding the environment and the setup that a caller means.

A caller either names a plant and gives the keywords of `gym.make`, or passes an environment that
is made already. The functions here take both forms.
"""

import functools
import json
import threading
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import gymnasium as gym
import numpy as np

from dpsgym._support.arrays import Signal
from dpsgym._support.files import Json
from dpsgym.envs.env import PlantEnv
from dpsgym.plants.catalogue import PLANTS
from dpsgym.plants.registry import find_benchmark
from dpsgym.tasks import Benchmark, identity
from dpsgym.tasks.setup import Setup, set_up

Env: TypeAlias = gym.Env[Signal, Signal]
EnvLike: TypeAlias = str | Benchmark | Env

# `gym.make` adds these two wrappers, which change nothing of the task.
_NEUTRAL_WRAPPERS = gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker


def plants_of(names: Sequence[str], scenario: object = None) -> list[str]:
    """Return the plants' names without repeats.

    No names, or "all", stand for the built-in plants that have the scenario.
    """
    if list(names) not in ([], ["all"]):
        return list(dict.fromkeys(names))
    if not scenario:
        return list(PLANTS)
    # The scenario is not checked yet and may be unhashable, so it is looked up in a list.
    with_scenario = [name for name in PLANTS if scenario in list(find_benchmark(name).scenarios)]
    # If no plant has the scenario, the first plant is left to refuse it.
    return with_scenario or list(PLANTS)


def env_list(envs: EnvLike | Sequence[EnvLike], scenario: object) -> list[EnvLike]:
    """Return a list of environments, given a single one, a sequence of them, or "all"."""
    if isinstance(envs, str):
        return list(plants_of([envs], scenario))
    if not isinstance(envs, Sequence):
        return [envs]
    if not envs:
        raise ValueError('Give at least one plant, or "all".')
    return list(envs)


def unwrapped(env: Env, keywords: Mapping[str, object] | None = None) -> PlantEnv:
    """Return the `PlantEnv` inside a made environment.

    Any `keywords` are refused, since the environment got its keywords when it was made.
    """
    if not isinstance(env.unwrapped, PlantEnv):
        raise ValueError(f"{env} is not a single dpsgym environment. Make one with gym.make.")
    if keywords:
        raise TypeError(f"Give {', '.join(keywords)} to gym.make, or name the environment.")
    return env.unwrapped


def as_key(keywords: Mapping[str, object]) -> str:
    """Return the keywords as JSON text, which can be hashed. Arrays become lists."""
    return json.dumps(keywords, sort_keys=True, default=lambda value: np.asarray(value).tolist())


@functools.lru_cache(maxsize=32)
def _cached_environment(benchmark: Benchmark, keywords: str, _thread: int) -> PlantEnv:
    """Make an environment. The thread is part of the key, so that no two threads share one."""
    return PlantEnv(benchmark, **json.loads(keywords))


def environment(env: EnvLike, keywords: Mapping[str, object]) -> Env:
    """Return a made environment as it is, or else this thread's cached one for the plant."""
    if isinstance(env, gym.Env | gym.vector.VectorEnv):
        unwrapped(env, keywords)  # This refuses a vector environment, and any keywords.
        return env
    return _cached_environment(find_benchmark(env), as_key(keywords), threading.get_ident())


@functools.lru_cache(maxsize=64)
def _cached_setup(benchmark: Benchmark, keywords: str) -> Setup:
    return set_up(benchmark, json.loads(keywords))


def setup_of(env: EnvLike, keywords: Mapping[str, object]) -> Setup:
    """Return an environment's setup. For a named plant, no environment is made."""
    if isinstance(env, gym.Env | gym.vector.VectorEnv):
        return unwrapped(env, keywords).batch.setup
    return _cached_setup(find_benchmark(env), as_key(keywords))


def setup_for_learning(env: EnvLike, keywords: Mapping[str, object]) -> Setup:
    """Return the setup for tuning or training, and refuse a scenario that tests generalisation."""
    setup = setup_of(env, keywords)
    if setup.scenario.is_held_out:
        raise ValueError(
            f"Nothing is tuned or trained on {setup.name}, which measures generalisation. "
            "Use the scenario operate: its presets and policies serve there too."
        )
    return setup


def wrappers_of(env: EnvLike) -> list[str]:
    """Describe an environment's wrappers from the outside in, as in "ClipAction()".

    A subclass of `PlantEnv` is listed too, since it may change anything that a wrapper can.
    """
    spec = getattr(env, "spec", None)
    # The spec has the arguments of the wrappers that record theirs, with the outermost last.
    recorded = list(spec.additional_wrappers) if spec else []
    descriptions = []
    while isinstance(env, gym.Env) and type(env) is not PlantEnv:
        name = type(env).__name__
        arguments: Mapping[str, object] = {}
        if recorded and recorded[-1].name == name:
            arguments = recorded.pop().kwargs or {}
        if type(env) is gym.wrappers.TimeLimit and env.spec:
            arguments = {"max_episode_steps": env.spec.max_episode_steps}
        if type(env) not in _NEUTRAL_WRAPPERS:
            descriptions.append(_as_call(name, arguments))
        if not isinstance(env, gym.Wrapper):
            break
        env = env.env
    return descriptions


def _as_call(name: str, arguments: Mapping[str, object]) -> str:
    """Write a constructor's call. A function is shown by name, since its address would vary."""
    parts = [f"{key}={getattr(value, '__name__', value)}" for key, value in arguments.items()]
    return f"{name}({', '.join(parts)})"


def describe_task(env: EnvLike, **keywords: object) -> Json:
    """Return the task as plain, versioned JSON.

    It has the plant, the scenario, the sensors, and the scaling of observations and rewards.
    Defaults are left out. A result's `env_fingerprint` is a digest of this description.
    """
    return identity.describe(setup_of(env, keywords))
