"""A user's own Stable-Baselines3 model as an agent."""

import math
from typing import TYPE_CHECKING, Literal

import numpy as np
from gymnasium.spaces import Box

from dpsgym._support import checks
from dpsgym._support.arrays import Signal
from dpsgym.agents.building import problem_of
from dpsgym.envs.env import AnyEnv
from dpsgym.tasks import Problem

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.vec_env import VecNormalize


class SB3Agent:
    knows = "sensors"

    def __init__(
        self, model: "BaseAlgorithm", normaliser: "VecNormalize | None", frames: int, layout: object
    ) -> None:
        self.model = model
        self.normaliser = normaliser
        self.name = f"my {type(model).__name__}"
        self.frames = frames
        self.training = f"{model.num_timesteps:,} steps"
        self.dpsgym_layout = layout
        space = model.action_space
        # Any other than ours is of a `RescaleAction`.
        self._space = space if isinstance(space, Box) and space.is_bounded() else Box(-1.0, 1.0)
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
        normaliser = self.normaliser
        is_flat = np.ndim(obs) == 1
        if normaliser is not None and (
            self.frames == 1 or normaliser.observation_space.shape == np.shape(obs)
        ):
            obs = normaliser.normalize_obs(obs)
            normaliser = None
        obs = self._stacked(obs) if is_flat else obs
        if normaliser is not None:  # it stood outside the stack
            obs = normaliser.normalize_obs(obs)
        is_first = np.array([self._memory is None])
        action, self._memory = self.model.predict(obs, self._memory, is_first, deterministic=True)
        low, high = self._space.low, self._space.high
        return (2 * action - (low + high)) / (high - low)


def _is_live(model: "BaseAlgorithm") -> bool:
    """Whether it still has the environment that it was last trained in, or was never trained."""
    return not model.num_timesteps or (model.get_env() is not None and model._last_obs is not None)


def _may_be_normalised(model: "BaseAlgorithm") -> bool:
    """An on-policy model keeps a second last observation only then. An off-policy one always."""
    return model._last_original_obs is not None


def _was_trained_again(model: "BaseAlgorithm") -> bool:
    """A model keeps the spaces of its first environment, so they tell nothing of a later one."""
    if model._num_timesteps_at_start:
        return True
    rollout = getattr(model, "n_steps", 1) * model.n_envs
    return hasattr(model, "n_epochs") and (
        model._n_updates > model.n_epochs * math.ceil(model.num_timesteps / rollout)
    )


def _layout(model: "BaseAlgorithm", trained_on: AnyEnv | Problem | None) -> object:
    if trained_on is not None:
        return problem_of(trained_on).layout
    env = model.get_env() if _is_live(model) else None
    if env is not None and env.has_attr("unwrapped"):
        problem = getattr(env.get_attr("unwrapped", 0)[0], "problem", None)
        return problem.layout if isinstance(problem, Problem) else None
    if _was_trained_again(model):
        raise ValueError(
            "This model was trained more than once, and its file tells only of the first time. "
            "Give the environment of the last as trained_on."
        )
    spaces = model.action_space, model.observation_space  # a wrapper may have replaced either
    return next(filter(None, (getattr(space, "dpsgym_layout", None) for space in spaces)), None)


def from_sb3(
    model: "BaseAlgorithm",
    vec_normalize: "VecNormalize | Literal[False] | None" = None,
    *,
    frames: int | None = None,
    trained_on: AnyEnv | Problem | None = None,
) -> SB3Agent:
    """An agent that takes a model's deterministic actions. Another plant refuses it.

    It undoes a `RescaleAction`. The other arguments are for a model that was loaded from a file,
    which does not hold them.

    Args:
        vec_normalize: the `VecNormalize` that it was trained with, or False if its observations
            were not normalised.
        frames: the `n_stack` of its `VecFrameStack`.
        trained_on: the environment that it was last trained in, if that was not its first.
    """
    if not hasattr(model, "predict"):
        raise ValueError(f"from_sb3 takes a model, such as PPO.load(path), not {model!r}.")
    if vec_normalize and not hasattr(vec_normalize, "normalize_obs"):
        raise ValueError(
            "vec_normalize must be a VecNormalize, such as VecNormalize.load(path, env)."
        )
    from stable_baselines3.common.vec_env import VecFrameStack, unwrap_vec_wrapper

    normaliser = model.get_vec_normalize_env() if vec_normalize is None else vec_normalize
    if normaliser is None and not _is_live(model) and _may_be_normalised(model):
        raise ValueError(
            "This model may have been trained with a VecNormalize, and would act wrongly without "
            "it. Pass vec_normalize=VecNormalize.load(path, env), or vec_normalize=False if its "
            "observations were not normalised."
        )
    if frames is None:
        stack = unwrap_vec_wrapper(model.get_env(), VecFrameStack)
        frames = stack.stacked_obs.n_stack if stack else 1
    frames = checks.whole("frames", frames, 1, 10_000)
    return SB3Agent(model, normaliser or None, frames, _layout(model, trained_on))
