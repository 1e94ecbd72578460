"""The updates that are not Stable-Baselines3's own match torch's gradients of its losses."""

import jax
import numpy as np
import pytest
import torch
from pytest import approx
from stable_baselines3 import PPO

from dpsgym_baselines.learned import soft_updates
from dpsgym_baselines.learned.algorithms import make_model
from dpsgym_baselines.learned.features import Features
from dpsgym_baselines.learned.network import Network
from dpsgym_baselines.learned.sac import CompiledSAC, RefillingSAC, linear
from dpsgym_baselines.learned.training import settings_for

ROWS = 50


def model_of(**settings):
    settings = settings_for("TubularReactor", copies=64, hidden=[9, 7], **settings)
    return make_model(settings, Features(settings), None)


@pytest.fixture(scope="module")
def sac():
    model = model_of(algo="sac")
    for parameter in model.policy.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    return model, *torch.randn(2, ROWS, *model.observation_space.shape), torch.randn(ROWS, 2)


def assert_same_gradient(slopes, loss, *modules):
    parameters = [p for layer in linear(*modules) for p in layer.parameters()]
    for own, wanted in zip(
        jax.tree.leaves(slopes), torch.autograd.grad(loss, parameters), strict=True
    ):
        assert wanted.abs().max() > 1e-5
        assert own == approx(wanted.numpy(), rel=1e-3, abs=1e-6)


def sampled(model, obs, noise):
    """Actions, and their log densities times the entropy's weight."""
    mean, log_std, _ = model.actor.get_action_dist_params(obs)
    before_tanh = mean + log_std.exp() * noise
    distribution = model.actor.action_dist.proba_distribution(mean, log_std)
    log_density = distribution.log_prob(before_tanh.tanh(), before_tanh)
    return before_tanh.tanh(), model.log_ent_coef.exp() * log_density


def test_the_soft_actors_gradient(sac):
    model, obs, _, noise = sac
    actions, weighted = sampled(model, obs, noise)
    loss = (weighted - torch.minimum(*model.critic(obs, actions))[:, 0]).mean()
    networks = model.networks()
    slopes, entropy = jax.grad(soft_updates.actor_loss, has_aux=True)(
        networks.actor, networks, obs.numpy(), noise.numpy()
    )
    assert entropy == approx(-(weighted.mean() / model.log_ent_coef.exp()).item(), rel=1e-4)
    assert_same_gradient(slopes, loss, model.actor)


def test_the_soft_critics_targets_and_gradient(sac):
    model, obs, following, noise = sac
    (rewards, discounts) = torch.rand(2, ROWS)
    (chosen, weighted) = sampled(model, following, noise)
    values = torch.minimum(*model.critic_target(following, chosen))[:, 0] - weighted
    wanted = (rewards + discounts * values).detach()
    batch = soft_updates.ReplayBatch._make(
        t.numpy() for t in (obs, noise, following, rewards, discounts, noise)
    )
    own = soft_updates.target_values(model.networks(), batch)
    assert own == approx(wanted.numpy(), abs=1e-5)
    loss = sum(((value[:, 0] - wanted) ** 2).mean() for value in model.critic(obs, noise)) / 2
    slopes = jax.grad(soft_updates.critic_loss)(
        model.networks().critics, batch.obs, batch.actions, own
    )
    assert_same_gradient(slopes, loss, *model.critic.q_networks)


def test_imitations_network_learns_as_torchs_does():
    network = Network([4, 6, 2])
    generator = np.random.default_rng(0)
    network.values[:] = generator.normal(size=network.values.shape)
    a, b, c, d = twin = [
        torch.tensor(part, requires_grad=True) for pair in network.layers for part in pair
    ]
    optimiser = torch.optim.Adam(twin, lr=0.01)
    for rows in generator.normal(size=(120, 8, 4)).astype(np.float32):
        optimiser.zero_grad()
        (((torch.from_numpy(rows) @ a + b).relu() @ c + d) ** 2 / 2).sum().backward()
        optimiser.step()
        network.learn(network(rows), 0.01)
    assert network.values == approx(np.concatenate([t.detach().ravel() for t in twin]), abs=1e-4)


def test_only_the_setting_updates_chooses_the_algorithm():
    assert type(model_of(algo="ppo")) is PPO
    assert (
        type(model_of(algo="sac", options={"tau": 0.1, "ent_coef": 0.01}).learn(2200))
        is CompiledSAC
    )
    with pytest.raises(ValueError, match=r"not heed the option use_sde.*updates=library"):
        model_of(algo="sac", options={"use_sde": True})
    assert type(model_of(algo="sac", options={"use_sde": True}, updates="library")) is RefillingSAC
