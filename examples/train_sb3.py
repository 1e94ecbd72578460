"""Train with plain Stable-Baselines3, and compare: python examples/train_sb3.py [steps]"""

import sys

from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import dpsgym

env = VecNormalize(dpsgym.SB3VecEnv("CounterFlowPFR", 64, scenario="track"))
model = PPO(
    "MlpPolicy", env, n_steps=32, batch_size=512, n_epochs=4, learning_rate=2e-3, gamma=0.95
)
model.learn(int(sys.argv[1]) if sys.argv[1:] else 400_000)

agents = [dpsgym.from_sb3(model), "hold", "pi", "cbmpc"]
results = dpsgym.evaluate(
    "CounterFlowPFR", agents, scenario="track", seeds="validation", episodes=10
)
for result in results:
    print(f"{result.agent:8} ISM {result.ism:.4f}")
