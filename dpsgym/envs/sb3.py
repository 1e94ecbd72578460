"""The native vector environment as a Stable-Baselines3 `VecEnv`."""

import functools
import time
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices

from dpsgym._support.arrays import Frame, Mask, Signal
from dpsgym._support.files import Json
from dpsgym.backends.numba.episodes.batch import TrueState
from dpsgym.backends.numba.episodes.totals import Totals
from dpsgym.envs.env import INFO
from dpsgym.envs.vector import PlantVectorEnv
from dpsgym.tasks import Benchmark


class _Copy:
    """One copy, as the single environment that `get_attr` and `env_method` expect."""

    def __init__(self, owner: "SB3VecEnv", index: int) -> None:
        self._owner = owner
        self._env = owner.env
        self._index = index
        self.observation_space = owner.env.single_observation_space
        self.action_space = owner.env.single_action_space

    def __getattr__(self, name: str) -> object:
        if name.startswith("_") or name == "step":
            raise AttributeError(f"One copy has no {name}. The copies step together.")
        shared = getattr(self._env, name)
        return shared[self._index] if name in ("np_random", "np_random_seed") else shared

    def has_wrapper_attr(self, name: str) -> bool:
        return hasattr(self, name)

    def get_wrapper_attr(self, name: str) -> object:
        return getattr(self, name)

    def set_wrapper_attr(self, name: str, value: object, *, force: bool = True) -> bool:
        if is_set := force or hasattr(self, name):
            self._owner.set_attr(name, value, self._index)
        return is_set

    def get_episode_rewards(self) -> list[float]:
        return [episode["r"] for episode in self._owner.episodes[self._index]]

    def get_episode_lengths(self) -> list[int]:
        return [episode["l"] for episode in self._owner.episodes[self._index]]

    def get_episode_times(self) -> list[float]:
        return [episode["t"] for episode in self._owner.episodes[self._index]]

    def get_total_steps(self) -> int:
        return self._owner.total_steps

    def reset(self, *, seed: int | None = None, options: Json | None = None) -> tuple[Signal, Json]:
        env = self._env
        index = self._index
        mask = np.arange(env.num_envs) == index
        obs, info = env.reset(
            seed=[seed] * len(mask), options={**(options or {}), "reset_mask": mask}
        )
        self._owner.begin_episodes(mask)
        return obs[index], {key: info[key][index] for key in INFO}

    def profiles(self) -> TrueState:
        return self._env.batch.true_state(self._index)

    def true_parameters(self) -> dict[str, float]:
        return self._env.batch.true_parameters(self._index)

    def totals(self) -> Totals:
        return self._env.batch.totals(self._index)

    def render(self) -> Frame | None:
        return self._env.frame(self._index)


class SB3VecEnv(VecEnv):
    """`SB3VecEnv("CounterFlowPFR", 16, scenario="robust")`, with the keywords of `gym.make_vec`.

    It acts as a `DummyVecEnv` of environments that each have a `Monitor`.
    """

    def __init__(self, env: str | Benchmark, num_envs: int = 1, **keywords: Any) -> None:
        self.env = PlantVectorEnv(env, num_envs, autoreset_mode=AutoresetMode.SAME_STEP, **keywords)
        self.problem = self.env.problem
        self._started = time.time()
        self._returns = np.zeros(num_envs)
        self._lengths = np.zeros(num_envs, int)
        self.episodes: list[list[Json]] = [[] for _ in range(num_envs)]  # as each `Monitor` keeps
        self.total_steps = 0
        super().__init__(num_envs, self.env.single_observation_space, self.env.single_action_space)
        self.metadata = {**self.env.metadata}
        self._actions: Any = None

    @functools.cached_property
    def _copies(self) -> list[_Copy]:
        return [_Copy(self, index) for index in range(self.env.num_envs)]

    def begin_episodes(self, chosen: Mask | slice) -> None:
        self._returns[chosen] = 0.0
        self._lengths[chosen] = 0

    def reset(self) -> Any:
        is_plain = np.array([not options for options in self._options])
        obs, info = self.env.reset(seed=self._seeds, options={"reset_mask": is_plain})
        self.begin_episodes(slice(None))
        for copy in np.flatnonzero(~is_plain).tolist():
            obs[copy], fresh = self._copies[copy].reset(
                seed=self._seeds[copy], options=self._options[copy]
            )
            for key in INFO:
                info[key][copy] = fresh[key]
        self.reset_infos = _unbatch(info)
        self._reset_seeds()
        self._reset_options()
        return obs

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        obs, rewards, terminated, truncated, info = self.env.step(self._actions)
        infos = _unbatch(info)
        self._returns += rewards
        self._lengths += 1
        self.total_steps += 1
        if "final_obs" in info:
            finals = _unbatch(info["final_info"])
            for copy in np.flatnonzero(info["_final_obs"]).tolist():
                self.reset_infos[copy], infos[copy] = infos[copy], finals[copy]
                infos[copy]["terminal_observation"] = info["final_obs"][copy]
                infos[copy]["TimeLimit.truncated"] = bool(truncated[copy] > terminated[copy])
                infos[copy]["episode"] = {
                    "r": round(float(self._returns[copy]), 6),
                    "l": int(self._lengths[copy]),
                    "t": round(time.time() - self._started, 6),
                }
                self.episodes[copy].append(infos[copy]["episode"])
            self.begin_episodes(info["_final_obs"])
        return obs, rewards.astype(np.float32), terminated | truncated, infos

    def close(self) -> None:
        self.env.close()

    def get_images(self) -> Any:
        return list(self.env.render() or [None] * self.num_envs)

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self._copies[k], attr_name) for k in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        chosen = list(self._get_indices(indices))
        if hasattr(self.env, attr_name):
            if len(chosen) < self.num_envs:
                raise ValueError(f"The copies share {attr_name}, so it is set on all or none.")
            setattr(self.env, attr_name, value)
            return
        for k in chosen:
            setattr(self._copies[k], attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        return [method(*args, **kwargs) for method in self.get_attr(method_name, indices)]

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]


def _unbatch(info: dict[str, Any]) -> list[dict[str, Any]]:
    columns = [info[key].tolist() if info[key].ndim == 1 else info[key] for key in INFO]
    return [
        {
            "time": now,
            "outputs": outputs,
            "setpoints": setpoints,
            "inputs": inputs,
            "ism": ism,
            "cost": cost,
            "loss": loss,
            "TimeLimit.truncated": False,
        }
        for now, outputs, setpoints, inputs, ism, cost, loss in zip(*columns, strict=True)
    ]
