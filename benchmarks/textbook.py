"""Untuned agents on the plants of examples/plants: python benchmarks/textbook.py

Each plant has its default benchmark and the resolution that is found for it.
"""

from pathlib import Path

import gymnasium as gym
from measured import keep

import dpsgym
from dpsgym.agents.applicability import unsupported_reason

FOLDER = Path(__file__).resolve().parents[1] / "examples/plants"
AGENTS = ["pi", "pid", "nmpc"]
EPISODES = 4


def row(name):
    """Return the plant's row, with each agent's loss over that of `hold`."""
    env = gym.make(dpsgym.register(f"{FOLDER}/{name}.py:plant"))

    def loss(agent):
        (result,) = dpsgym.evaluate(env, agent, episodes=EPISODES, seeds="validation")
        return result.loss + result.loss_floor

    cells = []
    for agent in AGENTS:
        if unsupported_reason(agent, env.unwrapped.problem):
            cells.append("does not apply")
        else:
            cells.append(f"{loss(agent) / loss('hold'):.2g}")
    return [name, str(env.unwrapped.truth().grid.intervals), *cells]


if __name__ == "__main__":
    names = sorted(path.stem for path in FOLDER.glob("*.py"))
    header = ["Plant", "Intervals", *(f"{agent} over hold" for agent in AGENTS)]
    keep("textbook", [header, *map(row, names)])
