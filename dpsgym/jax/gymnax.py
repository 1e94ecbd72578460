"""The interface of gymnax, whose `step` gives five values and resets by itself."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from dpsgym.backends.jax.episode import Episode, EpisodeState, Info
from dpsgym.tasks.draw import EpisodeDraw
from dpsgym.tasks.sensors import CLIP


class Box(NamedTuple):
    low: float
    high: float
    shape: tuple[int, ...]

    @property
    def dtype(self) -> jnp.dtype:
        return jnp.result_type(float)

    def sample(self, key: jax.Array) -> jax.Array:
        return jax.random.uniform(key, self.shape, minval=self.low, maxval=self.high)


class Params(NamedTuple):
    """Libraries read the length of an episode here. `make`'s keywords decide it."""

    max_steps_in_episode: int


class PoolState(NamedTuple):
    """Its draw is named by its place in the pool, so that a reset copies little."""

    place: jax.Array
    episode: EpisodeState


class GymnaxEnv:
    """`JaxEnv.gymnax` builds it. `info` has `terminated`, `truncated` and `final_obs` too."""

    def __init__(self, episode: Episode, pool: EpisodeDraw) -> None:
        self._episode = episode
        self._pool = pool
        self.name = episode.problem.env_id
        self.default_params = Params(episode.problem.steps)
        self.num_actions = len(episode.plant.inputs)

    def action_space(self, params: Params | None = None) -> Box:
        return Box(-1.0, 1.0, (self.num_actions,))

    def observation_space(self, params: Params | None = None) -> Box:
        return Box(-CLIP, CLIP, (len(self._episode.problem.sensors.names),))

    def _draw(self, place: jax.Array) -> EpisodeDraw:
        return jax.tree.map(lambda rows: jnp.asarray(rows)[place], self._pool)

    def reset(self, key: jax.Array, params: Params | None = None) -> tuple[jax.Array, PoolState]:
        place = jax.random.randint(key, (), 0, len(self._pool.start))
        state = self._episode.begin(draw := self._draw(place))
        return self._episode.observe(draw, state), PoolState(place, state)

    def step(
        self, key: jax.Array, state: PoolState, action: ArrayLike, params: Params | None = None
    ) -> tuple[jax.Array, PoolState, jax.Array, jax.Array, Info]:
        """The observation, the state, the reward, whether the episode has ended, and the info."""
        draw = self._draw(state.place)
        action = jnp.reshape(action, self.num_actions)
        episode, reward, cost = self._episode.step(draw, state.episode, action)
        obs = self._episode.observe(draw, episode)
        done = episode.terminated
        truncated = ~done & (episode.step >= self.default_params.max_steps_in_episode)
        ends = {"terminated": done, "truncated": truncated, "final_obs": obs}
        done |= truncated
        obs, state = jax.tree.map(
            lambda fresh, old: jnp.where(done, fresh, old),
            self.reset(key),
            (obs, PoolState(state.place, episode)),
        )
        return obs, state, reward, done, self._episode.info(draw, episode, cost) | ends
