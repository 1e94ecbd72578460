"""The recurrent policy that dpc trains, in JAX. `dpsgym.Policy` acts the same in NumPy."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dpsgym.agents.policy import Policy
from dpsgym_baselines.learned.scaler import FeatureScaler


class Weights(NamedTuple):
    """A matrix for each layer, whose last row is its bias."""

    cell: jax.Array
    layers: list[jax.Array]


class Scaling(NamedTuple):
    """A `FeatureScaler`, as one layer on the observation and the running averages."""

    matrix: jax.Array
    rates: jax.Array

    @classmethod
    def of(cls, scaler: FeatureScaler) -> "Scaling":
        # The first features of an episode are linear in its observation.
        size = len(scaler.problem.sensors.names)
        history = scaler.history(size)
        history.restart(np.eye(size, dtype=np.float32))
        ages, present = history.shape
        of_averages = np.eye(history.width)[present : ages * present]
        rows = np.vstack([history.features(), of_averages, -scaler.offset])
        matrix = rows * scaler.gain @ scaler.mixing
        return cls(
            jnp.asarray(matrix, jnp.float32), jnp.asarray(scaler.settings.rates, jnp.float32)
        )


class Memory(NamedTuple):
    cell: jax.Array
    averages: jax.Array  # of earlier observations, by rate


def first_weights(sizes: Sequence[int], seed: int) -> Weights:
    """From the widths of the features, the cell, any hidden layers and the action. It holds."""
    (features, cell, *others) = sizes
    generator = np.random.default_rng(seed)

    def drawn(inputs: int, outputs: int, size: float = 0.5) -> jax.Array:
        weights = generator.normal(0, size / np.sqrt(inputs), (inputs, outputs))
        return jnp.asarray(np.pad(weights, [(0, 1), (0, 0)]), jnp.float32)

    *hidden, last = itertools.pairwise([features + cell, *others])
    # Its units start with memories of 2 to 30 steps.
    gates = (
        drawn(features + cell, 2 * cell)
        .at[-1, :cell]
        .set(-np.log(np.geomspace(1, 30, cell, dtype="f")))
    )
    return Weights(gates, [*itertools.starmap(drawn, hidden), drawn(*last, 0.0)])


def _layer(matrix: jax.Array, *parts: jax.Array) -> jax.Array:
    return jnp.concatenate([*parts, jnp.ones(1, matrix.dtype)]) @ matrix


def first_memory(weights: Weights, scaling: Scaling, present: jax.Array) -> Memory:
    cell = jnp.zeros(weights.cell.shape[1] // 2, jnp.float32)
    return Memory(cell, jnp.tile(present, (len(scaling.rates), 1)))


def act(
    weights: Weights, scaling: Scaling, memory: Memory, obs: jax.Array
) -> tuple[Memory, jax.Array]:
    """The next memory, and an output in [-1, 1]."""
    gaps = memory.averages - obs[: memory.averages.shape[1]]
    features = _layer(scaling.matrix, obs, gaps.ravel())
    gates, candidates = jnp.split(_layer(weights.cell, features, memory.cell), 2)
    cell = memory.cell + jax.nn.sigmoid(gates) * (jnp.tanh(candidates) - memory.cell)
    signal = jnp.concatenate([features, cell])
    for matrix in weights.layers:
        signal = jnp.tanh(_layer(matrix, signal))
    return Memory(cell, memory.averages - scaling.rates[:, None] * gaps), signal


def export(weights: Weights, scaler: FeatureScaler) -> Policy:
    cell, *layers = ((rows[:-1], rows[-1]) for rows in map(np.asarray, jax.tree.leaves(weights)))
    return scaler.policy(layers, cell, activation="tanh", output="tanh")
