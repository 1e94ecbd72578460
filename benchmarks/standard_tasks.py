"""Untuned agents on the plants that are not ranked: python benchmarks/standard_tasks.py [FOLDER]

Training runs go on in FOLDER if they are stopped.
"""

import sys

import gymnasium as gym
import numpy as np
from measured import keep

import dpsgym
from dpsgym.agents.protocol import DoesNotFit
from dpsgym.experiments.seeds import seeds
from dpsgym.results.budgets import CURVE_EPISODES

PLANTS = "Traffic", "Stefan"
AGENTS = "pid", "lqg", "backstepping", "nmpc"
SLOW = ("Traffic",)  # where dpc trains for about an hour
UNSEEN = seeds("validation", CURVE_EPISODES + 20)[CURVE_EPISODES:]  # by training


def row(plant, folder):
    """Return the plant's row, with each agent's loss over that of `hold`."""
    env = gym.make(f"dps/{plant}-v0")

    def metrics(agent):
        built = dpsgym.make_agent(agent, env)
        return [dpsgym.run_episode(env, built, seed).metrics for seed in UNSEEN]

    def cell(agent):
        try:
            runs = metrics(agent)
        except DoesNotFit:
            return "-"
        ratio = np.mean([r.loss for r in runs]) / held
        runaways = sum(r.runaway for r in runs)
        if runaways:
            return f"{ratio:.2g}, {runaways} ran away"
        return f"{ratio:.2g}"

    held = np.mean([run.loss for run in metrics("hold")])
    learned = "" if plant in SLOW else cell(dpsgym.train(plant, folder, algo="dpc"))
    return [plant, *map(cell, AGENTS), learned]


if __name__ == "__main__":
    folder = sys.argv[1] if sys.argv[1:] else "runs/defaults"
    keep("standard_tasks", [["Plant", *AGENTS, "dpc"], *(row(plant, folder) for plant in PLANTS)])
