"""A million random and bang-bang steps on each plant: no NaN, no wild reading, no leak.

Name plants on the command line to run only those.
"""

import sys

import gymnasium as gym
import numpy as np
import psutil

import dpsgym

COPIES = 125
STEPS = 8000
ALLOWED_GROWTH = 1_000_000  # bytes: about one a step


def soak(name):
    """Return the faulty steps, the runaways, and the growth in memory after the first tenth."""
    env = gym.make_vec(f"dps/{name}-v0", COPIES, scenario="robust")
    env.reset(seed=0)
    generator = np.random.default_rng(0)
    process = psutil.Process()
    holds = generator.integers(1, 40, (COPIES, 1))
    actions = np.zeros(env.action_space.shape)
    faults = 0
    runaways = 0
    for step in range(STEPS):
        if step == STEPS // 10:
            before = process.memory_info().rss
        fresh = generator.uniform(-1, 1, actions.shape)
        fresh[::2] = np.sign(fresh[::2])
        actions = np.where(step % holds == 0, fresh, actions)
        obs, rewards, terminated, _, info = env.step(actions)
        is_finite = np.isfinite(rewards).all() and np.isfinite(info["outputs"]).all()
        faults += not (is_finite and env.observation_space.contains(obs))
        runaways += terminated.sum()
    return faults, runaways, process.memory_info().rss - before


if __name__ == "__main__":
    has_failed = False
    for name in sys.argv[1:] or dpsgym.PLANTS:
        faults, runaways, growth = soak(name)
        print(
            f"{name:16}{faults} faults, {runaways:,} runaways, memory up by {growth / 1000:.0f} kB",
            flush=True,
        )
        has_failed |= faults > 0 or growth > ALLOWED_GROWTH
    sys.exit(int(has_failed))
