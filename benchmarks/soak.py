"""A million random and bang-bang steps on each plant: no NaN, no wild reading, no leak."""

import resource
import sys

import gymnasium as gym
import numpy as np

import dpsgym

COPIES, STEPS = 125, 8000


def soak(name):
    """The faults seen, and the growth of the process's peak memory after the first tenth."""
    env, generator = (
        gym.make_vec(f"dps/{name}-v0", COPIES, scenario="robust"),
        np.random.default_rng(0),
    )
    env.reset(seed=0)
    holds = generator.integers(1, 40, (COPIES, 1))
    actions, faults = np.zeros(env.action_space.shape), 0
    for step in range(STEPS):
        if step == STEPS // 10:
            before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        fresh = generator.uniform(-1, 1, actions.shape)
        fresh[::2] = np.sign(fresh[::2])
        actions = np.where(step % holds == 0, fresh, actions)
        obs, rewards, _, _, info = env.step(actions)
        is_finite = np.isfinite(rewards).all() and np.isfinite(info["outputs"]).all()
        faults += not (is_finite and (np.abs(obs) <= 10).all())
    return faults, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before


if __name__ == "__main__":
    results = {name: soak(name) for name in dpsgym.PLANTS}
    for name, (faults, growth) in results.items():
        print(f"{name:16}{faults} faults, peak memory up by {growth} kB")
    sys.exit(any(faults for faults, _ in results.values()))
