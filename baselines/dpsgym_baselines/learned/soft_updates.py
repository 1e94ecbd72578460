"""The updates of Haarnoja and others' soft actor-critic, compiled by JAX.

At this size torch spends most of an update on bookkeeping. The losses are Stable-Baselines3's.
In the formulas, π is the actor, Q is a critic, and α is the weight of the entropy.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import optax
from stable_baselines3.sac.policies import LOG_STD_MAX, LOG_STD_MIN

# Each layer's weights, with torch's shape (outputs, inputs), and its bias.
Layers: TypeAlias = list[tuple[jax.Array, jax.Array]]
Trainable = TypeVar("Trainable", Layers, list[Layers], jax.Array)

EPSILON = 1e-6  # keeps the logarithm of tanh's derivative finite
_ADAM = optax.flatten(optax.scale_by_adam())


class Networks(NamedTuple):
    """All the parameters of a soft actor-critic.

    Attributes:
        actor: the hidden layers, and then two heads: the mean and the logarithm of the deviation.
        critics, targets: each critic, and the copy that slowly follows it.
        log_weight: log α, with the shape (1,).
    """

    actor: Layers
    critics: list[Layers]
    targets: list[Layers]
    log_weight: jax.Array


class ReplayBatch(NamedTuple):
    """Transitions from the replay buffer, with a row for each.

    Attributes:
        discounts: the discount factor, or 0 where the transition ended its episode for good.
        noise: standard normal draws, for the actor's actions at `next_obs`.
    """

    obs: jax.Array
    actions: jax.Array
    next_obs: jax.Array
    rewards: jax.Array
    discounts: jax.Array
    noise: jax.Array


class _AdamStates(NamedTuple):
    """Adam's state for each thing that learns. A checkpoint holds the leaves in this order."""

    critics: optax.OptState
    actor: optax.OptState
    log_weight: optax.OptState


def _hidden(layers: Layers, signal: jax.Array) -> jax.Array:
    for weights, bias in layers:
        signal = jax.nn.relu(signal @ weights.T + bias)
    return signal


def _q_values(critics: list[Layers], obs: jax.Array, actions: jax.Array) -> jax.Array:
    """Return each critic's Q(obs, action), with the shape (critics, rows)."""
    inputs = jnp.concatenate([obs, actions], axis=1)
    values = []
    for *hidden_layers, (weights, bias) in critics:
        values.append(_hidden(hidden_layers, inputs) @ weights[0] + bias)
    return jnp.stack(values)


def _sample(actor: Layers, obs: jax.Array, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the actions tanh(mean + deviation * noise), and the logarithms of their densities."""
    *hidden_layers, (mean_weights, mean_bias), (deviation_weights, deviation_bias) = actor
    hidden = _hidden(hidden_layers, obs)
    mean = hidden @ mean_weights.T + mean_bias
    log_deviation = hidden @ deviation_weights.T + deviation_bias
    log_deviation = jnp.clip(log_deviation, LOG_STD_MIN, LOG_STD_MAX)
    actions = jnp.tanh(mean + jnp.exp(log_deviation) * noise)
    before_tanh = jax.scipy.stats.norm.logpdf(noise) - log_deviation
    log_densities = before_tanh - jnp.log(1 + EPSILON - actions**2)
    return actions, log_densities.sum(axis=1)


def target_values(networks: Networks, batch: ReplayBatch) -> jax.Array:
    """Return r + γ (min Q(s', a') - α log π(a' | s')), with Q from the target critics."""
    actions, log_density = _sample(networks.actor, batch.next_obs, batch.noise)
    values = _q_values(networks.targets, batch.next_obs, actions).min(axis=0)
    return batch.rewards + batch.discounts * (values - jnp.exp(networks.log_weight) * log_density)


def critic_loss(
    critics: list[Layers], obs: jax.Array, actions: jax.Array, targets: jax.Array
) -> jax.Array:
    """Return half the mean squared error of each critic, summed over the critics."""
    return ((_q_values(critics, obs, actions) - targets) ** 2).mean(axis=1).sum() / 2


def actor_loss(
    actor: Layers, networks: Networks, obs: jax.Array, noise: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the mean of α log π(a | s) - min Q(s, a), and the actor's entropy."""
    actions, log_density = _sample(actor, obs, noise)
    values = _q_values(networks.critics, obs, actions).min(axis=0)
    return jnp.mean(jnp.exp(networks.log_weight) * log_density - values), -log_density.mean()


def _descend(
    values: Trainable, gradient: Trainable, state: optax.OptState, rate: float
) -> tuple[Trainable, optax.OptState]:
    """Return the values and Adam's state after one step."""
    steps, state = _ADAM.update(gradient, state)
    return jax.tree.map(lambda value, step: value - rate * step, values, steps), state


def _train_critics(
    networks: Networks, state: optax.OptState, batch: ReplayBatch, batch_size: int, rate: float
) -> tuple[list[Layers], optax.OptState]:
    """Return the critics and Adam's state after a step on each `batch_size` rows of the batch."""

    def step(
        carry: tuple[list[Layers], optax.OptState], minibatch: list[jax.Array]
    ) -> tuple[tuple[list[Layers], optax.OptState], None]:
        critics, state = carry
        gradient = jax.grad(critic_loss)(critics, *minibatch)
        return _descend(critics, gradient, state, rate), None

    columns = [batch.obs, batch.actions, target_values(networks, batch)]
    minibatches = [column.reshape(-1, batch_size, *column.shape[1:]) for column in columns]
    trained, _ = jax.lax.scan(step, (networks.critics, state), minibatches)
    return trained


@functools.partial(jax.jit, static_argnames=["tau", "target_entropy"])
def learn(
    networks: Networks,
    moments: Sequence[jax.Array],
    batches: ReplayBatch,
    actor_noise: jax.Array,
    rate: float,
    tau: float,
    target_entropy: float | None,
) -> tuple[Networks, list[jax.Array]]:
    """Return the networks and Adam's moments after some rounds of updates.

    A round has several steps of the critics, and then one step of the actor, of α and of the target
    critics.

    Args:
        moments: the leaves of Adam's states, or none at the start.
        batches: the transitions, with the leading axes (rounds, critic steps * batch size).
        actor_noise: standard normal draws, with the shape (rounds, batch size, inputs).
        rate: the learning rate.
        tau: the fraction by which each target critic moves toward its critic in a round.
        target_entropy: the entropy that α is adapted to reach, or None to leave α fixed.
    """
    batch_size = actor_noise.shape[1]

    def one_round(
        carry: tuple[Networks, _AdamStates], draws: tuple[ReplayBatch, jax.Array]
    ) -> tuple[tuple[Networks, _AdamStates], None]:
        networks, states = carry
        batch, noise = draws
        critics, critics_state = _train_critics(networks, states.critics, batch, batch_size, rate)

        gradient, entropy = jax.grad(actor_loss, has_aux=True)(
            networks.actor, networks._replace(critics=critics), batch.obs[:batch_size], noise
        )
        actor, actor_state = _descend(networks.actor, gradient, states.actor, rate)

        log_weight = networks.log_weight
        weight_state = states.log_weight
        if target_entropy is not None:
            weight_gradient = (entropy - target_entropy)[None]
            log_weight, weight_state = _descend(log_weight, weight_gradient, weight_state, rate)

        targets = jax.tree.map(lambda old, new: old + tau * (new - old), networks.targets, critics)
        networks = Networks(actor, critics, targets, log_weight)
        return (networks, _AdamStates(critics_state, actor_state, weight_state)), None

    states = _AdamStates(
        critics=_ADAM.init(networks.critics),
        actor=_ADAM.init(networks.actor),
        log_weight=_ADAM.init(networks.log_weight),
    )
    if moments:
        states = jax.tree.unflatten(jax.tree.structure(states), moments)
    (networks, states), _ = jax.lax.scan(one_round, (networks, states), (batches, actor_noise))
    return networks, jax.tree.leaves(states)
