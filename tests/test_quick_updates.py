"""The gradients that are worked out by hand, against torch's of Stable-Baselines3's own losses."""

import numpy as np
import torch
from pytest import approx

from dpsgym_baselines.learned.algorithms import make_model
from dpsgym_baselines.learned.features import Features
from dpsgym_baselines.learned.network import Adam
from dpsgym_baselines.learned.quick import ClippedUpdates, SoftUpdates, linear
from dpsgym_baselines.learned.training import settings_for

ROWS = 50


def model_and_batch(algo):
    settings = settings_for(
        "TubularReactor", algo=algo, scenario="operate", copies=64, hidden=[9, 7]
    )
    env = Features(settings)
    model = make_model(settings, env, None)
    for parameter in model.policy.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    return model, torch.randn(2, ROWS, env.history.width), torch.randn(ROWS, 2)


def assert_same_gradient(network, slope, loss, stacks):
    network.differentiate(slope)
    kept = network.values.copy()
    parameters = [p for stack in stacks for layer in stack for p in layer.parameters()]
    wanted = torch.autograd.grad(loss, parameters, retain_graph=True)
    network.values[:] = network.gradient  # which torch's layers then show, in their own order
    for parameter, gradient in zip(parameters, wanted, strict=True):
        assert gradient.abs().max() > 1e-5
        assert parameter.detach().numpy() == approx(gradient.numpy(), rel=1e-3, abs=1e-6)
    network.values[:] = kept


def sampled(model, obs, noise):
    mean, log_std, _ = model.actor.get_action_dist_params(obs)
    before_tanh = mean + log_std.exp() * noise
    distribution = model.actor.action_dist.proba_distribution(mean, log_std)
    return before_tanh.tanh(), distribution.log_prob(before_tanh.tanh(), before_tanh)[:, None]


def test_the_soft_actors_gradient():
    model, (obs, _), noise = model_and_batch("sac")
    updates = SoftUpdates(model)
    actions, log_density = sampled(model, obs, noise)
    loss = (updates.weight * log_density - torch.minimum(*model.critic(obs, actions))).mean()
    slope, entropy = updates.actor_slope(obs.numpy(), noise.numpy())
    assert entropy == approx(-log_density.mean().item(), rel=1e-4)
    assert_same_gradient(updates.actor, slope, loss, [linear(model.actor)])


def test_the_soft_critics_targets_and_gradient():
    model, (obs, following), noise = model_and_batch("sac")
    updates, (rewards, discounts) = SoftUpdates(model), torch.rand(2, ROWS, 1)
    chosen, log_density = sampled(model, following, noise)
    values = torch.minimum(*model.critic_target(following, chosen)) - updates.weight * log_density
    wanted = (rewards + discounts * values).detach()
    own = updates.wanted(following.numpy(), rewards.numpy(), discounts.numpy(), noise.numpy())
    assert own == approx(wanted.numpy(), abs=1e-5)
    loss = sum(((value - wanted) ** 2).mean() for value in model.critic(obs, noise)) / 2
    slope = (updates.critics(torch.cat([obs, noise], dim=1).numpy()) - own) / ROWS
    assert_same_gradient(updates.critics, slope, loss, map(linear, model.critic.q_networks))


def test_the_clipped_objectives_gradient():
    model, (obs, _), noise = model_and_batch("ppo")
    updates, policy = ClippedUpdates(model), model.policy
    actions = policy.get_distribution(obs).mode().detach() + 0.2 * noise
    log_density = policy.evaluate_actions(obs, actions)[1][:, None]
    old, advantages = log_density.detach() + 0.3 * torch.randn(ROWS, 1), torch.randn(ROWS, 1)
    ratios, scaled = (log_density - old).exp(), (advantages - advantages.mean()) / advantages.std()
    assert 5 < ((ratios - 1).abs() > 0.2).sum() < ROWS - 5
    loss = -torch.minimum(scaled * ratios, scaled * ratios.clamp(0.8, 1.2)).mean()
    slope, by_deviation = updates.actor_slopes(
        *(t.numpy() for t in (obs, actions, old, advantages))
    )
    (wanted,) = torch.autograd.grad(loss, policy.log_std, retain_graph=True)
    assert by_deviation == approx(wanted.numpy(), rel=1e-3)
    actor = linear(policy.mlp_extractor.policy_net, policy.action_net)
    assert_same_gradient(updates.actor, slope, loss, [actor])


def test_adam_steps_as_torchs_does():
    parameter, own = torch.ones(5, requires_grad=True), Adam(np.ones(5, np.float32))
    optimiser = torch.optim.Adam([parameter], lr=0.01)
    for gradient in np.random.default_rng(0).normal(size=(120, 5)).astype(np.float32):
        parameter.grad = torch.from_numpy(gradient)
        optimiser.step()
        own.step(gradient, 0.01)
    assert own.values == approx(parameter.detach().numpy(), abs=1e-5)
