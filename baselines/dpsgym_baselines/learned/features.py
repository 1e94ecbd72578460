"""What a learner sees of the environment: scaled histories, and rewards of order one."""

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnvWrapper

from dpsgym._support.arrays import Array, Mask, Signal
from dpsgym._support.files import Json
from dpsgym.envs.sb3 import SB3VecEnv
from dpsgym.experiments.seeds import training_seed
from dpsgym_baselines.learned.methods import METHODS
from dpsgym_baselines.learned.scaler import FeatureScaler, warm_up
from dpsgym_baselines.learned.settings import TrainingSettings


class Features(VecEnvWrapper):
    """Also ends the learner's episode at each change of setpoint, as a time limit would.

    Without a preview no action can foresee a change, so its cost would only be noise in the
    returns before it.
    """

    def __init__(self, settings: TrainingSettings) -> None:
        env = SB3VecEnv(settings.env, settings.copies, **settings.training_keywords)
        self.problem = env.problem
        self._plants = env.env
        self.scaler = FeatureScaler(settings, self.problem)
        self.history = self.scaler.history(settings.copies)
        super().__init__(env, gym.spaces.Box(-np.inf, np.inf, (self.history.width,)))
        steps = settings.horizon * self.problem.settling_time / self.problem.sample_time
        self.discount = float(np.exp(-1 / steps))
        self.knee = settings.cost_knee
        self._gain = np.dot(METHODS[settings.method].reward_gains, [self.knee, 1 - self.discount])
        self._is_sudden = not (self.problem.preview or env.env.batch.setup.scenario.ramps)
        self.seed(training_seed(settings.seed))
        self.increment = settings.increment
        seen = warm_up(settings, settings.copies)
        self.scaler.fit(seen.observations, seen.is_first)
        self.usual_action = seen.observations[0, :, self.problem.sensors.parts.inputs].mean(axis=0)

    def reset(self) -> Signal:
        self._last: Signal = np.asarray(self.venv.reset())
        self.history.restart(self._last)
        return self.scaler(self.history.features())

    def commands(self, actions: Signal) -> Signal:
        if not self.increment:
            return actions
        inputs = self._last[:, self.problem.sensors.parts.inputs]
        return np.clip(inputs + self.increment * actions, -1, 1)

    def step_async(self, actions: Signal) -> None:
        self._commands = self.commands(actions)

    def step_wait(self) -> tuple[Signal, Array, Mask, list[Json]]:
        # The native step, since a dict for each copy would take as long as the plant does.
        obs, rewards, runaway, truncated, info = self._plants.step(self._commands)
        ended = np.flatnonzero(runaway | truncated)
        final = obs.copy()
        for copy in ended:
            final[copy] = info["final_obs"][copy]
        cuts = runaway | truncated
        infos = [dict[str, object]()] * len(obs)
        if self._is_sudden:
            sensors = self.problem.sensors
            change = final[:, sensors.parts.setpoints] - self._last[:, sensors.parts.setpoints]
            final[:, sensors.parts.setpoints] -= change
            final[:, sensors.parts.errors] -= change[:, sensors.measured_outputs]
            cuts |= change.any(axis=1)
        self.history.push(final)
        if cuts.any():
            features = self.scaler(self.history.features())
            for copy in np.flatnonzero(cuts):
                infos[copy] = {
                    "terminal_observation": features[copy],
                    "TimeLimit.truncated": not runaway[copy],
                }
            self.history.amend(obs)
            self.history.restart(obs, ended)
        self._last = obs
        # Squared errors span ten decades. Past the knee they count by their logarithm, so that
        # a few large ones do not swamp a batch. Validation uses the true loss.
        cost = np.log1p(-rewards / self.knee) * (1 + runaway / (1 - self.discount))
        return self.scaler(self.history.features()), -cost * self._gain, cuts, infos
