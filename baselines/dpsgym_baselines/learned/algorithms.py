"""Stable-Baselines3's PPO and SAC on the native vector environment, and their actors as arrays."""

from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import VecEnvWrapper

from dpsgym.arrays import Signal
from dpsgym.envs.sb3 import SB3VecEnv
from dpsgym.scoring.seeds import FIRST
from dpsgym_baselines.learned.history import History
from dpsgym_baselines.learned.policy import Policy, trained_for
from dpsgym_baselines.learned.settings import TrainingSettings

SEEDS_A_RUN = 4096  # one for each copy that a run can have
WARM_UP_STEPS = 200


class Features(VecEnvWrapper):
    """Standardised histories in place of observations, and rewards of order one."""

    def __init__(self, settings: TrainingSettings) -> None:
        env = SB3VecEnv(settings.env, settings.copies, scenario=settings.scenario, **settings.keywords)
        size = len(env.problem.sensors.names)
        super().__init__(env, gym.spaces.Box(-np.inf, np.inf, (size * (1 + len(settings.lags)),)))
        self.problem, self.history = env.problem, History(settings.lags, size, settings.copies)
        steps = settings.horizon * self.problem.settling_time / self.problem.sample_time
        self.discount = float(np.exp(-1 / steps))
        self.offset: Any = np.float32(0)
        self.gain: Any = np.float32(1)
        self._standardise(settings.seed)

    def _standardise(self, seed: int) -> None:
        """Fix the features' scales from a spell of random inputs, so that they never drift."""
        generator = np.random.default_rng(seed)
        self.seed(FIRST["training"] + SEEDS_A_RUN * seed)
        seen, shape = [self.reset()], (self.num_envs, len(self.problem.plant.inputs))
        for step in range(WARM_UP_STEPS):
            if step % 10 == 0:
                level = generator.uniform(-0.6, 0.4, shape)
            seen.append(self.step(level + generator.normal(0, 0.2, shape))[0])
        # Quartiles, since an unstable plant's runaways would swamp a standard deviation.
        low, middle, high = np.percentile(np.concatenate(seen), [16, 50, 84], axis=0)
        self.offset = middle.astype(np.float32)
        self.gain = (1 / np.clip((high - low) / 2, 0.05, 1.0)).astype(np.float32)

    def _features(self) -> Signal:
        return (self.history.features() - self.offset) * self.gain

    def reset(self) -> Any:
        obs: Any = self.venv.reset()
        self.history.restart(obs)
        return self._features()

    def step_wait(self) -> Any:
        obs: Any
        obs, rewards, dones, infos = self.venv.step_wait()
        ended, last = np.flatnonzero(dones), obs.copy()
        for copy in ended:
            last[copy] = infos[copy]["terminal_observation"]
        self.history.push(last)
        if len(ended):
            final = self._features()
            for copy in ended:
                infos[copy]["terminal_observation"] = final[copy]
            self.history.restart(obs, ended)
        # Squared errors span ten decades. Past 4 they count by their logarithm, so that one
        # runaway does not swamp a batch; validation still uses the true ISM.
        cost = -rewards
        cost = np.minimum(cost, 4) + 4 * np.log(np.maximum(cost, 4) / 4)
        runaway = dones & ~np.array([info["TimeLimit.truncated"] for info in infos]) if len(ended) else 0
        return self._features(), -cost * (1 + runaway / (1 - self.discount)) * REWARD_GAIN, dones, infos


REWARD_GAIN = 0.3


def make_model(settings: TrainingSettings, env: Features, checkpoint: Path | None) -> Any:
    algorithm: Any = {"ppo": PPO, "sac": SAC}[settings.algo]
    if checkpoint is not None:
        model = algorithm.load(checkpoint, env, device="cpu")
        if settings.algo == "sac":  # the replay buffer is not saved, so it is refilled first
            model.learning_starts += model.num_timesteps
        return model
    network: dict[str, Any] = {"net_arch": list(settings.hidden), "optimizer_kwargs": {"fused": True}}
    if settings.algo == "ppo":
        own = {"n_steps": 64, "n_epochs": 6, "gae_lambda": 0.9}
        network["log_std_init"] = -1.0
    else:
        own = {"learning_starts": 4000, "tau": 0.03, "n_steps": 3, "buffer_size": 300_000}
        own |= {"ent_coef": "auto_0.02", "target_entropy": -2.0 * len(env.problem.plant.inputs)}  # type: ignore[dict-item]
    peak = settings.learning_rate
    arguments = {
        "learning_rate": lambda remaining: peak * max(remaining, 0.0),
        "batch_size": settings.batch_size,
        "gamma": env.discount,
        "policy_kwargs": network,
        **own,
    }
    return algorithm("MlpPolicy", env, seed=settings.seed, device="cpu", **arguments | settings.options)


def export(model: Any, env: Features, settings: TrainingSettings) -> Policy:
    """The deterministic actor."""
    if settings.algo == "ppo":
        modules = [*model.policy.mlp_extractor.policy_net, model.policy.action_net]
        kinds = {"activation": "tanh", "output": "clip"}
    else:
        modules = [*model.actor.latent_pi, model.actor.mu]
        kinds = {"activation": "relu", "output": "tanh"}
    layers = tuple(
        (module.weight.detach().numpy().T.copy(), module.bias.detach().numpy().copy())
        for module in modules
        if isinstance(module, torch.nn.Linear)
    )
    about = {"trained_for": trained_for(env.problem), "lags": list(settings.lags), **kinds}
    return Policy(env.offset, env.gain, layers, about | {"settings": settings.as_json()})
