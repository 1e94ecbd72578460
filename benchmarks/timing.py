"""Timing beside Pendulum-v1. Each figure is the best of a few rounds, which sets stalls aside."""

import os
import subprocess
import sys
import time

import gymnasium as gym
import numpy as np

from dpsgym.reports import tables


def best_of(work, rounds=5):
    """Return the fewest seconds that `work()` takes in any round."""
    seconds = []
    for _ in range(rounds):
        started = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - started)
    return min(seconds)


def step_seconds(env, steps=2400):
    """Return the seconds of a step under random actions, resets included."""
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
    """Return the seconds of a step of Pendulum-v1, which is the unit of the tables."""
    return step_seconds(gym.make("Pendulum-v1"))


def process_seconds(arguments, variables, folder=None, timeout=None):
    """Return the seconds of a new process of Python, with these environment variables."""
    variables = dict(variables)
    variables.pop("PYTHONDONTWRITEBYTECODE", None)  # A warm start has Python's own cache too.
    command = [sys.executable, *arguments]
    began = time.perf_counter()
    ended = subprocess.run(command, env=variables, cwd=folder, timeout=timeout, capture_output=True)
    if ended.returncode:
        raise RuntimeError(ended.stdout.decode() + ended.stderr.decode())
    return time.perf_counter() - began


def start_up_seconds():
    """Return the seconds of a process that only makes Pendulum-v1, which is the unit of waits."""
    code = "import gymnasium; gymnasium.make('Pendulum-v1').reset()"
    return min(process_seconds(["-c", code], os.environ) for _ in range(5))


def relative(seconds, unit):
    """Return `seconds` over `unit` as text."""
    ratio = seconds / unit
    return tables.figure(ratio, 2 if ratio < 100 else 3)


def move_seconds(env, agent, seed):
    """Return each move's best time over three repeats of an episode."""
    repeats = []
    for _ in range(3):
        obs, _ = env.reset(seed=seed)
        seconds = []
        ended = False
        agent.reset()
        while not ended:
            started = time.perf_counter()
            action = agent.act(obs)
            seconds.append(time.perf_counter() - started)
            obs, _, _, ended, _ = env.step(action)
        repeats.append(seconds)
    return np.min(repeats, axis=0)
