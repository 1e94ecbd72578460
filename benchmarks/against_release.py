"""Each plant's step and each agent's move, over their times in an earlier release.

python benchmarks/against_release.py FOLDER, after `pip install --no-deps --target FOLDER` of that
release. The two take turns, and each figure is the best of its rounds.
"""

import json
import os
import subprocess
import sys

import gymnasium as gym
import numpy as np
from timing import move_seconds, step_seconds

import dpsgym

ROUNDS = 3
MOVES = {
    "CounterFlowPFR": "hold pi pid dmc cbmpc fd-mpc nmpc oracle ppo",
    "Bleaching": "renou-perrier cmcfd-mpc mmpc nmpc",
    "CatalyticRod": "modal adaptive-pod nmpc",
    "Slab": "fd-mpc nmpc",
    "Canal": "nmpc",
}


def measure():
    """Return the seconds of each step and move, in the dpsgym that this process imports."""
    envs = {name: gym.make(f"dps/{name}-v0", scenario="operate") for name in dpsgym.PLANTS}
    seconds = {f"{name} step": step_seconds(env, 600) for name, env in envs.items()}
    batch = gym.make_vec("dps/CounterFlowPFR-v0", 256, scenario="operate")
    seconds["256 copies"] = step_seconds(batch, 242)
    for name, agents in MOVES.items():
        for agent in agents.split():
            moves = move_seconds(envs[name], dpsgym.make_agent(agent, envs[name]), 0)
            seconds[f"{name} {agent}"] = float(np.median(moves))
    return seconds


def measured(path):
    """Return `measure()` from a new process, with `path` as its PYTHONPATH."""
    variables = os.environ | {"PYTHONPATH": path, "OMP_NUM_THREADS": "1"}
    return json.loads(subprocess.check_output([sys.executable, __file__], env=variables))


def compare(folder):
    """Print each time in the release at `folder`, in the installed code, and their ratio."""
    old_rounds = []
    new_rounds = []
    for _ in range(ROUNDS):
        old_rounds.append(measured(folder))
        new_rounds.append(measured(""))
    for label in old_rounds[0]:
        old = min(seconds[label] for seconds in old_rounds)
        new = min(seconds[label] for seconds in new_rounds)
        print(f"{label:40}{old * 1e6:9.1f} µs {new * 1e6:9.1f} µs {new / old:6.2f}")


if __name__ == "__main__":
    if sys.argv[1:]:
        compare(sys.argv[1])
    else:
        print(json.dumps(measure()))
