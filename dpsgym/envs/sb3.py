"""The native vector environment as a Stable-Baselines3 `VecEnv`."""

import functools
import time
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from numpy.typing import ArrayLike
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices

from dpsgym._support.arrays import Frame, Mask, Signal
from dpsgym._support.files import Json
from dpsgym.backends.numba.episodes.batch import TrueState
from dpsgym.backends.numba.episodes.totals import Totals
from dpsgym.envs.interface import INFO_KEYS
from dpsgym.envs.vector import PlantVectorEnv
from dpsgym.tasks import Benchmark

_MONITOR_DECIMALS = 6  # that a `Monitor` rounds returns and times to


class SB3VecEnv(VecEnv):
    """Many copies of a plant for Stable-Baselines3, stepped in one compiled call.

    Make it as in `SB3VecEnv("CounterFlowPFR", 16, scenario="robust")`, with the keywords of
    `gym.make_vec`. It acts as a `DummyVecEnv` of environments that each have a `Monitor`.
    """

    def __init__(self, env: str | Benchmark, num_envs: int = 1, **keywords: Any) -> None:
        self.env = PlantVectorEnv(env, num_envs, autoreset_mode=AutoresetMode.SAME_STEP, **keywords)
        self.problem = self.env.problem
        # What each copy's `Monitor` would keep, of the present episode and of the finished ones.
        self._start_time = time.time()
        self._returns = np.zeros(num_envs)
        self._lengths = np.zeros(num_envs, int)
        self.episodes: list[list[Json]] = [[] for _ in range(num_envs)]
        self.total_steps = 0
        super().__init__(num_envs, self.env.single_observation_space, self.env.single_action_space)
        self.metadata = {**self.env.metadata}
        self._actions: Any = None

    @functools.cached_property
    def _copies(self) -> list["_CopyView"]:
        return [_CopyView(self, index) for index in range(self.env.num_envs)]

    def begin_episodes(self, chosen: Mask | slice) -> None:
        """Count the return and the length of the chosen copies from 0 again."""
        self._returns[chosen] = 0.0
        self._lengths[chosen] = 0

    def reset(self) -> Signal:
        """Reset every copy, with the seeds and the options that were set, and observe them."""
        has_options = np.array([bool(options) for options in self._options])
        obs, info = self.env.reset(seed=self._seeds, options={"reset_mask": ~has_options})
        self.begin_episodes(slice(None))
        # A reset takes one dict of options, so a copy that has its own is reset alone.
        for copy in np.flatnonzero(has_options).tolist():
            obs[copy], own_info = self._copies[copy].reset(
                seed=self._seeds[copy], options=self._options[copy]
            )
            for key in INFO_KEYS:
                info[key][copy] = own_info[key]
        self.reset_infos = _info_by_copy(info)
        self._reset_seeds()
        self._reset_options()
        return obs

    def step_async(self, actions: ArrayLike) -> None:
        """Keep the actions for `step_wait`."""
        self._actions = actions

    def step_wait(self) -> tuple[Signal, Signal, Mask, list[Json]]:
        """Step every copy, and return the observations, rewards, ends and infos.

        A copy whose episode has ended shows its next episode's first observation, with the info of
        the last step.
        """
        obs, rewards, terminated, truncated, info = self.env.step(self._actions)
        infos = _info_by_copy(info)
        self._returns += rewards
        self._lengths += 1
        self.total_steps += 1
        if "final_obs" in info:
            has_ended = info["_final_obs"]
            final_infos = _info_by_copy(info["final_info"])
            for copy in np.flatnonzero(has_ended).tolist():
                episode = {
                    "r": round(float(self._returns[copy]), _MONITOR_DECIMALS),
                    "l": int(self._lengths[copy]),
                    "t": round(time.time() - self._start_time, _MONITOR_DECIMALS),
                }
                self.episodes[copy].append(episode)
                final_info = final_infos[copy]
                final_info["terminal_observation"] = info["final_obs"][copy]
                final_info["TimeLimit.truncated"] = bool(truncated[copy] and not terminated[copy])
                final_info["episode"] = episode
                self.reset_infos[copy] = infos[copy]
                infos[copy] = final_info
            self.begin_episodes(has_ended)
        return obs, rewards.astype(np.float32), terminated | truncated, infos

    def close(self) -> None:
        """Close the vector environment."""
        self.env.close()

    def get_images(self) -> list[Frame | list[Frame | None] | None]:
        """Return each copy's picture, or None for each if there are no pictures."""
        frames = self.env.render()
        return list(frames) if frames else [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Return an attribute of each chosen copy."""
        return [getattr(self._copies[k], attr_name) for k in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        """Set an attribute of the chosen copies. One that the copies share is set on all."""
        chosen = list(self._get_indices(indices))
        if hasattr(self.env, attr_name):
            if len(chosen) < self.num_envs:
                raise ValueError(f"The copies share {attr_name}, so it is set on all or none.")
            setattr(self.env, attr_name, value)
            return
        for k in chosen:
            setattr(self._copies[k], attr_name, value)

    def env_method(
        self, method_name: str, *args: object, indices: VecEnvIndices = None, **kwargs: object
    ) -> list[Any]:
        """Call a method of each chosen copy, and return the results."""
        return [method(*args, **kwargs) for method in self.get_attr(method_name, indices)]

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None
    ) -> list[bool]:
        """Return True for each chosen copy if the class is `Monitor`, and otherwise False."""
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]


class _CopyView:
    """One copy, as the single environment in a `Monitor` that `get_attr` and `env_method` expect.

    Its methods are those of `gym.Env`, `Monitor` and `PlantEnv` that differ from copy to copy.
    Any other public attribute is the vector environment's.
    """

    def __init__(self, owner: SB3VecEnv, index: int) -> None:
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
        """Return whether the copy has an attribute."""
        return hasattr(self, name)

    def get_wrapper_attr(self, name: str) -> object:
        """Return an attribute of the copy."""
        return getattr(self, name)

    def set_wrapper_attr(self, name: str, value: object, *, force: bool = True) -> bool:
        """Set an attribute if it exists or `force` is true, and return whether it was set."""
        if not (force or hasattr(self, name)):
            return False
        self._owner.set_attr(name, value, self._index)
        return True

    def get_episode_rewards(self) -> list[float]:
        """Return the sum of the rewards of each finished episode."""
        return [episode["r"] for episode in self._owner.episodes[self._index]]

    def get_episode_lengths(self) -> list[int]:
        """Return the number of steps of each finished episode."""
        return [episode["l"] for episode in self._owner.episodes[self._index]]

    def get_episode_times(self) -> list[float]:
        """Return when each episode finished, in seconds since the environment was made."""
        return [episode["t"] for episode in self._owner.episodes[self._index]]

    def get_total_steps(self) -> int:
        """Return the number of steps that the copy has taken in all its episodes."""
        return self._owner.total_steps

    def reset(self, *, seed: int | None = None, options: Json | None = None) -> tuple[Signal, Json]:
        """Reset this copy alone, and return its observation and info."""
        mask = np.arange(self._env.num_envs) == self._index
        masked_options = {**(options or {}), "reset_mask": mask}
        obs, info = self._env.reset(seed=[seed] * len(mask), options=masked_options)
        self._owner.begin_episodes(mask)
        return obs[self._index], {key: info[key][self._index] for key in INFO_KEYS}

    def profiles(self) -> TrueState:
        """Return the copy's true fields with their grid."""
        return self._env.batch.true_state(self._index)

    def true_parameters(self) -> dict[str, float]:
        """Return the copy's present true parameters."""
        return self._env.batch.true_parameters(self._index)

    def totals(self) -> Totals:
        """Return the totals of the copy's episode so far."""
        return self._env.batch.totals(self._index)

    def render(self) -> Frame | None:
        """Return the copy's picture, if the render mode gives one."""
        return self._env.frame(self._index)


def _info_by_copy(info: Json) -> list[Json]:
    """Turn the vector environment's dict of columns into a dict for each copy."""
    columns = [info[key].tolist() if info[key].ndim == 1 else info[key] for key in INFO_KEYS]
    # The keys are written out, since a literal is quicker to build than a dict from `zip`.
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
