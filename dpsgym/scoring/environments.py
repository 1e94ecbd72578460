"""From a name and keywords, or a made environment, to the environment and its setup."""

import functools
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from dpsgym.envs.env import PlantEnv
from dpsgym.plants import find_benchmark
from dpsgym.scenarios import Benchmark
from dpsgym.scenarios.setup import Setup, set_up


def is_made(env: Any, keywords: Mapping[str, Any]) -> bool:
    """Whether `env` is an environment, and not a name that goes with `keywords`."""
    if not hasattr(env, "unwrapped"):
        return False
    if not isinstance(env.unwrapped, PlantEnv):
        raise ValueError(f"{env} is not a single dpsgym environment. Make one with gym.make.")
    if keywords:
        raise TypeError(f"Give {', '.join(keywords)} to gym.make, or name the environment.")
    return True


def as_key(keywords: Mapping[str, Any]) -> str:
    return json.dumps(keywords, sort_keys=True, default=lambda value: np.asarray(value).tolist())


@functools.lru_cache(maxsize=32)
def _environment(benchmark: Benchmark, keywords: str) -> PlantEnv:
    return PlantEnv(benchmark, **json.loads(keywords))


def environment(env: Any, keywords: dict[str, Any]) -> Any:
    """A made environment as it is, or a shared one for a name. Use it from one thread only."""
    return env if is_made(env, keywords) else _environment(find_benchmark(env), as_key(keywords))


@functools.lru_cache(maxsize=64)
def _setup(benchmark: Benchmark, keywords: str) -> Setup:
    return set_up(benchmark, json.loads(keywords))


def setup_of(env: Any, keywords: Mapping[str, Any]) -> Setup:
    if is_made(env, keywords):
        return env.unwrapped.batch.setup
    return _setup(find_benchmark(env), as_key(keywords))
