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
    variables = os.environ | {"PYTHONPATH": path, "OMP_NUM_THREADS": "1"}
    return json.loads(subprocess.check_output([sys.executable, __file__], env=variables))


if __name__ == "__main__" and len(sys.argv) == 1:
    print(json.dumps(measure()))
elif __name__ == "__main__":
    then, now = zip(*[(measured(sys.argv[1]), measured("")) for _ in range(ROUNDS)], strict=True)
    for what in then[0]:
        old, new = (min(seconds[what] for seconds in rounds) for rounds in (then, now))
        print(f"{what:40}{old * 1e6:9.1f} µs {new * 1e6:9.1f} µs {new / old:6.2f}")
