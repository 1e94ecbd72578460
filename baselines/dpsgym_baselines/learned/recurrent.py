"""The recurrent policy that dpc trains, in JAX. `dpsgym.Policy` acts the same in NumPy.

With f the scaled features of the trimmed observation and h the state of the cell, one step is

    z, c = the cell's layer applied to [f, h]
    h = h + sigmoid(z) (tanh(c) - h)
    output = a perceptron with tanh, applied to [f, h]
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dpsgym.agents.integrator import Integrator
from dpsgym.agents.policy import Layer, Policy
from dpsgym_baselines.learned.scaler import FeatureScaler

INITIAL_GAIN = 0.5  # the deviation of a new layer's weights, times the root of its inputs
LONGEST_MEMORY = 30  # in steps. The cell's units start with memories from 2 steps to about this.


class RecurrentWeights(NamedTuple):
    """The policy's parameters: a matrix for each layer, whose last row is that layer's bias.

    Attributes:
        cell: the layer that gives z and c, with the shape (features + units + 1, 2 units).
        layers: the perceptron's layers, each with the shape (inputs + 1, outputs).
    """

    cell: jax.Array
    layers: list[jax.Array]


class RecurrentState(NamedTuple):
    """What the policy carries from one step to the next.

    Attributes:
        cell: the state h, with the shape (units,).
        averages: the running averages of earlier observations, with the shape (rates, entries).
        trims: the integrator's state, with the shape (integrated outputs,).
    """

    cell: jax.Array
    averages: jax.Array
    trims: jax.Array


class Scaling(NamedTuple):
    """A `FeatureScaler` in the form of one affine layer.

    Attributes:
        matrix: the layer. It takes the observation, and then each running average less the present.
        rates: the rates of the running averages.
    """

    matrix: jax.Array
    rates: jax.Array

    @classmethod
    def of(cls, scaler: FeatureScaler) -> "Scaling":
        """Return the layer that gives the same scaled features as a fitted `scaler`."""
        # The first features of an episode are linear in its observation, so unit observations give
        # the rows of that map.
        entries = len(scaler.problem.sensors.names)
        history = scaler.history(entries)
        history.restart(np.eye(entries, dtype=np.float32))
        observation_rows = history.features()

        blocks, block_size = history.shape  # the present, and then a block for each average
        average_rows = np.eye(history.width)[block_size : blocks * block_size]
        rows = np.vstack([observation_rows, average_rows, -scaler.offset])
        matrix = rows * scaler.gain @ scaler.mixing
        return cls(
            jnp.asarray(matrix, jnp.float32), jnp.asarray(scaler.settings.rates, jnp.float32)
        )


def first_weights(widths: Sequence[int], seed: int) -> RecurrentWeights:
    """Return random weights whose output layer is 0, so that a policy of increments holds.

    `widths` are those of the features, the cell, any hidden layers and the action.
    """
    features, units, *later_widths = widths
    generator = np.random.default_rng(seed)

    def random_layer(inputs: int, outputs: int, gain: float) -> jax.Array:
        weights = generator.normal(0, gain / np.sqrt(inputs), (inputs, outputs))
        return jnp.asarray(np.vstack([weights, np.zeros(outputs)]), jnp.float32)

    # A gate with the bias -log(n) opens by 1 / (1 + n), and so remembers for 1 + n steps.
    gate_biases = -np.log(np.geomspace(1, LONGEST_MEMORY, units, dtype=np.float32))
    cell = random_layer(features + units, 2 * units, INITIAL_GAIN)
    cell = cell.at[-1, :units].set(gate_biases)

    *hidden_shapes, output_shape = itertools.pairwise([features + units, *later_widths])
    layers = [random_layer(*shape, INITIAL_GAIN) for shape in hidden_shapes]
    layers.append(random_layer(*output_shape, 0.0))
    return RecurrentWeights(cell, layers)


def _affine(matrix: jax.Array, *inputs: jax.Array) -> jax.Array:
    """Apply a layer, whose last row is its bias, to the `inputs` end to end."""
    return jnp.concatenate([*inputs, jnp.ones(1, matrix.dtype)]) @ matrix


def first_state(
    weights: RecurrentWeights, scaling: Scaling, integrator: Integrator | None, present: jax.Array
) -> RecurrentState:
    """Return an episode's first state. `present` is the observation without what is to come."""
    cell = jnp.zeros(weights.cell.shape[1] // 2, jnp.float32)
    trims = jnp.zeros(len(integrator.errors) if integrator else 0, jnp.float32)
    return RecurrentState(cell, jnp.tile(present, (len(scaling.rates), 1)), trims)


def integrated(
    integrator: Integrator | None, state: RecurrentState, obs: jax.Array
) -> RecurrentState:
    """Return the state once the integrator has taken in an observation."""
    if integrator is None:
        return state
    return state._replace(trims=integrator.advanced(state.trims, obs))  # type: ignore[arg-type]


def act(
    weights: RecurrentWeights,
    scaling: Scaling,
    integrator: Integrator | None,
    state: RecurrentState,
    obs: jax.Array,
) -> tuple[RecurrentState, jax.Array]:
    """Return the policy's next state, and its output in [-1, 1]."""
    if integrator:
        obs = obs + state.trims @ integrator.shifts
    gaps = state.averages - obs[: state.averages.shape[1]]
    features = _affine(scaling.matrix, obs, gaps.ravel())
    gates, candidates = jnp.split(_affine(weights.cell, features, state.cell), 2)
    cell = state.cell + jax.nn.sigmoid(gates) * (jnp.tanh(candidates) - state.cell)
    signal = jnp.concatenate([features, cell])
    for matrix in weights.layers:
        signal = jnp.tanh(_affine(matrix, signal))
    averages = state.averages - scaling.rates[:, None] * gaps
    return RecurrentState(cell, averages, state.trims), signal


def _weights_and_bias(matrix: jax.Array) -> Layer:
    rows = np.asarray(matrix)
    return rows[:-1], rows[-1]


def export(weights: RecurrentWeights, scaler: FeatureScaler) -> Policy:
    """Return the policy in NumPy, as a file holds it."""
    layers = [_weights_and_bias(matrix) for matrix in weights.layers]
    cell = _weights_and_bias(weights.cell)
    return scaler.policy(layers, cell, activation="tanh", output="tanh")
