"""A whole learner in one file, with three seeds on three plants: python examples/own_learner.py

The cross-entropy method searches for a linear policy. The last lines set it beside the baselines.
"""

import functools

import gymnasium as gym
import numpy as np

import dpsgym

COPIES = 96
ELITE = 12
ROUNDS = 20


class Linear:
    """It changes the input by a weighted sum of the error, its change, and the coming setpoints."""

    knows = "sensors"

    def __init__(self, problem, weights):
        self.parts = problem.sensors.parts
        self.weights = weights

    def reset(self):
        self.last_error = 0.0

    def act(self, obs):  # for one observation, or for a batch with a row of weights each
        error = obs[..., self.parts.errors]
        inputs = obs[..., self.parts.inputs]
        ahead = obs[..., self.parts.preview][..., [1, 4, 9]] - obs[..., self.parts.setpoints]
        features = np.concatenate([error, error - self.last_error, ahead], axis=-1)
        self.last_error = error
        return inputs + (self.weights * features).sum(axis=-1, keepdims=True)


@functools.cache
def train(env_id, seed):
    envs = gym.make_vec(env_id, COPIES)
    generator = np.random.default_rng(seed)
    mean = np.zeros(5)
    spread = np.full(5, 0.5)
    problem = envs.unwrapped.problem
    for _ in range(ROUNDS):
        agent = Linear(problem, generator.normal(mean, spread, (COPIES, 5)))
        # All candidates meet one episode, whose seed is past those that score agents.
        obs, _ = envs.reset(seed=[int(generator.integers(4_000_000, 2**31))] * COPIES)
        agent.reset()
        returns = np.zeros(COPIES)
        for _ in range(problem.steps):
            obs, rewards, *_ = envs.step(agent.act(obs))
            returns += rewards
        best = agent.weights[np.argsort(returns)[-ELITE:]]
        mean = (mean + best.mean(axis=0)) / 2
        spread = (spread + best.std(axis=0)) / 2
    return mean


def learner(problem, seed):
    return Linear(problem, train(problem.env_id, seed))


if __name__ == "__main__":
    agents = ["pid", "hold", dpsgym.with_seeds(learner, range(3))]
    plants = ["PFR", "Slab", "DoublePipe"]
    results = dpsgym.evaluate(plants, agents, seeds="validation", episodes=10)
    print(dpsgym.compare(results, "pid"))
