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
from dpsgym.jax.gymnax import GymnaxEnv
from dpsgym.tasks import Benchmark
from dpsgym.tasks.draw import EpisodeDraw

MAX_DRAWS = 2**20  # in one batch
MAX_POOL = 4096  # episodes that the gymnax adapter's resets pick from


class EnvState(NamedTuple):
    """The state that `JaxEnv.step` goes on from.

    Attributes:
        draw: the episode's random values, which no step changes.
        episode: all that the actions have changed.
    """

    draw: EpisodeDraw
    episode: EpisodeState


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

    def draw(self, seed: int | Sequence[int]) -> EpisodeDraw:
        """Return the random values of the episode of Gymnasium's `reset(seed=seed)`.

        A list of seeds gives a batch, in which every array has a first axis over the seeds.
        """
        if not checks.is_list(seed):
            return self._draw_batch([seed]).entry(0)
        checks.whole("The number of seeds", len(seed), 1, MAX_DRAWS)
        return self._draw_batch(seed)

    def _draw_batch(self, seeds: Sequence[object]) -> EpisodeDraw:
        generators = [seeding.np_random(checks.whole("A seed", k, 0, 2**63))[0] for k in seeds]
        draws = self._batch.draw(generators)
        return dataclasses.replace(draws, start=draws.start @ self._to_grid)

    @functools.cached_property
    def _to_grid(self) -> Array:
        """The matrix that takes profiles from the solver's grid to this environment's."""
        fine = self._batch.solver.grid
        return np.eye(fine.intervals + 1) if fine == self.grid else grid_change(fine, self.grid)

    def reset(self, draw: EpisodeDraw) -> tuple[EnvState, jax.Array]:
        """Return the first state and the first observation of one draw."""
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
        return EnvState(draw, episode), obs, reward, episode.terminated, truncated, info

    def gymnax(self, pool: int = 1024, seed: int = 0) -> GymnaxEnv:
        """Return an adapter for libraries that take gymnax's environments.

        Args:
            pool: how many training episodes its resets pick from, at most 4096.
            seed: decides which training episodes those are.
        """
        first = training_seed(checks.whole("seed", seed, 0, 2**31))
        count = checks.whole("pool", pool, 1, MAX_POOL)
        return GymnaxEnv(self.episode, self.draw(list(range(first, first + count))))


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

    batch = Batch(as_setup(plant, keywords))
    fine = batch.solver.discretisation
    nodes = round((fine.grid.intervals + 1) / space_factor)
    substeps = round(fine.substeps / time_factor)
    return JaxEnv(batch, coarsened(fine, nodes - 1, substeps), envelope_of(batch.setup))
