"""A user's own Stable-Baselines3 model as an agent."""

from typing import TYPE_CHECKING

import numpy as np

from dpsgym.arrays import Signal

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.vec_env import VecNormalize


class SB3Agent:
    knows = "sensors"

    def __init__(self, model: "BaseAlgorithm", normaliser: "VecNormalize | None") -> None:
        self.model, self.normaliser, self.name = model, normaliser, f"my {type(model).__name__}"
        self.reset()

    def reset(self) -> None:
        self._memory: tuple[Signal, ...] | None = None  # a recurrent policy's

    def act(self, obs: Signal) -> Signal:
        if self.normaliser is not None:
            obs = self.normaliser.normalize_obs(obs)
        is_first = np.array([self._memory is None])
        action, self._memory = self.model.predict(obs, self._memory, is_first, deterministic=True)
        return action


def from_sb3(model: "BaseAlgorithm", vec_normalize: "VecNormalize | None" = None) -> SB3Agent:
    """An agent that takes a model's deterministic actions.

    It uses the `VecNormalize` that the model was trained with. Pass that as `vec_normalize` if
    the model was loaded without its environment.
    """
    if not hasattr(model, "predict"):
        raise ValueError(f"from_sb3 takes a model, such as PPO.load(path), not {model!r}.")
    if vec_normalize is not None and not hasattr(vec_normalize, "normalize_obs"):
        raise ValueError(
            "vec_normalize must be a VecNormalize, such as VecNormalize.load(path, env)."
        )
    return SB3Agent(model, vec_normalize or model.get_vec_normalize_env())
