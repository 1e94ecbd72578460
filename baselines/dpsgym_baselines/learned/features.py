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
    """The vector environment that PPO and SAC train in, whose observations are scaled features.

    If the setpoints jump without a preview, each jump ends the learner's episode, as a time limit
    would. No action can foresee such a jump, so its cost would only be noise in earlier returns.
    An episode whose error has passed `lost_error` ends as a runaway does.

    Attributes:
        history: the recent observations of each copy, which the features are made from.
        discount: the discount factor per step.
        usual_action: the mean of the scaled inputs that episodes start with.
    """

    def __init__(self, settings: TrainingSettings) -> None:
        env = SB3VecEnv(settings.env, settings.copies, **settings.training_keywords)
        problem = env.problem
        self.problem = problem
        self._plants = env.env
        self.scaler = FeatureScaler(settings, problem)
        self.history = self.scaler.history(settings.copies)
        super().__init__(env, gym.spaces.Box(-np.inf, np.inf, (self.history.width,)))

        horizon_steps = settings.horizon * problem.settling_time / problem.sample_time
        self.discount = float(np.exp(-1 / horizon_steps))
        self.knee = settings.cost_knee
        method = METHODS[settings.method]
        self._reward_gain = np.float64(
            method.knee_gain * self.knee + method.discount_gain * (1 - self.discount)
        )
        self._has_unforeseen_jumps = not (problem.preview or env.env.batch.setup.scenario.ramps)
        self.increment = settings.increment
        self._lost_cost = settings.lost_error**2 or np.inf  # A cost is a squared error.

        self.seed(training_seed(settings.seed))
        excursions = warm_up(settings, settings.copies)
        self.scaler.fit(excursions.observations, excursions.is_first)
        self.usual_action = excursions.observations[0, :, problem.sensors.parts.inputs].mean(axis=0)

    def reset(self) -> Signal:
        """Start an episode in every copy, and return features with the shape (copies, features)."""
        self._last_obs: Signal = np.asarray(self.venv.reset())
        self.history.restart(self._last_obs)
        return self.scaler(self.history.features())

    def commands(self, actions: Signal) -> Signal:
        """Return the plant's actions for the learner's, which may be increments of the inputs."""
        if not self.increment:
            return actions
        inputs = self._last_obs[:, self.problem.sensors.parts.inputs]
        return np.clip(inputs + self.increment * actions, -1, 1)

    def step_async(self, actions: Signal) -> None:
        """Keep the learner's actions for `step_wait`."""
        self._commands = self.commands(actions)

    def step_wait(self) -> tuple[Signal, Array, Mask, list[Json]]:
        """Step every copy, and return the features, the rewards, the episodes' ends and infos."""
        # The wrapped environment is bypassed, since its dict for each copy would take as long as
        # the plant does.
        obs, rewards, runaway, truncated, info = self._plants.step(self._commands)
        is_done = runaway | truncated

        # `obs` already has any new episode or new setpoint. `final_obs` is what came before that.
        final_obs = obs.copy()
        for copy in np.flatnonzero(is_done):
            final_obs[copy] = info["final_obs"][copy]
        is_lost = ~is_done & (-rewards > self._lost_cost)
        if is_lost.any():
            obs, _ = self._plants.reset(options={"reset_mask": is_lost})
            runaway = runaway | is_lost
            is_done |= is_lost
        restarted = np.flatnonzero(is_done)
        if self._has_unforeseen_jumps:
            sensors = self.problem.sensors
            setpoints = sensors.parts.setpoints
            jumps = final_obs[:, setpoints] - self._last_obs[:, setpoints]
            final_obs[:, setpoints] -= jumps
            final_obs[:, sensors.parts.errors] -= jumps[:, sensors.measured_outputs]
            is_done |= jumps.any(axis=1)
        self.history.push(final_obs)

        infos = [dict[str, object]()] * len(obs)  # the copies that go on share one empty dict
        if is_done.any():
            final_features = self.scaler(self.history.features())
            for copy in np.flatnonzero(is_done):
                infos[copy] = {
                    "terminal_observation": final_features[copy],
                    "TimeLimit.truncated": not runaway[copy],
                }
            self.history.amend(obs)
            self.history.restart(obs, restarted)
        self._last_obs = obs

        # Squared errors span ten decades. Past the knee they count by their logarithm, so that
        # a few large ones do not swamp a batch. Validation uses the true loss. A runaway is also
        # charged as if its last cost went on for ever.
        costs = np.log1p(-rewards / self.knee) * (1 + runaway / (1 - self.discount))
        return self.scaler(self.history.features()), -costs * self._reward_gain, is_done, infos
