"""The closed loop of one episode: act on the observation, and then step the environment."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, SupportsFloat, TypeAlias

import gymnasium as gym

from dpsgym._support.arrays import Signal
from dpsgym._support.files import Json

Act: TypeAlias = Callable[[Signal], Signal]  # from an observation to an action


class Step(NamedTuple):
    """One turn of the loop: the action that was taken, and what `env.step` returned for it."""

    action: Signal
    obs: Signal
    reward: SupportsFloat
    terminated: bool
    truncated: bool
    info: Json


def closed_loop(env: gym.Env[Signal, Signal], act: Act, obs: Signal) -> Iterator[Step]:
    """Yield each step of the episode that `env` is in, until that episode ends.

    A step is taken only when it is asked for, so the caller may look at the environment and the
    agent between steps, or stop early.

    Args:
        env: an environment that has been reset.
        act: gives the action for an observation, as `agent.act` does.
        obs: the latest observation, which is usually the one that `env.reset` returned.
    """
    while True:
        action = act(obs)
        step = Step(action, *env.step(action))
        yield step
        if step.terminated or step.truncated:
            return
        obs = step.obs
