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
    """An agent that takes a Stable-Baselines3 model's deterministic actions.

    It does the work of the wrappers that the model was trained through.

    Args:
        normaliser: the `VecNormalize` of the observations, if there was one.
        frames: how many observations were stacked.
        layout: the `Problem.layout` that the model was trained for, or None if that is unknown.
    """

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
        # Any bounds other than [-1, 1] are those of a `RescaleAction`, which `act` undoes.
        space = model.action_space
        is_bounded = isinstance(space, Box) and space.is_bounded()
        self._action_space = space if is_bounded else Box(-1.0, 1.0)
        self.reset()

    def reset(self) -> None:
        """Forget the stacked observations, and the state of a recurrent policy."""
        self._recurrent_state: tuple[Signal, ...] | None = None
        self._stack = np.zeros(self.model.observation_space.shape or 0, np.float32)

    def _stacked(self, obs: Signal) -> Signal:
        """Add a flat observation to the stack, and return the stack. Any other passes through."""
        if np.ndim(obs) != 1:
            return obs
        if len(obs) * self.frames != len(self._stack):
            raise ValueError(
                f"The model takes {len(self._stack)} numbers, not {self.frames} × {len(obs)}. If "
                "it was trained with VecFrameStack, give from_sb3 its n_stack as frames."
            )
        self._stack = np.concatenate([self._stack[len(obs) :], obs])
        return self._stack

    def _model_input(self, obs: Signal) -> Signal:
        """Normalise and stack an observation, in the order that the wrappers did in training."""
        normaliser = self.normaliser
        if normaliser is None:
            return self._stacked(obs)
        if self.frames == 1 or normaliser.observation_space.shape == np.shape(obs):
            return self._stacked(normaliser.normalize_obs(obs))
        return normaliser.normalize_obs(self._stacked(obs))

    def act(self, obs: Signal) -> Signal:
        """Return the model's action, scaled to [-1, 1]."""
        is_first = np.array([self._recurrent_state is None])
        action, self._recurrent_state = self.model.predict(
            self._model_input(obs), self._recurrent_state, is_first, deterministic=True
        )
        low, high = self._action_space.low, self._action_space.high
        return (2 * action - (low + high)) / (high - low)


def _is_live(model: "BaseAlgorithm") -> bool:
    """Return whether a model still has the environment of its last training, or is untrained."""
    if model.num_timesteps == 0:
        return True
    return model.get_env() is not None and model._last_obs is not None


def _may_be_normalised(model: "BaseAlgorithm") -> bool:
    """Return whether a loaded model may have been trained with a `VecNormalize`.

    An on-policy model keeps its last observation unnormalised only if it was. An off-policy model
    always keeps that observation, so it may always have been.
    """
    return model._last_original_obs is not None


def _was_trained_again(model: "BaseAlgorithm") -> bool:
    """Return whether a model's counters show more than one call of `learn`."""
    if model._num_timesteps_at_start:
        return True
    if not hasattr(model, "n_epochs"):
        return False
    # `learn` may reset the count of steps, but it never resets the count of updates.
    steps_per_rollout = getattr(model, "n_steps", 1) * model.n_envs
    rollouts = math.ceil(model.num_timesteps / steps_per_rollout)
    return model._n_updates > model.n_epochs * rollouts


def _layout(model: "BaseAlgorithm", trained_on: AnyEnv | Problem | None) -> object:
    """Return the `Problem.layout` that a model was last trained for, or None if nothing tells."""
    if trained_on is not None:
        return problem_of(trained_on).layout
    env = model.get_env() if _is_live(model) else None
    if env is not None and env.has_attr("unwrapped"):
        problem = getattr(env.get_attr("unwrapped", 0)[0], "problem", None)
        return problem.layout if isinstance(problem, Problem) else None
    # A model keeps the spaces of its first environment, so they tell nothing of a later one.
    if _was_trained_again(model):
        raise ValueError(
            "This model was trained more than once, and its file tells only of the first time. "
            "Give the environment of the last as trained_on."
        )
    for space in (model.action_space, model.observation_space):  # a wrapper may replace either
        layout = getattr(space, "dpsgym_layout", None)
        if layout:
            return layout
    return None


def from_sb3(
    model: "BaseAlgorithm",
    vec_normalize: "VecNormalize | Literal[False] | None" = None,
    *,
    frames: int | None = None,
    trained_on: AnyEnv | Problem | None = None,
) -> SB3Agent:
    """Return an agent that takes a model's deterministic actions. Another plant refuses it.

    The agent undoes a `RescaleAction`. The arguments after `model` are for a model that was loaded
    from a file, which does not hold them.

    Args:
        model: a Stable-Baselines3 model.
        vec_normalize: the `VecNormalize` that the model was trained with, or False if its
            observations were not normalised.
        frames: the `n_stack` of the model's `VecFrameStack`.
        trained_on: the environment that the model was last trained in, if that was not its first.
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
