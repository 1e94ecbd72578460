"""Stable-Baselines3's PPO and SAC, set up for small networks, and their actors as arrays."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from stable_baselines3 import PPO, SAC

from dpsgym._support.files import Json
from dpsgym.agents.policy import Policy
from dpsgym.nominal.scales import settling_samples
from dpsgym_baselines.learned.features import Features
from dpsgym_baselines.learned.methods import METHODS
from dpsgym_baselines.learned.sac import CompiledSAC, RefillingSAC, layer_arrays, linear
from dpsgym_baselines.learned.settings import TrainingSettings

LEARNING_STARTS = 2000  # the steps that SAC takes before it learns
BUFFER_SIZE = 300_000  # the transitions that SAC's replay buffer holds
SAC_BY_UPDATES = {"library": RefillingSAC, "compiled": CompiledSAC}
ACTIVATIONS = {torch.nn.ReLU: "relu", torch.nn.Tanh: "tanh"}  # those that a policy file can hold
LARGEST_FIRST_ACTION = 0.95  # short of 1, where the inverse of tanh is infinite
FAR_SIGHTED_TAU = 0.05
GENTLE_WEIGHTS = 0.1  # the factor on the output weights of an actor that starts gently
# The largest gap between an exported action and the model's. Rounding gives under 1e-5.
EXPORT_TOLERANCE = 1e-3


def make_model(settings: TrainingSettings, env: Features, checkpoint: Path | None) -> PPO | SAC:
    """Return the model that is saved in `checkpoint`, or a new model if there is no checkpoint."""
    algorithm = PPO if settings.algo == "ppo" else SAC_BY_UPDATES[settings.updates]
    schedule = settings.options.get("learning_rate", _linear_schedule(settings.learning_rate))
    if checkpoint is not None:
        # The saved schedules are pickled code, which only the Python that wrote them can read.
        replaced = {"replay_buffer_class": None, "learning_rate": schedule, "lr_schedule": None}
        if settings.algo == "sac":
            # An earlier release saved a later start, to refill the buffer with uniform actions.
            replaced["learning_starts"] = settings.options.get("learning_starts", LEARNING_STARTS)
        return algorithm.load(checkpoint, env, device="cpu", custom_objects=replaced)
    arguments = {"learning_rate": schedule, **_arguments(settings, env), **settings.options}
    model = algorithm("MlpPolicy", env, seed=settings.seed, device="cpu", **arguments)
    _initialise_actor(model, settings, env)
    return model


def _linear_schedule(peak: float) -> Callable[[float], float]:
    """Return the learning rate as a function of the fraction of the run that remains."""
    return lambda remaining: peak * max(remaining, 0.0)


def _arguments(settings: TrainingSettings, env: Features) -> Json:
    """Return the arguments of the algorithm, which the setting `options` may override."""
    method = METHODS[settings.method]
    network: Json = {
        "net_arch": list(settings.hidden),
        "activation_fn": torch.nn.ReLU,
        "optimizer_kwargs": {"fused": True},
    }
    arguments = {"batch_size": settings.batch_size, "gamma": env.discount, "policy_kwargs": network}
    if settings.algo == "ppo":
        network["log_std_init"] = float(np.log(settings.exploration))
        # This is PPO's default, which it drops when the optimiser is given any argument.
        network["optimizer_kwargs"]["eps"] = 1e-5
    else:
        arguments |= {
            "learning_starts": LEARNING_STARTS,
            "buffer_size": BUFFER_SIZE,
            "gradient_steps": max(math.ceil(settings.copies / method.steps_per_update), 1),
            "target_entropy": method.entropy * len(env.usual_action),
        }
    return arguments | method.arguments[settings.algo] | _lookahead_arguments(settings, env)


def _lookahead_arguments(settings: TrainingSettings, env: Features) -> Json:
    """Return the arguments with which a return has the real rewards of `lookahead`."""
    if not settings.lookahead:
        return {}
    steps = settling_samples(env.problem, settings.lookahead)
    if settings.algo == "ppo":
        # The weights of the advantage fall off by λ in each step, and a rollout must outlast them.
        return {"gae_lambda": math.exp(-1 / (1.5 * steps)), "n_steps": 8 * math.ceil(3 * steps / 8)}
    # A target that reaches so far ahead is noisy, so the critics' targets must follow more slowly.
    return {"n_steps": steps, "tau": FAR_SIGHTED_TAU}


def _initialise_actor(model: PPO | SAC, settings: TrainingSettings, env: Features) -> None:
    """Centre the first actions on the inputs that episodes start with, not on mid-range."""
    first_action = torch.as_tensor(env.usual_action)
    if settings.increment:
        first_action = torch.zeros_like(first_action)  # which holds the inputs
    first_action = first_action.clamp(-LARGEST_FIRST_ACTION, LARGEST_FIRST_ACTION)
    output_layer = _actor_layers(model)[-1]
    if isinstance(model, PPO):
        output_layer.bias.data[:] = first_action
        return
    output_layer.bias.data[:] = first_action.atanh()  # since SAC squashes its actions by tanh
    if METHODS[settings.method].starts_gently and not model.use_sde:
        output_layer.weight.data *= GENTLE_WEIGHTS
        model.actor.log_std.bias.data[:] = float(np.log(settings.exploration))


def _actor_layers(model: PPO | SAC) -> list[torch.nn.Linear]:
    """Return the linear layers that lead from the features to the mean action."""
    if isinstance(model, PPO):
        return linear(model.policy.mlp_extractor.policy_net, model.policy.action_net)
    return linear(model.actor.latent_pi, model.actor.mu)


def export(model: PPO | SAC, env: Features) -> Policy:
    """Return the model's deterministic actor. One that a policy file cannot hold is refused."""
    layers = [(weights.T, bias) for weights, bias in layer_arrays(*_actor_layers(model))]
    about: Json = {
        "activation": ACTIVATIONS.get(model.policy.activation_fn),
        "output": "tanh" if model.policy.squash_output else "clip",
    }
    if isinstance(model, SAC) and model.use_sde:
        about["limit"] = model.actor.clip_mean

    features = env.history.features()
    first_weights, _ = layers[0]
    if about["activation"] is None or len(first_weights) != features.shape[1]:
        raise _unsupported_network()
    # Options can change the network in other ways too, so the two must also act alike.
    policy = env.scaler.policy(layers, **about)
    actions, _ = model.predict(env.scaler(features), deterministic=True)
    if np.abs(policy(features) - env.commands(actions)).max() > EXPORT_TOLERANCE:
        raise _unsupported_network()
    return policy


def _unsupported_network() -> ValueError:
    return ValueError(
        "A policy file holds only a perceptron with ReLU or Tanh, and these options give another "
        "network. Change them, or train with Stable-Baselines3 itself and use dpsgym.from_sb3."
    )
