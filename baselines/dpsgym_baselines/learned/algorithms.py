"""Stable-Baselines3's PPO and SAC, set up for small networks, and their actors as arrays."""

from pathlib import Path

import numpy as np
import torch
from stable_baselines3 import PPO, SAC

from dpsgym.agents.policy import Policy, trained_for
from dpsgym_baselines.learned.features import Features
from dpsgym_baselines.learned.settings import TrainingSettings


def make_model(settings: TrainingSettings, env: Features, checkpoint: Path | None) -> PPO | SAC:
    algorithm = {"ppo": PPO, "sac": SAC}[settings.algo]
    peak = settings.learning_rate
    rate = settings.options.get("learning_rate", lambda remaining: peak * max(remaining, 0.0))
    if checkpoint is not None:
        # The saved schedules are pickled code, which only the Python that wrote them can read.
        fresh = {"replay_buffer_class": None, "learning_rate": rate, "lr_schedule": None}
        model = algorithm.load(checkpoint, env, device="cpu", custom_objects=fresh)
        if settings.algo == "sac":  # the replay buffer is not saved, so it is refilled first
            model.learning_starts += model.num_timesteps
        return model
    network: dict[str, object] = {
        "net_arch": list(settings.hidden),
        "activation_fn": torch.nn.ReLU,
        "optimizer_kwargs": {"fused": True},
    }
    own: dict[str, object]
    if settings.algo == "ppo":
        own = {"n_steps": 16, "n_epochs": 3, "gae_lambda": 0.88}
        network["log_std_init"] = float(np.log(settings.exploration))
    else:
        own = {"learning_starts": 2000, "tau": 0.1, "ent_coef": 0.003, "buffer_size": 300_000}
    arguments = {
        "learning_rate": rate,
        "batch_size": settings.batch_size,
        "gamma": env.discount,
        "policy_kwargs": network,
        **own,
        **settings.options,
    }
    model = algorithm("MlpPolicy", env, seed=settings.seed, device="cpu", **arguments)
    # The search starts around the inputs that episodes start with, not the middle of the bounds.
    usual = torch.as_tensor(env.usual_action).clamp(-0.95, 0.95)
    _actor(model)[-1].bias.data[:] = usual if settings.algo == "ppo" else usual.atanh()
    return model


def _actor(model: PPO | SAC) -> list[torch.nn.Linear]:
    if isinstance(model, PPO):
        modules = [*model.policy.mlp_extractor.policy_net, model.policy.action_net]
    else:
        modules = [*model.actor.latent_pi, model.actor.mu]
    return [module for module in modules if isinstance(module, torch.nn.Linear)]


def export(model: PPO | SAC, env: Features, settings: TrainingSettings) -> Policy:
    """The deterministic actor."""
    layers = tuple(
        (layer.weight.detach().numpy().T.copy(), layer.bias.detach().numpy().copy())
        for layer in _actor(model)
    )
    about = {
        "trained_for": trained_for(env.problem),
        "lags": list(settings.lags),
        "activation": "relu",
        "output": "clip" if settings.algo == "ppo" else "tanh",
        "settings": settings.as_json(),
    }
    return Policy(env.offset, env.gain, layers, about)
