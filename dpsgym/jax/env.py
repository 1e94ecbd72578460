"""The functional environment, whose `reset` and `step` can be compiled, batched and differentiated.

It is an adapter over `backends/jax/episode.py`. An episode's random values are drawn beforehand by
the Numba back end, so that a seed gives the same episode here as in the Gymnasium environment.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from gymnasium.utils import seeding
from jax.typing import ArrayLike
from numpy.typing import NDArray

from dpsgym._support import checks
from dpsgym._support.arrays import Array
from dpsgym.backends.jax.episode import Episode, EpisodeState, Info
from dpsgym.backends.jax.stepper import Envelope
from dpsgym.backends.numba.episodes.batch import Batch
from dpsgym.discretise.grids import grid_change
from dpsgym.discretise.scheme import Discretisation
from dpsgym.envs.interface import as_setup
from dpsgym.experiments.seeds import training_seed
from dpsgym.jax.coarsening import coarsened
from dpsgym.jax.envelope import envelope_of
from dpsgym.jax.failures import solver_has_failed
from dpsgym.jax.gymnax import GymnaxEnv
from dpsgym.jax.precision import check_precision
from dpsgym.tasks import Benchmark
from dpsgym.tasks.draw import EpisodeDraw

MAX_DRAWS = 2**20  # in one batch
KEY_WORDS = 4  # the random words of 32 bits that seed an episode
MAX_POOL = 4096  # episodes that the gymnax adapter's resets pick from


class EnvState(NamedTuple):
    """The state that `JaxEnv.step` goes on from.

    Attributes:
        draw: the episode's random values, which no step changes.
        episode: all that the actions have changed.
    """

    draw: EpisodeDraw
    episode: EpisodeState


def _packed(table: ArrayLike, dtype: np.dtype[np.generic]) -> NDArray[np.generic]:
    """Return an array for a callback to give, with each 64-bit number as two words.

    A callback's thread does not see `with jax.enable_x64()`, and would cut such numbers short.
    """
    numbers = np.array(table, dtype, order="C")
    return numbers[..., None].view(np.uint32) if numbers.itemsize == 8 else numbers


def _unpacked(table: jax.Array, dtype: np.dtype[np.generic]) -> jax.Array:
    return jax.lax.bitcast_convert_type(table, dtype) if dtype.itemsize == 8 else table


class JaxEnv:
    """One plant under one scenario, as pure functions. `make` builds it.

    Attributes:
        problem: as in the Gymnasium environment. `problem.steps` is an episode's length.
        grid: the grid of the profiles. `grid.nodes` are their positions.
    """

    def __init__(self, batch: Batch, discretisation: Discretisation, envelope: Envelope) -> None:
        self._batch = batch  # It makes the draws, on its own solver's grid.
        self.problem = batch.setup.problem
        self.grid = discretisation.grid
        own_envelope = envelope.moved(batch.solver.grid, self.grid)
        self.episode = Episode(batch.setup, discretisation, own_envelope)
        self._solver_has_failed = functools.partial(solver_has_failed, batch, self.grid)

    def draw(self, seed: int | Sequence[int]) -> EpisodeDraw:
        """Return the random values of the episode of Gymnasium's `reset(seed=seed)`.

        A list of seeds gives a batch, in which every array has a first axis over the seeds.
        """
        if isinstance(seed, range):
            checks.whole("The number of seeds", len(seed), 1, MAX_DRAWS)
            seed = list(seed)
        if not checks.is_list(seed):
            return self._draw_batch([seed]).entry(0)
        checks.whole("The number of seeds", len(seed), 1, MAX_DRAWS)
        return self._draw_batch(seed)

    def _draw_batch(self, seeds: Sequence[object]) -> EpisodeDraw:
        generators = [seeding.np_random(checks.whole("A seed", k, 0, 2**63))[0] for k in seeds]
        return self._draws_of(generators)

    def _draws_of(self, generators: Sequence[np.random.Generator]) -> EpisodeDraw:
        draws = self._batch.draw(generators)
        return dataclasses.replace(draws, start=draws.start @ self._to_grid)

    @functools.cached_property
    def _to_grid(self) -> Array:
        """The matrix that takes profiles from the solver's grid to this environment's."""
        fine = self._batch.solver.grid
        return np.eye(fine.intervals + 1) if fine == self.grid else grid_change(fine, self.grid)

    def _draw_from_key(self, key: jax.Array) -> EpisodeDraw:
        """Return a random episode, under any transformation.

        It is drawn on the host by the code that draws Gymnasium's episodes, so that both have the
        very same distribution.
        """
        template = self._draw_template

        def on_host(words: jax.Array) -> EpisodeDraw:
            batch_shape = words.shape[:-1]
            rows = np.asarray(words).reshape(-1, KEY_WORDS)
            draws = self._draws_of([np.random.default_rng(row) for row in rows])
            return jax.tree.map(
                lambda table, one: _packed(table.reshape(*batch_shape, *one.shape), one.dtype),
                draws,
                shapes,
            )

        shapes = jax.eval_shape(lambda: jax.tree.map(jnp.asarray, template))
        packed_shapes = jax.tree.map(lambda one: _packed(np.zeros(one.shape), one.dtype), shapes)
        words = jax.random.bits(key, (KEY_WORDS,), jnp.uint32)
        packed = jax.pure_callback(on_host, packed_shapes, words, vmap_method="expand_dims")
        return jax.tree.map(lambda table, one: _unpacked(table, one.dtype), packed, shapes)

    @functools.cached_property
    def _draw_template(self) -> EpisodeDraw:
        return self.draw(0)

    def reset(self, draw: EpisodeDraw | jax.Array) -> tuple[EnvState, jax.Array]:
        """Return the first state and the first observation of one draw.

        Given a random key in its place, it draws a new episode, under `jit` and `vmap` too.
        """
        check_precision(self.problem.plant)
        if not isinstance(draw, EpisodeDraw):
            if not isinstance(draw, jax.Array):
                raise ValueError(
                    f"reset takes env.draw(seed) or a key from jax.random.key, not {draw!r}."
                )
            draw = self._draw_from_key(draw)
        profile_shape = len(self.problem.plant.fields), self.grid.intervals + 1
        if np.shape(draw.start) != profile_shape or len(draw.noise) != self.problem.steps + 1:
            raise ValueError(
                "reset takes one draw of this environment. For a batch, use jax.vmap(env.reset)."
            )
        draw = self._with_checked_delays(draw)
        episode = self.episode.begin(draw)
        return EnvState(draw, episode), self.episode.observe(draw, episode)

    def _with_checked_delays(self, draw: EpisodeDraw) -> EpisodeDraw:
        """Refuse a delay that is longer than the state remembers.

        Under `jit` or `vmap` nothing can be raised, so every reading becomes NaN instead.
        """
        has_room = self.episode.has_room_for(draw)
        if isinstance(has_room, jax.core.Tracer):
            return dataclasses.replace(draw, biases=jnp.where(has_room, draw.biases, jnp.nan))  # type: ignore[arg-type]
        if not has_room:
            raise ValueError(
                "The draw has a longer delay than this environment can hold. Give make a range "
                'that includes it, as in instruments={"T": {"delay": [0, 2]}}.'
            )
        return draw

    def step(
        self, state: EnvState, action: ArrayLike
    ) -> tuple[EnvState, jax.Array, jax.Array, jax.Array, jax.Array, Info]:
        """Return the next state, and the observation, reward, terminated, truncated and info."""
        action = jnp.asarray(action, float)
        input_count = len(self.problem.plant.inputs)
        if action.shape != (input_count,):
            raise ValueError(
                f"An action has the shape ({input_count},), not {action.shape}. "
                "For a batch, use jax.vmap(env.step)."
            )
        draw = state.draw
        episode, reward, cost = self.episode.step(draw, state.episode, action)
        truncated = ~episode.terminated & (episode.step >= self.problem.steps)
        obs = self.episode.observe(draw, episode)
        info = self.episode.info(draw, episode, cost)
        info["solver_failed"] = self._solver_has_failed(draw, state.episode, episode)
        return EnvState(draw, episode), obs, reward, episode.terminated, truncated, info

    def gymnax(self, pool: int = 1024, seed: int = 0, *, truncation: bool = False) -> GymnaxEnv:
        """Return an adapter for libraries that take gymnax's environments.

        Args:
            pool: how many training episodes its resets pick from, at most 4096.
            seed: decides which training episodes those are.
            truncation: whether `step` gives `terminated` and `truncated` apart, as gymnax does from
                version 1.1. By default it gives one `done`, as the versions before 1.0 do.
        """
        first = training_seed(checks.whole("seed", seed, 0, 2**31))
        count = checks.whole("pool", pool, 1, MAX_POOL)
        draws = self.draw(range(first, first + count))
        return GymnaxEnv(self.episode, self._solver_has_failed, draws, truncation)


def make(
    plant: str | Benchmark, *, coarsen: float | Sequence[float] = 1, **keywords: object
) -> JaxEnv:
    """Return the twin in JAX of `gym.make(plant, **keywords)`.

    Args:
        plant: a name, an id, `my_file.py:my_plant` or a `Benchmark`.
        coarsen: divides the solver's intervals and its steps, or is a pair that divides each.
            That is quicker and less accurate, so score a policy in the environment itself.
    """
    factors = coarsen if checks.is_list(coarsen) else (coarsen, coarsen)
    if len(factors) != 2:
        raise ValueError(f"coarsen is a number, or two for space and time, not {coarsen!r}.")
    space_factor = checks.number("coarsen", factors[0], 1)
    time_factor = checks.number("coarsen", factors[1], 1)

    if keywords.pop("render_mode", None) is not None:
        raise ValueError("dpsgym.jax does not render. Leave out render_mode, or use gym.make.")
    keywords.pop("state_in_info", None)  # `info` always has the state.
    batch = Batch(as_setup(plant, keywords))
    check_precision(batch.plant)
    fine = batch.solver.discretisation
    nodes = round((fine.grid.intervals + 1) / space_factor)
    substeps = round(fine.substeps / time_factor)
    return JaxEnv(batch, coarsened(fine, nodes - 1, substeps), envelope_of(batch.setup))
