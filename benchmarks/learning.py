"""The shipped policies against pid and nmpc on `operate`: python benchmarks/learning.py [FOLDER]

It scores them on the test episodes, and keeps the results in the folder, so that it can go on.
"""

import dataclasses
import sys

import gymnasium as gym
import numpy as np

import dpsgym
from dpsgym.reports import formats

LEARNERS = ["ppo", "sac"]
SHOWN = ["pid", *LEARNERS, "chosen", "imitation"]


def chosen(plant):
    """The better of ppo and sac on validation episodes, by the mean over its training seeds."""
    env = gym.make(f"dps/{plant}-v0", scenario="operate")

    def loss(name):
        agents = [dpsgym.make_agent(name, env, seed=seed) for seed in range(3)]
        return np.mean([agent.policy.validation_loss for agent in agents])

    return min(LEARNERS, key=loss)


def cell(row):
    mark = {"better": " better", "worse": " worse"}.get(row.verdict, "")
    return f"{row.ratio:.2f}{mark}" + f", {row.runaways} ran away" * bool(row.runaways)


if __name__ == "__main__":
    results = dpsgym.leaderboard(
        sys.argv[1] if sys.argv[1:] else "runs/learning",
        scenarios=["operate"],
        agents=["pid", "nmpc", *LEARNERS, "imitation"],
        jobs=2,
    ).results
    best = {plant: chosen(plant) for plant in dpsgym.PLANTS}
    results += [dataclasses.replace(r, agent="chosen") for r in results if r.agent == best[r.env]]
    tables = {name: dpsgym.compare(results, name) for name in ("nmpc", "pid")}
    rows = {(name, r.plant, r.agent): r for name, table in tables.items() for r in table.rows}
    each = [name for name in SHOWN if name != "chosen"]
    lines = [
        [p, *(cell(rows["nmpc", p, a]) for a in each), best[p], rows["pid", p, "chosen"].verdict]
        for p in dpsgym.PLANTS
    ]
    print(formats.markdown([["Plant", *each, "Chosen", "It against pid"], *lines]), end="\n\n")
    across = {(name, r.agent): r for name, table in tables.items() for r in table.across}
    lines = [
        [
            agent,
            "{:.2f} ({:.2f} to {:.2f})".format(row.ratio, *row.ratio_interval),
            row.verdict,
            across["pid", agent].verdict if agent != "pid" else "",
            str(row.runaways),
        ]
        for agent in SHOWN
        for row in [across["nmpc", agent]]
    ]
    print(
        formats.markdown(
            [["Agent", "Over nmpc", "Against nmpc", "Against pid", "Runaways"], *lines]
        )
    )
