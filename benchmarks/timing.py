"""Timing beside Pendulum-v1. Each figure is the best of a few rounds, which sets stalls aside."""

import time

import gymnasium as gym
import numpy as np


def best_of(work, rounds=5):
    seconds = []
    for _ in range(rounds):
        started = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - started)
    return min(seconds)


def step_seconds(env, steps=2400):
    """A step under random actions, resets included."""
    shape = (steps, *env.action_space.shape)
    actions = list(np.random.default_rng(0).uniform(-1, 1, shape).astype(np.float32))
    is_single = not isinstance(env, gym.vector.VectorEnv)

    def work():
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if is_single and (terminated or truncated):
                env.reset()

    env.reset(seed=0)
    return best_of(work, 5 if is_single else 2) / steps


def pendulum_seconds():
    return step_seconds(gym.make("Pendulum-v1"))


def show(what, seconds, unit):
    print(f"{what:46}{seconds * 1e6:10.1f} µs {seconds / unit:9.2f} Pendulum steps", flush=True)
