"""The first policy of dpc on an unstable plant, which is a clone of its teacher.

A blank policy loses such a plant, and the gradients of lost episodes say little about how to hold
it. So the recurrent network is first fitted to a teacher's moves, which needs no plant at all.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from dpsgym._support.arrays import Mask, Signal
from dpsgym_baselines.learned import recurrent
from dpsgym_baselines.learned.demonstrations import Demonstrations
from dpsgym_baselines.learned.imitation import HUBER, move_targets
from dpsgym_baselines.learned.recurrent import RecurrentState, RecurrentWeights, Scaling
from dpsgym_baselines.learned.scaler import FeatureScaler
from dpsgym_baselines.learned.soap import scale_by_soap

UPDATES = 400
EPISODES_PER_UPDATE = 8
LEARNING_RATE = 0.01


class _TeachersEpisodes(NamedTuple):
    """Demonstrations with the axes (episodes, steps, ...). A short episode is padded."""

    observations: Signal
    targets: Signal
    is_step: Mask


def _by_episode(scaler: FeatureScaler, demonstrations: Demonstrations) -> _TeachersEpisodes:
    episodes = np.cumsum(demonstrations.is_first) - 1
    steps = np.arange(len(episodes)) - np.flatnonzero(demonstrations.is_first)[episodes]

    def padded(rows: Signal) -> Signal:
        table = np.zeros((episodes[-1] + 1, steps.max() + 1, rows.shape[1]), rows.dtype)
        table[episodes, steps] = rows
        return table

    targets = move_targets(scaler, demonstrations)
    is_step = padded(np.ones_like(targets)) > 0
    return _TeachersEpisodes(padded(demonstrations.observations), padded(targets), is_step)


def cloned(
    weights: RecurrentWeights, scaler: FeatureScaler, demonstrations: Demonstrations
) -> RecurrentWeights:
    """Return the weights after they have been fitted to the demonstrations, on the Huber loss."""
    scaling = Scaling.of(scaler)
    present_size = scaler.problem.sensors.parts.preview.start
    optimiser = optax.chain(
        scale_by_soap(), optax.scale_by_schedule(optax.linear_schedule(-LEARNING_RATE, 0, UPDATES))
    )

    def outputs(weights: RecurrentWeights, observations: jax.Array) -> jax.Array:
        # The teacher's setpoints were not trimmed, so the integrator stays out of this.
        first: RecurrentState = recurrent.first_state(
            weights, scaling, None, observations[0, :present_size]
        )
        act = functools.partial(recurrent.act, weights, scaling, None)
        return jax.lax.scan(act, first, observations)[1]

    def loss(weights: RecurrentWeights, episodes: _TeachersEpisodes) -> jax.Array:
        moves = jax.vmap(outputs, (None, 0))(weights, jnp.asarray(episodes.observations))
        return optax.huber_loss(moves, episodes.targets, delta=HUBER).mean(where=episodes.is_step)

    @jax.jit
    def update(
        weights: RecurrentWeights, moments: optax.OptState, episodes: _TeachersEpisodes
    ) -> tuple[RecurrentWeights, optax.OptState]:
        steps, moments = optimiser.update(jax.grad(loss)(weights, episodes), moments)
        return optax.apply_updates(weights, steps), moments

    every_episode = _by_episode(scaler, demonstrations)
    generator = np.random.default_rng(scaler.settings.seed)
    moments = optimiser.init(weights)
    for rows in generator.integers(len(every_episode.targets), size=(UPDATES, EPISODES_PER_UPDATE)):
        episodes = _TeachersEpisodes._make(table[rows] for table in every_episode)
        weights, moments = update(weights, moments, episodes)
    return weights
