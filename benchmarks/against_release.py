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
from agents import move_seconds
from timing import step_seconds

import dpsgym

ROUNDS = 3
MOVES = {
    "CounterFlowPFR": "hold pi cbmpc fd-mpc moc-adp nmpc oracle ppo",
    "HeatExchanger": "characteristic-feedback cbmpc",
    "Bleaching": "renou-perrier mismatch-cbmpc cmcfd-mpc mmpc nmpc",
    "CatalyticRod": "modal adaptive-pod nmpc",
    "Slab": "fd-mpc nmpc",
}


def measure():
    names = dpsgym.PLANTS[:12]  # those that every release has
    seconds = {f"{name} step": step_seconds(gym.make(f"dps/{name}-v0")) for name in names}
    seconds["256 copies"] = step_seconds(gym.make_vec("dps/CounterFlowPFR-v0", 256), 242)
    for name, agents in MOVES.items():
        env = gym.make(f"dps/{name}-v0")
        for agent in agents.split():
            moves = move_seconds(env, dpsgym.make_agent(agent, env), 0)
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
