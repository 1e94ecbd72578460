"""Cloning `nmpc` from a data set, by least squares: python examples/offline_learning.py"""

import tempfile

import minari
import numpy as np

import dpsgym


def features(observations):
    return np.insert(observations, 0, 1.0, axis=-1)


class Clone:
    def __init__(self, problem):
        pass

    def reset(self):
        pass

    def act(self, obs):
        return features(obs) @ weights


with tempfile.TemporaryDirectory() as folder:  # without `out`, Minari keeps it for later
    data = dpsgym.dataset("DoublePipe", "nmpc", episodes=10, out=folder)
    regressors = np.concatenate([features(episode.observations[:-1]) for episode in data])
    actions = np.concatenate([episode.actions for episode in data])
    ridge = 1e-3 * np.eye(regressors.shape[1])
    weights = np.linalg.solve(regressors.T @ regressors + ridge, regressors.T @ actions)

    env = data.recover_environment()
    for result in dpsgym.evaluate(env, [Clone, "nmpc"], seeds="validation", episodes=10):
        mean_return = -result.loss / env.unwrapped.problem.reward_scale
        print(f"{result.agent:6} score {minari.get_normalized_score(data, mean_return):.3f}")
