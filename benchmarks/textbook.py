"""Untuned agents on the plants of examples/plants: python benchmarks/textbook.py [NAME ...]

Each plant has its default benchmark and the resolution that is found for it. Scores are of `track`,
on validation episodes.
"""

import sys
from pathlib import Path

import gymnasium as gym

import dpsgym
from dpsgym.reports import formats

FOLDER = Path(__file__).resolve().parents[1] / "examples/plants"
AGENTS, EPISODES = ["hold", "pi", "nmpc", "oracle"], 4


def row(name):
    reference = f"{FOLDER}/{name}.py:plant"
    grid = gym.make(dpsgym.register(reference)).unwrapped.truth().grid
    hold, pi, nmpc, oracle = dpsgym.evaluate(
        reference, AGENTS, episodes=EPISODES, seeds="validation", jobs=2
    )
    return [name, str(grid.intervals), f"{pi.ism / hold.ism:.3g}", f"{nmpc.ism / oracle.ism:.3f}"]


if __name__ == "__main__":
    names = sys.argv[1:] or sorted(path.stem for path in FOLDER.glob("*.py"))
    print(
        formats.markdown(
            [["Plant", "Intervals", "pi over hold", "nmpc over oracle"], *map(row, names)]
        )
    )
