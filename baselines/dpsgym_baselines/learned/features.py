"""What a learner sees of the environment: standardised histories, and rewards of order one."""

from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnvWrapper

from dpsgym.agents.history import History
from dpsgym.arrays import Signal
from dpsgym.envs.sb3 import SB3VecEnv
from dpsgym.scoring.seeds import training_seed
from dpsgym_baselines.learned.settings import TrainingSettings

WARM_UP_STEPS = 100
REWARD_GAIN = 0.3


class Features(VecEnvWrapper):
    """Also ends the learner's episode at each change of setpoint, as a time limit would.

    Without a preview no action can foresee a change, so its cost would only be noise in the
    returns before it.
    """

    def __init__(self, settings: TrainingSettings) -> None:
        keywords = {"scenario": settings.scenario, **settings.keywords}
        env = SB3VecEnv(settings.env, settings.copies, **keywords)
        size = len(env.problem.sensors.names)
        super().__init__(env, gym.spaces.Box(-np.inf, np.inf, (size * (1 + len(settings.lags)),)))
        self.problem, self.history = env.problem, History(settings.lags, size, settings.copies)
        steps = settings.horizon * self.problem.settling_time / self.problem.sample_time
        self.discount, self.knee = float(np.exp(-1 / steps)), settings.cost_knee
        self._is_sudden = not (self.problem.preview or env.env.batch.setup.scenario.ramps)
        self.offset: Any = np.float32(0)
        self.gain: Any = np.float32(1)
        self.seed(training_seed(settings.seed))
        self._standardise(np.random.default_rng(settings.seed))

    def _standardise(self, generator: np.random.Generator) -> None:
        """Fix the features' scales from a spell of random inputs, so that they never drift."""
        seen = [self.reset()]
        first = self._last[:, self.problem.sensors.parts.inputs]
        self.usual_action = first.mean(axis=0)
        for step in range(WARM_UP_STEPS):
            if step % 10 == 0:
                level = generator.permutation(first) + generator.normal(0, 0.15, first.shape)
            seen.append(self.step(level + generator.normal(0, 0.15, first.shape))[0])
        # Percentiles, since an unstable plant's runaways would swamp a standard deviation.
        low, middle, high = np.percentile(np.concatenate(seen), [16, 50, 84], axis=0)
        self.offset = middle.astype(np.float32)
        spreads = np.clip((high - low) / 2, 0.1, 1.0).reshape(-1, self._last.shape[1])
        spreads[1:] = np.maximum(spreads[1:], spreads[0] / 2)
        spreads[1:, self.problem.sensors.parts.setpoints] = 2.0  # past setpoints tell little
        self.gain = (1 / spreads.ravel()).astype(np.float32)

    def _features(self) -> Signal:
        return (self.history.features() - self.offset) * self.gain

    def reset(self) -> Any:
        self._last: Signal = np.asarray(self.venv.reset())
        self.history.restart(self._last)
        return self._features()

    def step_wait(self) -> Any:
        obs: Any
        obs, rewards, dones, infos = self.venv.step_wait()
        ended, final, runaway = np.flatnonzero(dones), obs.copy(), np.zeros(len(obs))
        for copy in ended:
            final[copy] = infos[copy]["terminal_observation"]
            runaway[copy] = not infos[copy]["TimeLimit.truncated"]
        setpoints, errors = self.problem.sensors.parts.setpoints, self.problem.sensors.parts.errors
        change = (final[:, setpoints] - self._last[:, setpoints]) * self._is_sudden
        final[:, setpoints] -= change
        final[:, errors] -= change[:, self.problem.sensors.measured_outputs]
        cuts = dones | change.any(axis=1)
        self.history.push(final)
        if cuts.any():
            features = self._features()
            for copy in np.flatnonzero(cuts):
                infos[copy]["terminal_observation"] = features[copy]
                infos[copy]["TimeLimit.truncated"] = not runaway[copy]
            self.history.amend(obs)
            self.history.restart(obs, ended)
        self._last = obs
        # Squared errors span ten decades. Past the knee they count by their logarithm, so that
        # a few large ones do not swamp a batch. Validation uses the true loss.
        cost = self.knee * np.log1p(-rewards / self.knee) * (1 + runaway / (1 - self.discount))
        return self._features(), -cost * REWARD_GAIN, cuts, infos
