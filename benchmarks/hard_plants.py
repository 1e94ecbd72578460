"""The seven hard plants on `operate`: python benchmarks/hard_plants.py scores | speed

`scores` gives untuned agents' losses on validation episodes. `speed` gives a step and a move in
steps of Pendulum-v1, and needs an idle machine.
"""

import sys

import gymnasium as gym
import numpy as np
from agents import move_seconds
from timing import pendulum_seconds, step_seconds

import dpsgym
from dpsgym.catalogue import FIRST_PLANTS
from dpsgym.reports import formats

PLANTS = [name for name in dpsgym.PLANTS if name not in FIRST_PLANTS]
AGENTS, EPISODES = ["open-loop", "pi", "pid", "fd-mpc", "nmpc", "oracle"], 20


def scores():
    yield ["Loss over hold's", *AGENTS, "Cost in nmpc's loss"]
    for name in PLANTS:
        hold, *results = dpsgym.evaluate(
            name,
            ["hold", *AGENTS],
            scenario="operate",
            preset="default",
            episodes=EPISODES,
            seeds="validation",
            jobs=2,
        )
        runaways = [int(result.column("runaway").sum()) for result in results]
        cells = [
            f"{result.loss / hold.loss:.2g}" + f" ({count} ran away)" * bool(count)
            for result, count in zip(results, runaways, strict=True)
        ]
        nmpc = results[AGENTS.index("nmpc")]
        yield [name, *cells, f"{nmpc.column('cost_loss').mean() / nmpc.loss:.0%}"]


def speed():
    yield ["In Pendulum steps", "step", "nmpc: median, mean", "oracle: median, mean"]
    for name in PLANTS:
        env = gym.make(f"dps/{name}-v0", scenario="operate")
        row = [name, f"{step_seconds(env, 800) / pendulum_seconds():.1f}"]
        for agent in ("nmpc", "oracle"):
            moves = move_seconds(env, dpsgym.make_agent(agent, env), 0) / pendulum_seconds()
            row.append(f"{np.median(moves):,.0f}, {moves.mean():,.0f}")
        yield row


if __name__ == "__main__":
    print(formats.markdown([*{"scores": scores, "speed": speed}[sys.argv[1]]()]))
