"""A user's own Stable-Baselines3 model as an agent."""

import warnings
from typing import TYPE_CHECKING

import numpy as np

from dpsgym._support import checks
from dpsgym._support.arrays import Signal

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.vec_env import VecNormalize


class SB3Agent:
    knows = "sensors"

    def __init__(
        self, model: "BaseAlgorithm", normaliser: "VecNormalize | None", frames: int = 1
    ) -> None:
        self.model, self.normaliser, self.name = model, normaliser, f"my {type(model).__name__}"
        self.frames, self.training = frames, f"{model.num_timesteps:,} steps"
        self.dpsgym_layout = getattr(model.action_space, "dpsgym_layout", None)
        self.reset()

    def reset(self) -> None:
        self._memory: tuple[Signal, ...] | None = None  # a recurrent policy's
        self._stack = np.zeros(self.model.observation_space.shape or 0, np.float32)

    def _stacked(self, obs: Signal) -> Signal:
        if len(obs) * self.frames != len(self._stack):
            raise ValueError(
                f"The model takes {len(self._stack)} numbers, not {self.frames} × {len(obs)}. If "
                "it was trained with VecFrameStack, give from_sb3 its n_stack as frames."
            )
        self._stack = np.concatenate([self._stack[len(obs) :], obs])
        return self._stack

    def act(self, obs: Signal) -> Signal:
        normaliser, is_flat = self.normaliser, np.ndim(obs) == 1
        if normaliser is not None and (
            self.frames == 1 or normaliser.observation_space.shape == np.shape(obs)
        ):
            obs, normaliser = normaliser.normalize_obs(obs), None
        obs = self._stacked(obs) if is_flat else obs
        if normaliser is not None:  # it stood outside the stack
            obs = normaliser.normalize_obs(obs)
        is_first = np.array([self._memory is None])
        action, self._memory = self.model.predict(obs, self._memory, is_first, deterministic=True)
        return action


def _was_normalised(model: "BaseAlgorithm") -> bool:
    """An on-policy model keeps a second last observation only then. An off-policy one always."""
    original = getattr(model, "_last_original_obs", None)
    is_told = hasattr(model, "rollout_buffer") and original is not None
    return is_told and not np.array_equal(original, model._last_obs)  # type: ignore[arg-type]


def from_sb3(
    model: "BaseAlgorithm",
    vec_normalize: "VecNormalize | None" = None,
    *,
    frames: int | None = None,
) -> SB3Agent:
    """An agent that takes a model's deterministic actions. Another plant refuses it.

    It uses the `VecNormalize` and the `VecFrameStack` that the model was trained with. If the
    model was loaded without its environment, pass the first as `vec_normalize`, and the second's
    `n_stack` as `frames`.
    """
    if not hasattr(model, "predict"):
        raise ValueError(f"from_sb3 takes a model, such as PPO.load(path), not {model!r}.")
    if vec_normalize is not None and not hasattr(vec_normalize, "normalize_obs"):
        raise ValueError(
            "vec_normalize must be a VecNormalize, such as VecNormalize.load(path, env)."
        )
    from stable_baselines3.common.vec_env import VecFrameStack, unwrap_vec_wrapper

    normaliser = vec_normalize or model.get_vec_normalize_env()
    if normaliser is None and _was_normalised(model):
        warnings.warn(
            "This model was trained with a VecNormalize, and acts wrongly without it. Pass "
            "vec_normalize=VecNormalize.load(path, env).",
            stacklevel=2,
        )
    if frames is None:
        stack = unwrap_vec_wrapper(model.get_env(), VecFrameStack)
        frames = stack.stacked_obs.n_stack if stack else 1
    return SB3Agent(model, normaliser, checks.whole("frames", frames, 1, 10_000))
