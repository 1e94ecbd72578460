"""The functional environment."""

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
from dpsgym.envs.env import as_setup
from dpsgym.experiments.seeds import training_seed
from dpsgym.jax.coarsening import coarsened
from dpsgym.jax.envelope import envelope_of
from dpsgym.jax.gymnax import GymnaxEnv
from dpsgym.tasks import Benchmark
from dpsgym.tasks.draw import EpisodeDraw


class State(NamedTuple):
    """What `step` goes on from."""

    draw: EpisodeDraw
    episode: EpisodeState


class JaxEnv:
    """One plant under one scenario. `make` builds it.

    Attributes:
        problem: as in the Gymnasium environment. `problem.steps` is an episode's length.
        grid: of the profiles. `grid.nodes` are their places.
    """

    def __init__(self, batch: Batch, discretisation: Discretisation, envelope: Envelope) -> None:
        self._batch = batch
        self.problem = batch.setup.problem
        self.grid = discretisation.grid
        self.episode = Episode(
            batch.setup, discretisation, envelope.moved(batch.solver.grid, self.grid)
        )

    def draw(self, seed: int | Sequence[int]) -> EpisodeDraw:
        """The episode of Gymnasium's `reset(seed=seed)`. A list of seeds gives a batch of them."""
        if not checks.is_list(seed):
            return self._draw(seed)
        checks.whole("The number of seeds", len(seed), 1, 2**20)
        return jax.tree.map(lambda *parts: np.stack(parts), *map(self._draw, seed))

    def _draw(self, seed: object) -> EpisodeDraw:
        draw = self._batch.draw(seeding.np_random(checks.whole("A seed", seed, 0, 2**63))[0])
        return dataclasses.replace(draw, start=draw.start @ self._to_grid)

    @functools.cached_property
    def _to_grid(self) -> Array:
        fine = self._batch.solver.grid
        return np.eye(fine.intervals + 1) if fine == self.grid else grid_change(fine, self.grid)

    def reset(self, draw: EpisodeDraw) -> tuple[State, jax.Array]:
        """The first state and observation of one draw."""
        shape = len(self.problem.plant.fields), self.grid.intervals + 1
        if np.shape(draw.start) != shape or len(draw.noise) != self.problem.steps + 1:
            raise ValueError(
                "reset takes one draw of this environment. For a batch, use jax.vmap(env.reset)."
            )
        episode = self.episode.begin(draw)
        return State(draw, episode), self.episode.observe(draw, episode)

    def step(
        self, state: State, action: ArrayLike
    ) -> tuple[State, jax.Array, jax.Array, jax.Array, jax.Array, Info]:
        """The next state, then the observation, reward, terminated, truncated and info."""
        draw = state.draw
        action = jnp.asarray(action, float)
        if action.shape != (len(self.problem.plant.inputs),):
            raise ValueError(
                f"An action has the shape ({len(self.problem.plant.inputs)},), not {action.shape}. "
                "For a batch, use jax.vmap(env.step)."
            )
        episode, reward, cost = self.episode.step(draw, state.episode, action)
        truncated = ~episode.terminated & (episode.step >= self.problem.steps)
        obs = self.episode.observe(draw, episode)
        info = self.episode.info(draw, episode, cost)
        return State(draw, episode), obs, reward, episode.terminated, truncated, info

    def gymnax(self, pool: int = 1024, seed: int = 0) -> GymnaxEnv:
        """An adapter for libraries that take gymnax's environments.

        Args:
            pool: how many training episodes its resets pick from, at most 4096.
            seed: which ones.
        """
        first = training_seed(checks.whole("seed", seed, 0, 2**31))
        seeds = range(first, first + checks.whole("pool", pool, 1, 4096))
        return GymnaxEnv(self.episode, self.draw(list(seeds)))


def make(
    plant: str | Benchmark, *, coarsen: float | Sequence[float] = 1, **keywords: object
) -> JaxEnv:
    """The twin of `gym.make(plant, **keywords)`.

    Args:
        plant: a name, an id, `my_file.py:my_plant` or a `Benchmark`.
        coarsen: divides the solver's intervals and its steps, or is a pair that divides each.
            That is quicker and less accurate, so score a policy in the environment itself.
    """
    factors = coarsen if checks.is_list(coarsen) else (coarsen, coarsen)
    if len(factors) != 2:
        raise ValueError(f"coarsen is a number, or two for space and time, not {coarsen!r}.")
    space, time = (checks.number("coarsen", factor, 1) for factor in factors)
    batch = Batch(as_setup(plant, keywords))
    fine = batch.solver.discretisation
    intervals = round((fine.grid.intervals + 1) / space) - 1
    substeps = round(fine.substeps / time)
    return JaxEnv(batch, coarsened(fine, intervals, substeps), envelope_of(batch.setup))
