"""PPO learns a correction to `pid`: python examples/residual_policy.py [steps]"""

import sys

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import dpsgym

PLANT = "dps/DoublePipe-v0"
SHARE = 0.1


class OnTopOfPID(gym.Wrapper):
    """The learner's action is added to the controller's."""

    def __init__(self):
        super().__init__(gym.make(PLANT))
        self.pid = dpsgym.make_agent("pid", self.env)

    def reset(self, **keywords):
        self.pid.reset()
        self.obs, info = self.env.reset(**keywords)
        return self.obs, info

    def step(self, action):
        self.obs, *rest = self.env.step(self.pid.act(self.obs) + SHARE * action)
        return self.obs, *rest


class Residual:
    def __init__(self, problem):
        self.pid = dpsgym.make_agent("pid", problem)
        self.policy = dpsgym.from_sb3(model)

    def reset(self):
        self.pid.reset()
        self.policy.reset()

    def act(self, obs):
        return self.pid.act(obs) + SHARE * self.policy.act(obs)


options = {"n_steps": 64, "batch_size": 256, "n_epochs": 4, "learning_rate": 1e-3, "gamma": 0.9}
model = PPO("MlpPolicy", VecNormalize(make_vec_env(OnTopOfPID, 16, seed=0)), seed=0, **options)
model.learn(int(sys.argv[1]) if sys.argv[1:] else 100_000)

agents = ["pid", Residual]
results = dpsgym.evaluate(PLANT, agents, seeds="validation", episodes=10)
print(dpsgym.compare(results))
