"""Stable-Baselines3's PPO and SAC, whose updates are worked out by `Network` in torch's place.

They hold for plain ReLU networks and the usual losses, so a run with `options` does not use them.
"""

from collections.abc import Sequence

import numpy as np
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.sac.policies import LOG_STD_MAX, LOG_STD_MIN

from dpsgym._support.arrays import Signal
from dpsgym_baselines.learned.network import Adam, Moments, Network

HALF_LOG_TAU = float(np.log(2 * np.pi) / 2)
EDGE = 1e-6  # keeps the logarithm of tanh's slope finite


def linear(*modules: torch.nn.Module) -> list[torch.nn.Linear]:
    return [m for module in modules for m in module.modules() if isinstance(m, torch.nn.Linear)]


def _share(parameter: torch.Tensor, memory: Signal) -> None:
    memory[:] = parameter.detach().numpy()
    parameter.data = torch.from_numpy(memory)


def _shared(stacks: Sequence[Sequence[torch.nn.Linear]], heads: int = 1) -> Network:
    """A network whose memory the torch layers then use. Their last `heads` stand side by side."""
    depth = len(stacks[0]) - heads
    sizes = [layer.in_features for layer in stacks[0][: depth + 1]]
    width = stacks[0][-1].out_features
    network = Network([*sizes, heads * width], len(stacks))
    for member, stack in enumerate(stacks):
        for k, layer in enumerate(stack):
            weights, bias = network.layers[min(k, depth)]
            first = max(k - depth, 0) * width
            columns = slice(first, first + layer.out_features)
            _share(layer.weight, weights[member, :, columns].T)
            _share(layer.bias, bias[member, 0, columns])
    return network


class SoftUpdates:
    """The steps of Haarnoja and others' soft actor-critic, on a model's own weights."""

    def __init__(self, model: SAC) -> None:
        self.actor = _shared([linear(model.actor)], heads=2)
        self.critics, self.targets = (
            _shared([linear(one) for one in critic.q_networks])
            for critic in (model.critic, model.critic_target)
        )
        self.log_weight = Adam(model.log_ent_coef.detach().numpy())  # of the entropy
        self.target_entropy, self.tau = model.target_entropy, model.tau

    @property
    def weight(self) -> float:
        return float(np.exp(self.log_weight.values[0]))

    def _sample(self, obs: Signal, noise: Signal) -> tuple[Signal, Signal, Signal]:
        """Actions, their log densities, and which deviations were not clipped."""
        output, size = self.actor(obs)[0], noise.shape[1]
        log_deviations = np.minimum(np.maximum(output[:, size:], LOG_STD_MIN), LOG_STD_MAX)
        self._spreads = np.exp(log_deviations) * noise
        actions = np.tanh(output[:, :size] + self._spreads)
        terms = noise * noise / 2 + log_deviations + np.log(1 + EDGE - actions * actions)
        is_free = log_deviations == output[:, size:]
        return actions, -(terms + HALF_LOG_TAU).sum(axis=1, keepdims=True), is_free

    def wanted(
        self, following: Signal, rewards: Signal, discounts: Signal, noise: Signal
    ) -> Signal:
        """The values that the critics should give."""
        chosen, log_density, _ = self._sample(following, noise)
        values = np.minimum(*self.targets(np.concatenate([following, chosen], axis=1)))
        return rewards + discounts * (values - self.weight * log_density)

    def actor_slope(self, obs: Signal, noise: Signal) -> tuple[Signal, float]:
        """Also gives the entropy."""
        (actions, log_density, is_free), weight = self._sample(obs, noise), self.weight
        values = self.critics(np.concatenate([obs, actions], axis=1))
        is_first = values[0] <= values[1]
        lesser = np.array([is_first, ~is_first], np.float32)
        gain = self.critics.input_slope(lesser, slice(obs.shape[1], None))
        squash = 1 - actions * actions
        by_mean = squash * (2 * weight * actions / (squash + EDGE) - gain)
        by_deviation = (by_mean * self._spreads - weight) * is_free
        slope = np.concatenate([by_mean, by_deviation], axis=1)[None] / len(obs)
        return slope, -float(log_density.mean())

    def learn(self, columns: Sequence[Signal], noise: Signal, size: int, rate: float) -> None:
        """A step of the critics on each batch of `size` rows, then one of all else."""
        obs, actions, following, rewards, discounts = columns
        pairs = np.concatenate([obs, actions], axis=1)
        wanted = self.wanted(following, rewards, discounts, noise[size:])
        for first in range(0, len(obs), size):
            rows = slice(first, first + size)
            self.critics.learn((self.critics(pairs[rows]) - wanted[rows]) / size, rate)
        slope, entropy = self.actor_slope(obs[:size], noise[:size])
        self.actor.learn(slope, rate)
        self.log_weight.step(np.array([entropy - self.target_entropy], np.float32), rate)
        self.targets.values += self.tau * (self.critics.values - self.targets.values)


class RefillingSAC(SAC):
    """A checkpoint has no replay buffer, so the policy refills it before learning goes on."""

    def train(self, gradient_steps: int, batch_size: int = 64) -> None:
        if self.replay_buffer.size() * self.n_envs >= min(
            self.learning_starts, self.buffer_size / 2
        ):
            self.update(gradient_steps, batch_size)

    def update(self, gradient_steps: int, batch_size: int) -> None:
        super().train(gradient_steps, batch_size)


def _kept(saved: Sequence[Moments], *optimisers: Adam) -> list[Moments]:
    """Have optimisers go on from the moments that a checkpoint holds. Gives those to save."""
    for optimiser, moments in zip(optimisers, saved, strict=False):
        optimiser.moments = moments
    return [optimiser.moments for optimiser in optimisers]


class QuickSAC(RefillingSAC):
    """The actor and the targets move at every `target_update_interval`th step of the critics."""

    _updates: SoftUpdates | None = None
    moments: Sequence[Moments] = ()

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_updates"]

    def update(self, gradient_steps: int, batch_size: int) -> None:
        if (updates := self._updates) is None:
            updates = self._updates = SoftUpdates(self)
            optimisers = updates.actor.adam, updates.critics.adam, updates.log_weight
            self.moments = _kept(self.moments, *optimisers)
        rate = self.lr_schedule(self._current_progress_remaining)
        rounds = -(-gradient_steps // self.target_update_interval)
        rows = self.target_update_interval * batch_size
        drawn = self.replay_buffer.sample(rounds * rows)
        columns = drawn.observations, drawn.actions, drawn.next_observations, drawn.rewards
        parts = [
            c.numpy().reshape(rounds, rows, -1) for c in (*columns, self.gamma * (1 - drawn.dones))
        ]
        noises = torch.randn(rounds, rows + batch_size, parts[1].shape[2]).numpy()
        for noise, *batch in zip(noises, *parts, strict=True):
            updates.learn(batch, noise, batch_size, rate)


class ClippedUpdates:
    """The steps of Schulman and others' proximal policy optimisation, on a model's own weights."""

    def __init__(self, model: PPO) -> None:
        policy = model.policy
        self.actor = _shared([linear(policy.mlp_extractor.policy_net, policy.action_net)])
        self.critic = _shared([linear(policy.mlp_extractor.value_net, policy.value_net)])
        self.log_deviations = Adam(policy.log_std.detach().numpy())
        self.clip = model.clip_range(1.0)

    def actor_slopes(
        self, obs: Signal, actions: Signal, old_log_density: Signal, advantages: Signal
    ) -> tuple[Signal, Signal]:
        """By the means, and by the logarithms of the deviations."""
        logs = self.log_deviations.values
        noise = (actions - self.actor(obs)[0]) * np.exp(-logs)
        log_density = -(noise * noise / 2 + logs + HALF_LOG_TAU).sum(axis=1, keepdims=True)
        ratios = np.exp(np.minimum(log_density - old_log_density, 20))
        advantages = (advantages - advantages.mean()) / (advantages.std(ddof=1) + 1e-8)
        is_free = np.sign(advantages) * (ratios - 1) < self.clip
        slope = -advantages * ratios * is_free / len(obs)
        return (slope * noise * np.exp(-logs))[None], (slope * (noise * noise - 1)).sum(axis=0)


class QuickPPO(PPO):
    """Its gradients are not clipped."""

    _updates: ClippedUpdates | None = None
    moments: Sequence[Moments] = ()

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_updates"]

    def train(self) -> None:
        if (updates := self._updates) is None:
            updates = self._updates = ClippedUpdates(self)
            optimisers = updates.actor.adam, updates.critic.adam, updates.log_deviations
            self.moments = _kept(self.moments, *optimisers)
        rate, kept = self.lr_schedule(self._current_progress_remaining), self.rollout_buffer
        count = kept.buffer_size * kept.n_envs
        parts = kept.observations, kept.actions, kept.log_probs, kept.advantages, kept.returns
        columns = [part.reshape(count, -1) for part in parts]
        for _ in range(self.n_epochs):
            order = torch.randperm(count).numpy()
            for rows in np.array_split(order, max(count // self.batch_size, 1)):
                obs, *others, returns = (column.take(rows, axis=0) for column in columns)
                by_mean, by_deviation = updates.actor_slopes(obs, *others)
                updates.actor.learn(by_mean, rate)
                updates.log_deviations.step(by_deviation, rate)
                updates.critic.learn((updates.critic(obs) - returns) / len(rows), rate)
