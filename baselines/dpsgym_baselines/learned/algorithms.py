"""Stable-Baselines3's PPO and SAC, set up for small networks, and their actors as arrays."""

import math
from pathlib import Path

import numpy as np
import torch
from stable_baselines3 import PPO, SAC

from dpsgym._support.files import Json
from dpsgym.agents.policy import Policy
from dpsgym_baselines.learned.features import Features
from dpsgym_baselines.learned.methods import METHODS
from dpsgym_baselines.learned.sac import CompiledSAC, RefillingSAC, linear
from dpsgym_baselines.learned.settings import TrainingSettings

REFILL = 2000  # steps that SAC takes before it learns
SACS = {"library": RefillingSAC, "compiled": CompiledSAC}
ACTIVATIONS = {torch.nn.ReLU: "relu", torch.nn.Tanh: "tanh"}
GREATEST_GAP = 1e-3  # between an exported action and the model's; rounding gives under 1e-5


def make_model(settings: TrainingSettings, env: Features, checkpoint: Path | None) -> PPO | SAC:
    is_ppo = settings.algo == "ppo"
    algorithm = PPO if is_ppo else SACS[settings.updates]
    peak = settings.learning_rate
    rate = settings.options.get("learning_rate", lambda remaining: peak * max(remaining, 0.0))
    if checkpoint is not None:
        # The saved schedules are pickled code, which only the Python that wrote them can read.
        fresh = {"replay_buffer_class": None, "learning_rate": rate, "lr_schedule": None}
        if not is_ppo:  # an earlier release moved it on, to refill the buffer with uniform actions
            fresh["learning_starts"] = settings.options.get("learning_starts", REFILL)
        return algorithm.load(checkpoint, env, device="cpu", custom_objects=fresh)
    arguments = {"learning_rate": rate, **_arguments(settings, env), **settings.options}
    model = algorithm("MlpPolicy", env, seed=settings.seed, device="cpu", **arguments)
    # The search starts around the inputs that episodes start with, not the middle of the bounds.
    usual = torch.as_tensor(env.usual_action * (not settings.increment)).clamp(-0.95, 0.95)
    last = _actor(model)[-1]
    last.bias.data[:] = usual if is_ppo else usual.atanh()
    if METHODS[settings.method].starts_gently and not (is_ppo or model.use_sde):
        last.weight.data *= 0.1
        model.actor.log_std.bias.data[:] = float(np.log(settings.exploration))
    return model


def _arguments(settings: TrainingSettings, env: Features) -> Json:
    method = METHODS[settings.method]
    network: Json = {
        "net_arch": list(settings.hidden),
        "activation_fn": torch.nn.ReLU,
        "optimizer_kwargs": {"fused": True},
    }
    chosen = {"batch_size": settings.batch_size, "gamma": env.discount, "policy_kwargs": network}
    if settings.algo == "ppo":
        network["log_std_init"] = float(np.log(settings.exploration))
        network["optimizer_kwargs"]["eps"] = 1e-5  # its default, which giving any of them drops
    else:
        chosen |= {
            "learning_starts": REFILL,
            "buffer_size": 300_000,
            "gradient_steps": max(math.ceil(settings.copies / method.steps_an_update), 1),
            "target_entropy": method.entropy * len(env.usual_action),
        }
    return chosen | method.arguments[settings.algo]


def _actor(model: PPO | SAC) -> list[torch.nn.Linear]:
    if isinstance(model, PPO):
        return linear(model.policy.mlp_extractor.policy_net, model.policy.action_net)
    return linear(model.actor.latent_pi, model.actor.mu)


def export(model: PPO | SAC, env: Features) -> Policy:
    """The deterministic actor. One that a policy file cannot hold is refused."""
    layers = [(one.weight.detach().numpy().T, one.bias.detach().numpy()) for one in _actor(model)]
    about: Json = {
        "activation": ACTIVATIONS.get(model.policy.activation_fn),
        "output": "tanh" if model.policy.squash_output else "clip",
    }
    if isinstance(model, SAC) and model.use_sde:
        about["limit"] = model.actor.clip_mean
    features = env.history.features()
    if about["activation"] and len(layers[0][0]) == features.shape[1]:
        policy = env.scaler.policy(layers, **about)
        expected = env.commands(model.predict(env.scaler(features), deterministic=True)[0])
        if not np.abs(policy(features) - expected).max() > GREATEST_GAP:
            return policy
    raise ValueError(
        "A policy file holds only a perceptron with ReLU or Tanh, and these options give another "
        "network. Change them, or train with Stable-Baselines3 itself and use dpsgym.from_sb3."
    )
