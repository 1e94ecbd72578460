"""Agents' time per step beside Pendulum-v1, and the speed of training."""

import functools
import tempfile
import time

import gymnasium as gym
import numpy as np
from measured import keep
from timing import move_seconds, pendulum_seconds, relative

import dpsgym
from dpsgym.agents.applicability import unsupported_reason

AGENTS = "ppo sac imitation dpc pi pid lqg dmc moc-adp cbmpc fd-mpc nmpc open-loop oracle"


def training_rates():
    """Yield the table of each learner's steps a second, over the last two thirds of a short run."""
    yield ["Algorithm", "Updates", "Environment steps per second"]
    for algo, updates, steps in (
        ("sac", "compiled", 40_000),
        ("sac", "library", 10_000),
        ("ppo", "library", 100_000),
    ):
        stamps = []
        with tempfile.TemporaryDirectory() as folder:
            settings = {"algo": algo, "steps": steps, "validations": 1, "updates": updates}
            dpsgym.train("CounterFlowPFR", folder, functools.partial(stamp, stamps), **settings)
        done, seconds = np.subtract(stamps[-1], stamps[len(stamps) // 3])
        yield [algo, updates, f"{round(done / seconds, -2):,.0f}"]


def stamp(stamps, done, _):
    """Note the steps done and the time, as the progress callback of a training run."""
    stamps.append((done, time.perf_counter()))


def moves():
    """Yield the table of each agent's median time for a move, in steps of Pendulum-v1."""
    yield ["Agent", "track", "operate", "Slowest step over the median"]
    envs = [gym.make("dps/CounterFlowPFR-v0", scenario=name) for name in ("track", "operate")]
    for name in AGENTS.split():
        unit = pendulum_seconds()
        cells = []
        worst = 0
        for env in envs:
            if unsupported_reason(name, env.unwrapped.problem):
                cells.append("")
                continue
            seconds = move_seconds(env, dpsgym.make_agent(name, env), 0)
            cells.append(relative(np.median(seconds), unit))
            worst = max(worst, seconds.max() / np.median(seconds))
        yield [name, *cells, f"{worst:.1f}"]


if __name__ == "__main__":
    for table in (moves, training_rates):
        keep(table.__name__, table())
