"""The updates of Haarnoja and others' soft actor-critic, compiled by JAX.

At this size torch spends most of an update on bookkeeping. The losses are Stable-Baselines3's.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import optax
from stable_baselines3.sac.policies import LOG_STD_MAX, LOG_STD_MIN

Layers: TypeAlias = list[tuple[jax.Array, jax.Array]]  # as torch has them: outputs by inputs
T = TypeVar("T", Layers, list[Layers], jax.Array)
EDGE = 1e-6  # keeps the logarithm of tanh's slope finite
_ADAM = optax.flatten(optax.scale_by_adam())


class Networks(NamedTuple):
    actor: Layers  # whose last two give the mean and the logarithm of the deviation
    critics: list[Layers]
    targets: list[Layers]
    log_weight: jax.Array  # of the entropy


class Batch(NamedTuple):
    obs: jax.Array
    actions: jax.Array
    following: jax.Array
    rewards: jax.Array
    discounts: jax.Array
    noise: jax.Array  # for the actions at the following observations


def _hidden(layers: Layers, signal: jax.Array) -> jax.Array:
    for weights, bias in layers:
        signal = jax.nn.relu(signal @ weights.T + bias)
    return signal


def _values(critics: list[Layers], obs: jax.Array, actions: jax.Array) -> jax.Array:
    pairs = jnp.concatenate([obs, actions], axis=1)
    return jnp.stack([_hidden(one[:-1], pairs) @ one[-1][0][0] + one[-1][1] for one in critics])


def _sample(actor: Layers, obs: jax.Array, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Actions, and their log densities."""
    hidden = _hidden(actor[:-2], obs)
    mean, log_deviation = (hidden @ weights.T + bias for weights, bias in actor[-2:])
    log_deviation = jnp.clip(log_deviation, LOG_STD_MIN, LOG_STD_MAX)
    actions = jnp.tanh(mean + jnp.exp(log_deviation) * noise)
    terms = jax.scipy.stats.norm.logpdf(noise) - log_deviation - jnp.log(1 + EDGE - actions**2)
    return actions, terms.sum(axis=1)


def wanted_values(networks: Networks, batch: Batch) -> jax.Array:
    actions, log_density = _sample(networks.actor, batch.following, batch.noise)
    values = _values(networks.targets, batch.following, actions).min(axis=0)
    return batch.rewards + batch.discounts * (values - jnp.exp(networks.log_weight) * log_density)


def critic_loss(
    critics: list[Layers], obs: jax.Array, actions: jax.Array, wanted: jax.Array
) -> jax.Array:
    return ((_values(critics, obs, actions) - wanted) ** 2).mean(axis=1).sum() / 2


def actor_loss(
    actor: Layers, networks: Networks, obs: jax.Array, noise: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Also gives the entropy."""
    actions, log_density = _sample(actor, obs, noise)
    values = _values(networks.critics, obs, actions).min(axis=0)
    return jnp.mean(jnp.exp(networks.log_weight) * log_density - values), -log_density.mean()


@functools.partial(jax.jit, static_argnames=["tau", "entropy"])
def learn(
    networks: Networks,
    moments: Sequence[jax.Array],
    batches: Batch,
    noises: jax.Array,
    rate: float,
    tau: float,
    entropy: float | None,
) -> tuple[Networks, list[jax.Array]]:
    """For each of `batches`, a step of the critics on each part of it, and then one of all else.

    A part has as many rows as each of the actor's `noises`. The entropy's weight moves only if
    there is an `entropy` to aim at. `moments` are Adam's, or empty at the start.
    """
    size = noises.shape[1]

    def descend(values: T, slopes: T, moments: optax.OptState) -> tuple[T, optax.OptState]:
        steps, moments = _ADAM.update(slopes, moments)
        return jax.tree.map(lambda value, step: value - rate * step, values, steps), moments

    def critics_step(
        carry: tuple[list[Layers], optax.OptState], part: list[jax.Array]
    ) -> tuple[tuple[list[Layers], optax.OptState], None]:
        return descend(carry[0], jax.grad(critic_loss)(carry[0], *part), carry[1]), None

    def one_round(
        carry: tuple[Networks, list[optax.OptState]], given: tuple[Batch, jax.Array]
    ) -> tuple[tuple[Networks, list[optax.OptState]], None]:
        (networks, (of_critics, of_actor, of_weight)) = carry
        (batch, noise) = given
        columns = batch.obs, batch.actions, wanted_values(networks, batch)
        parts = [column.reshape(-1, size, *column.shape[1:]) for column in columns]
        (critics, of_critics), _ = jax.lax.scan(critics_step, (networks.critics, of_critics), parts)
        slopes, found = jax.grad(actor_loss, has_aux=True)(
            networks.actor, networks._replace(critics=critics), batch.obs[:size], noise
        )
        actor, of_actor = descend(networks.actor, slopes, of_actor)
        log_weight = networks.log_weight
        if entropy is not None:
            log_weight, of_weight = descend(log_weight, (found - entropy)[None], of_weight)
        targets = jax.tree.map(lambda old, new: old + tau * (new - old), networks.targets, critics)
        return (
            Networks(actor, critics, targets, log_weight),
            [of_critics, of_actor, of_weight],
        ), None

    states = [*map(_ADAM.init, (networks.critics, networks.actor, networks.log_weight))]
    states = jax.tree.unflatten(jax.tree.structure(states), moments) if moments else states
    (networks, states), _ = jax.lax.scan(one_round, (networks, states), (batches, noises))
    return networks, jax.tree.leaves(states)
