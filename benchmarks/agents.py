"""Agents' moves on CounterFlowPFR beside Pendulum-v1, and the environment's share of training."""

import cProfile
import pstats
import tempfile
import time

import gymnasium as gym
import numpy as np
from timing import pendulum_seconds, show

import dpsgym

AGENTS = {
    "track": "ppo sac pi cbmpc moc-adp fd-mpc nmpc",
    "operate": "pi pid dmc cbmpc fd-mpc nmpc open-loop oracle",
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


def training_share():
    dpsgym.train  # noqa: B018 (imported here, so that the profile is of training alone)
    import stable_baselines3  # noqa: F401

    with tempfile.TemporaryDirectory() as folder, cProfile.Profile() as profile:
        dpsgym.train("CounterFlowPFR", folder, algo="sac")
    rows = pstats.Stats(profile).stats
    inside, whole = (
        sum(
            row[3]
            for (path, _, function), row in rows.items()
            if path.endswith(file) and function == name
        )
        for file, name in (("envs/sb3.py", "step_wait"), ("training.py", "_learn"))
    )
    print(
        f"training: {whole:.0f} s under the profiler, {inside / whole:.0%} of it in the environment"
    )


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
    training_share()
