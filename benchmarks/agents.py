"""Agents' moves on CounterFlowPFR beside Pendulum-v1, and the speed of training."""

import functools
import tempfile
import time

import gymnasium as gym
import numpy as np
from timing import pendulum_seconds, show

import dpsgym

AGENTS = {
    "track": "ppo sac pi cbmpc moc-adp fd-mpc nmpc",
    "operate": "ppo sac imitation pi pid dmc cbmpc fd-mpc nmpc open-loop oracle",
}


def move_seconds(env, agent, seed):
    """Each move's best time over three repeats of an episode, which leaves the agent's own work."""
    repeats = []
    for _ in range(3):
        (obs, _), seconds, ended = env.reset(seed=seed), [], False
        agent.reset()
        while not ended:
            started = time.perf_counter()
            action = agent.act(obs)
            seconds.append(time.perf_counter() - started)
            obs, _, _, ended, _ = env.step(action)
        repeats.append(seconds)
    return np.min(repeats, axis=0)


def training_rates():
    """The same short runs with our updates and with torch's, which any option brings back."""
    for algo, steps in (("sac", 16_000), ("ppo", 150_000)):
        rates = []
        for options in ({}, {}, {"verbose": 0}):  # the first only loads what is needed
            stamps = []
            with tempfile.TemporaryDirectory() as folder:
                settings = {"algo": algo, "steps": steps, "validations": 1, "options": options}
                progress = functools.partial(stamp, stamps)
                dpsgym.train("CounterFlowPFR", folder, progress, scenario="operate", **settings)
            done, seconds = np.subtract(stamps[-1], stamps[len(stamps) // 4])
            rates.append(done / seconds)
        print(f"{algo}: {rates[1]:,.0f} steps a second, {rates[1] / rates[2]:.1f} times torch's")


def stamp(stamps, done, _):
    stamps.append((done, time.perf_counter()))


if __name__ == "__main__":
    unit = pendulum_seconds()
    show("Pendulum-v1", unit, unit)
    for scenario, names in AGENTS.items():
        env = gym.make("dps/CounterFlowPFR-v0", scenario=scenario)
        for name in names.split():
            agent = dpsgym.make_agent(name, env)
            seconds = np.concatenate([move_seconds(env, agent, seed) for seed in range(2)])
            worst = seconds.max() / np.median(seconds)
            show(f"{scenario}, {name} (worst {worst:.1f} times this)", np.median(seconds), unit)
    training_rates()
