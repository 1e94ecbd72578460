"""Stable-Baselines3's SAC, made to resume from a checkpoint, and with quicker updates."""

import math
from collections.abc import Sequence

import jax
import numpy as np
import torch
from stable_baselines3 import SAC

from dpsgym._support.arrays import Signal
from dpsgym_baselines.learned import soft_updates


def linear(*modules: torch.nn.Module) -> list[torch.nn.Linear]:
    """Return the linear layers within the modules, in order."""
    parts = [part for module in modules for part in module.modules()]
    return [part for part in parts if isinstance(part, torch.nn.Linear)]


def layer_arrays(*modules: torch.nn.Module) -> list[tuple[Signal, Signal]]:
    """Return each linear layer's weights and bias, as arrays that share torch's memory."""
    return [
        (layer.weight.detach().numpy(), layer.bias.detach().numpy()) for layer in linear(*modules)
    ]


class RefillingSAC(SAC):
    """A SAC that lets its policy refill the replay buffer, which a checkpoint does not hold."""

    def train(self, gradient_steps: int, batch_size: int = 64) -> None:
        """Update the networks, unless the replay buffer is still too empty."""
        needed = min(self.learning_starts, self.buffer_size / 2)
        if self.replay_buffer.size() * self.n_envs >= needed:
            self.update(gradient_steps, batch_size)

    def update(self, gradient_steps: int, batch_size: int) -> None:
        """Take Stable-Baselines3's own gradient steps."""
        super().train(gradient_steps, batch_size)


class CompiledSAC(RefillingSAC):
    """A SAC whose updates run in JAX.

    They come in rounds. A round has `target_update_interval` steps of the critics, and then one
    step of the actor, the entropy's weight and the target critics.
    """

    moments: Sequence[Signal] = ()  # Adam's state, as plain arrays that a checkpoint can hold

    def networks(self) -> soft_updates.Networks:
        """Return the networks' parameters, as arrays that share memory with torch's layers."""
        actor = layer_arrays(self.actor)
        critics = [layer_arrays(critic) for critic in self.critic.q_networks]
        targets = [layer_arrays(target) for target in self.critic_target.q_networks]
        log_weight = self.log_ent_coef
        if log_weight is None:  # the entropy's weight is fixed
            log_weight = self.ent_coef_tensor.log()
        return soft_updates.Networks._make(
            [actor, critics, targets, log_weight.detach().numpy().reshape(1)]
        )

    def update(self, gradient_steps: int, batch_size: int) -> None:
        """Take enough rounds for `gradient_steps` steps of the critics."""
        networks = self.networks()
        rounds = math.ceil(gradient_steps / self.target_update_interval)
        rows = self.target_update_interval * batch_size  # the transitions in a round
        samples = self.replay_buffer.sample(rounds * rows)
        noise = torch.randn(rounds, batch_size + rows, samples.actions.shape[1]).numpy()
        actor_noise = noise[:, :batch_size]

        def by_round(column: torch.Tensor) -> jax.Array:
            return column.numpy().reshape(rounds, rows, *column.shape[1:])

        # With returns of several steps, the buffer says how far each one looks ahead.
        discounts = self.gamma if samples.discounts is None else samples.discounts[:, 0]
        batches = soft_updates.ReplayBatch(
            obs=by_round(samples.observations),
            actions=by_round(samples.actions),
            next_obs=by_round(samples.next_observations),
            rewards=by_round(samples.rewards[:, 0]),
            discounts=by_round(discounts * (1 - samples.dones[:, 0])),
            noise=noise[:, batch_size:],
        )
        rate = self.lr_schedule(self._current_progress_remaining)
        target_entropy = None if self.log_ent_coef is None else float(self.target_entropy)
        outcome = soft_updates.learn(
            networks, self.moments, batches, actor_noise, rate, self.tau, target_entropy
        )
        updated, self.moments = jax.device_get(outcome)
        jax.tree.map(np.copyto, networks, updated)  # which writes into torch's layers
