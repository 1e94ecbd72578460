"""The interface of gymnax, whose `step` resets by itself."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from dpsgym.backends.jax.episode import Episode, EpisodeState, Info
from dpsgym.tasks.draw import EpisodeDraw
from dpsgym.tasks.sensors import CLIP


class Box(NamedTuple):
    """A space of arrays with every entry between `low` and `high`, like gymnax's `Box`."""

    low: float
    high: float
    shape: tuple[int, ...]

    @property
    def dtype(self) -> jnp.dtype:
        """JAX's present type of floats, which has 32 bits unless 64 are enabled."""
        return jnp.result_type(float)

    def sample(self, key: jax.Array) -> jax.Array:
        """Return a uniformly random point of the space."""
        return jax.random.uniform(key, self.shape, minval=self.low, maxval=self.high)


class Params(NamedTuple):
    """The parameters that gymnax passes around, where libraries read the length of an episode.

    A smaller number ends the episodes sooner. Longer ones need the keyword `duration` of `make`.
    """

    max_steps_in_episode: int

    def replace(self, max_steps_in_episode: int) -> "Params":
        """Return other parameters, in the way of gymnax's own."""
        return Params(max_steps_in_episode)


class PoolState(NamedTuple):
    """The adapter's state. It names its draw and does not hold it, so that a reset copies little.

    Attributes:
        place: the index of the episode's draw in the pool.
        episode: all that the actions have changed.
    """

    place: jax.Array
    episode: EpisodeState


class GymnaxEnv:
    """An environment with gymnax's methods, whose resets pick from a fixed pool of episodes.

    `JaxEnv.gymnax` builds it. The pool is a batch of draws.
    """

    def __init__(
        self,
        episode: Episode,
        solver_has_failed: Callable[[EpisodeDraw, EpisodeState, EpisodeState], jax.Array],
        pool: EpisodeDraw,
        truncation: bool,
    ) -> None:
        self._episode = episode
        self._solver_has_failed = solver_has_failed
        self._truncation = truncation
        self._pool = pool
        self.name = episode.problem.env_id
        self.default_params = Params(episode.problem.steps)
        self.num_actions = len(episode.plant.inputs)

    def action_space(self, params: Params | None = None) -> Box:
        """Return the space of actions, in which [-1, 1] spans each input's bounds."""
        return Box(-1.0, 1.0, (self.num_actions,))

    def observation_space(self, params: Params | None = None) -> Box:
        """Return the space of observations."""
        return Box(-CLIP, CLIP, (len(self._episode.problem.sensors.names),))

    def _draw_at(self, place: jax.Array) -> EpisodeDraw:
        return jax.tree.map(lambda rows: jnp.asarray(rows)[place], self._pool)

    def reset(self, key: jax.Array, params: Params | None = None) -> tuple[jax.Array, PoolState]:
        """Return the first observation and the first state of a random episode of the pool."""
        place = jax.random.randint(key, (), 0, len(self._pool.start))
        draw = self._draw_at(place)
        episode = self._episode.begin(draw)
        return self._episode.observe(draw, episode), PoolState(place, episode)

    def step(
        self, key: jax.Array, state: PoolState, action: ArrayLike, params: Params | None = None
    ) -> tuple[jax.Array | PoolState | Info, ...]:
        """Return the observation, the state, the reward, whether the episode ended, and the info.

        If the episode has ended, the observation and the state are the first of a new one. The info
        is always the old episode's, with `terminated`, `truncated` and `final_obs` added.
        With `truncation`, the first two of those also stand in place of whether the episode ended.
        """
        draw = self._draw_at(state.place)
        action = jnp.reshape(action, self.num_actions)
        episode, reward, cost = self._episode.step(draw, state.episode, action)
        obs = self._episode.observe(draw, episode)
        terminated = episode.terminated
        steps = (params or self.default_params).max_steps_in_episode
        reward = self._refusing_longer_episodes(steps, reward)
        truncated = ~terminated & (episode.step >= steps)
        done = terminated | truncated
        info = self._episode.info(draw, episode, cost)
        info |= {"terminated": terminated, "truncated": truncated, "final_obs": obs}
        info["solver_failed"] = self._solver_has_failed(draw, state.episode, episode)

        # Traced code cannot branch on `done`, so both outcomes are computed and one is selected.
        after_reset = self.reset(key)
        going_on = obs, PoolState(state.place, episode)
        next_obs, next_state = jax.tree.map(
            lambda fresh, old: jnp.where(done, fresh, old), after_reset, going_on
        )
        if self._truncation:
            return next_obs, next_state, reward, terminated, truncated, info
        return next_obs, next_state, reward, done, info

    def _refusing_longer_episodes(self, steps: int, reward: jax.Array) -> jax.Array:
        """Refuse more steps than a draw has. Under `jit`, the reward becomes NaN instead."""
        most = self.default_params.max_steps_in_episode
        if isinstance(steps, jax.core.Tracer):
            return jnp.where(steps <= most, reward, jnp.nan)
        if steps > most:
            raise ValueError(
                f"max_steps_in_episode is {steps}, and an episode has {most} steps. Give "
                "dpsgym.jax.make a longer duration."
            )
        return reward
