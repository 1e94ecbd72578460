"""PPO that learns the price of a constraint: python examples/constrained_learner.py [steps]

The reward has no charge for a hot spot. A Lagrange multiplier on info["cost"] rises for as long as
the mean cost of a step is over the budget.
"""

import sys

import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnvWrapper, VecNormalize

import dpsgym

TASK = {"scenario": "track", "constraints": {"Tr": [None, 336]}, "constraint_penalty": 0}
BUDGET = 1e-3
RATE = 0.5


class Lagrangian(VecEnvWrapper):
    multiplier = 0.0

    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        obs, rewards, dones, infos = self.venv.step_wait()
        costs = np.array([info["cost"] for info in infos])
        self.multiplier = max(self.multiplier + RATE * (costs.mean() - BUDGET), 0.0)
        return obs, rewards - self.multiplier * costs, dones, infos


priced = Lagrangian(dpsgym.SB3VecEnv("PFR", 64, **TASK))
options = {"n_steps": 32, "batch_size": 512, "n_epochs": 4, "learning_rate": 2e-3, "gamma": 0.9}
model = PPO("MlpPolicy", VecNormalize(priced), seed=0, **options)
model.learn(int(sys.argv[1]) if sys.argv[1:] else 300_000)

print(f"multiplier {priced.multiplier:.3g}")
agents = [dpsgym.from_sb3(model), "pi"]
for result in dpsgym.evaluate("PFR", agents, seeds="validation", episodes=10, **TASK):
    excess = result.column("peak_excess:Tr <= 336").mean()
    print(f"{result.agent:8} ISM {result.ism:.4f}, mean peak {excess:+.1f} K from the limit")
