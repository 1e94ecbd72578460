"""From a name and keywords, or a made environment, to the environment and its setup."""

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


def plants_of(names: Sequence[str], scenario: object = None) -> list[str]:
    """No names, or "all", stand for the built-in plants that have the scenario."""
    if list(names) not in ([], ["all"]):
        return list(dict.fromkeys(names))
    having = [name for name in PLANTS if scenario and scenario in [*find_benchmark(name).scenarios]]
    return having or list(PLANTS)  # the first of which refuses a scenario that none has


def listed(envs: EnvLike | Sequence[EnvLike], scenario: object) -> list[EnvLike]:
    """From one environment, a list of them, or "all"."""
    if isinstance(envs, str):
        return [*plants_of([envs], scenario)]
    found: list[EnvLike] = list(envs) if isinstance(envs, Sequence) else [envs]
    if not found:
        raise ValueError('Give at least one plant, or "all".')
    return found


def unwrapped(env: Env, keywords: Mapping[str, object] | None = None) -> PlantEnv:
    """A made environment has had its keywords, so any more are refused."""
    if not isinstance(env.unwrapped, PlantEnv):
        raise ValueError(f"{env} is not a single dpsgym environment. Make one with gym.make.")
    if keywords:
        raise TypeError(f"Give {', '.join(keywords)} to gym.make, or name the environment.")
    return env.unwrapped


def as_key(keywords: Mapping[str, object]) -> str:
    return json.dumps(keywords, sort_keys=True, default=lambda value: np.asarray(value).tolist())


@functools.lru_cache(maxsize=32)
def _environment(benchmark: Benchmark, keywords: str, _thread: int) -> PlantEnv:
    return PlantEnv(benchmark, **json.loads(keywords))


def environment(env: EnvLike, keywords: Mapping[str, object]) -> Env:
    """A made environment as it is, or for a name one that this thread keeps."""
    if not isinstance(env, gym.Env | gym.vector.VectorEnv):
        return _environment(find_benchmark(env), as_key(keywords), threading.get_ident())
    unwrapped(env, keywords)
    return env


@functools.lru_cache(maxsize=64)
def _setup(benchmark: Benchmark, keywords: str) -> Setup:
    return set_up(benchmark, json.loads(keywords))


def setup_of(env: EnvLike, keywords: Mapping[str, object]) -> Setup:
    if not isinstance(env, gym.Env | gym.vector.VectorEnv):
        return _setup(find_benchmark(env), as_key(keywords))
    return unwrapped(env, keywords).batch.setup


def wrappers_of(env: EnvLike) -> list[str]:
    """From the outside in, but for the two that `gym.make` adds, which change nothing."""
    spec = getattr(env, "spec", None)
    found = []
    layers = [(w.name, w.kwargs or {}) for w in spec.additional_wrappers][::-1] if spec else []
    while isinstance(env, gym.Env) and type(env) is not PlantEnv:
        name = type(env).__name__
        given = dict[str, object]()
        if layers and layers[0][0] == name:
            given = layers.pop(0)[1]
        if type(env) is gym.wrappers.TimeLimit and env.spec:
            given = {"max_episode_steps": env.spec.max_episode_steps}
        if type(env) not in (gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker):
            listed = ", ".join(f"{k}={getattr(v, '__name__', v)}" for k, v in given.items())
            found.append(f"{name}({listed})")
        if not isinstance(env, gym.Wrapper):  # a subclass of ours, which may change anything too
            break
        env = env.env
    return found


def describe_task(env: EnvLike, **keywords: object) -> Json:
    """The task as plain, versioned JSON: plant, scenario, sensors, and the scaling of observations
    and rewards. Defaults are left out. A result's `env_fingerprint` is a digest of this."""
    return identity.describe(setup_of(env, keywords))


def setup_for_learning(env: EnvLike, keywords: Mapping[str, object]) -> Setup:
    setup = setup_of(env, keywords)
    if setup.scenario.shifted:
        raise ValueError(
            f"Nothing is tuned or trained on {setup.name}, which measures generalisation. "
            "Use the scenario operate: its presets and policies serve both."
        )
    return setup
