"""The native vector environment as a Stable-Baselines3 `VecEnv`."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import VecEnv

from dpsgym.envs.env import INFO
from dpsgym.envs.vector import PlantVectorEnv
from dpsgym.scenarios import Benchmark


class SB3VecEnv(VecEnv):
    """`SB3VecEnv("CounterFlowPFR", 16, scenario="robust")`, with the keywords of `gym.make_vec`."""

    def __init__(self, env: str | Benchmark, num_envs: int = 1, **keywords: Any) -> None:
        self.env = PlantVectorEnv(env, num_envs, autoreset_mode=AutoresetMode.SAME_STEP, **keywords)
        self.problem = self.env.problem
        super().__init__(num_envs, self.env.single_observation_space, self.env.single_action_space)
        self.metadata = {**self.env.metadata}
        self._actions: Any = None

    def reset(self) -> Any:
        obs, info = self.env.reset(seed=self._seeds)
        for copy, options in enumerate(self._options):
            if options:
                mask = np.arange(self.num_envs) == copy
                obs, own = self.env.reset(seed=self._seeds, options={**options, "reset_mask": mask})
                for key in INFO:
                    info[key][copy] = own[key][copy]
        self.reset_infos = _unbatch(info)
        self._reset_seeds()
        self._reset_options()
        return obs

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        obs, rewards, terminated, truncated, info = self.env.step(self._actions)
        infos = _unbatch(info)
        if "final_obs" in info:
            finals = _unbatch(info["final_info"])
            for copy in np.flatnonzero(info["_final_obs"]).tolist():
                self.reset_infos[copy], infos[copy] = infos[copy], finals[copy]
                infos[copy]["terminal_observation"] = info["final_obs"][copy]
                infos[copy]["TimeLimit.truncated"] = bool(truncated[copy])
        return obs, rewards.astype(np.float32), terminated | truncated, infos

    def close(self) -> None:
        self.env.close()

    def get_images(self) -> Any:
        return list(self.env.render() or [None] * self.num_envs)

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self.env, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        if len(list(self._get_indices(indices))) < self.num_envs:
            raise ValueError("The copies share one object, so an attribute is set on all or none.")
        setattr(self.env, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any
    ) -> list[Any]:
        """Calls the shared vector environment once, and gives its result for each copy."""
        result = getattr(self.env, method_name)(*args, **kwargs)
        return [result for _ in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


def _unbatch(info: dict[str, Any]) -> list[dict[str, Any]]:
    columns = [info[key].tolist() if info[key].ndim == 1 else info[key] for key in INFO]
    return [
        {
            "time": time,
            "outputs": outputs,
            "setpoints": setpoints,
            "inputs": inputs,
            "ism": ism,
            "cost": cost,
            "loss": loss,
            "TimeLimit.truncated": False,
        }
        for time, outputs, setpoints, inputs, ism, cost, loss in zip(*columns, strict=True)
    ]
