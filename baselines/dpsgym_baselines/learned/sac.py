"""Stable-Baselines3's SAC, made to resume from a checkpoint, and with quicker updates."""

from collections.abc import Sequence

import jax
import numpy as np
import torch
from stable_baselines3 import SAC

from dpsgym._support.arrays import Signal
from dpsgym_baselines.learned import soft_updates


def linear(*modules: torch.nn.Module) -> list[torch.nn.Linear]:
    return [m for module in modules for m in module.modules() if isinstance(m, torch.nn.Linear)]


class RefillingSAC(SAC):
    """A checkpoint has no replay buffer, so the policy refills it before learning goes on."""

    def train(self, gradient_steps: int, batch_size: int = 64) -> None:
        needed = min(self.learning_starts, self.buffer_size / 2)
        if self.replay_buffer.size() * self.n_envs >= needed:
            self.update(gradient_steps, batch_size)

    def update(self, gradient_steps: int, batch_size: int) -> None:
        super().train(gradient_steps, batch_size)


def _arrays(module: torch.nn.Module) -> list[tuple[Signal, Signal]]:
    return [
        (layer.weight.detach().numpy(), layer.bias.detach().numpy()) for layer in linear(module)
    ]


class CompiledSAC(RefillingSAC):
    """The actor and the targets move at every `target_update_interval`th step of the critics."""

    moments: Sequence[Signal] = ()  # Adam's, as plain arrays that a checkpoint can hold

    def networks(self) -> soft_updates.Networks:
        """They share their memory with torch's layers."""
        pairs = [[*map(_arrays, both.q_networks)] for both in (self.critic, self.critic_target)]
        weight = self.ent_coef_tensor.log() if self.log_ent_coef is None else self.log_ent_coef
        return soft_updates.Networks._make(
            [_arrays(self.actor), *pairs, weight.detach().numpy().reshape(1)]
        )

    def update(self, gradient_steps: int, batch_size: int) -> None:
        networks = self.networks()
        rounds = -(-gradient_steps // self.target_update_interval)
        rows = self.target_update_interval * batch_size
        drawn = self.replay_buffer.sample(rounds * rows)
        noises = torch.randn(rounds, rows + batch_size, drawn.actions.shape[1]).numpy()
        discounts = self.gamma * (1 - drawn.dones[:, 0])
        columns = (
            drawn.observations,
            drawn.actions,
            drawn.next_observations,
            drawn.rewards[:, 0],
            discounts,
        )
        parts = [column.numpy().reshape(rounds, rows, *column.shape[1:]) for column in columns]
        batches = soft_updates.Batch._make([*parts, noises[:, batch_size:]])
        rate = self.lr_schedule(self._current_progress_remaining)
        entropy = None if self.log_ent_coef is None else float(self.target_entropy)
        learned, self.moments = jax.device_get(
            soft_updates.learn(
                networks, self.moments, batches, noises[:, :batch_size], rate, self.tau, entropy
            )
        )
        jax.tree.map(np.copyto, networks, learned)
