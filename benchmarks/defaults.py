"""Default settings on the built-in plants: python benchmarks/defaults.py [FOLDER]

Default nmpc meets one that is tuned afresh, whose searches go on in FOLDER if they are stopped.
Every agent that applies meets `hold`, with default settings and as it is shipped.
"""

import functools
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from measured import keep
from threadpoolctl import threadpool_limits

import dpsgym
from dpsgym.agents.finding import agent_names
from dpsgym.agents.protocol import DoesNotFit
from dpsgym.experiments.tuning import VALIDATION_EPISODES

TUNED = dpsgym.PLANTS[: dpsgym.PLANTS.index("HotWaterPipe")]  # those with presets
EPISODES, FEWER = 20, 6  # for nmpc, and for the others


def loss(plant, agent, first=0, count=FEWER, **request):
    """With its floor. NaN if the agent does not apply, and infinite if it fails."""
    try:
        (result,) = dpsgym.evaluate(
            plant, agent, episodes=first + count, seeds="validation", **request
        )
    except DoesNotFit:
        return np.nan
    return result.column("loss")[:, first:].mean() + result.loss_floor if result.runs else np.inf


def row(plant, folder):
    tuned = dpsgym.tune(plant, "nmpc", out=folder)
    unseen = {"first": VALIDATION_EPISODES, "count": EPISODES, "preset": "default"}
    ratio = loss(plant, "nmpc", **unseen) / loss(plant, "nmpc", settings=tuned, **unseen)
    over_hold = {
        f"{agent}, {preset or 'as shipped'}": loss(plant, agent, preset=preset)
        / loss(plant, "hold")
        for agent in sorted({*agent_names()} - {"hold", "oracle"})
        for preset in ("default", None)
    }
    worst = max(over_hold, key=lambda name: np.nan_to_num(over_hold[name]))
    print(plant, ratio, {name: r for name, r in over_hold.items() if r > 1}, flush=True)
    return ratio, [plant, f"{ratio:.2f}", f"{over_hold[worst]:.2g} ({worst})"]


if __name__ == "__main__":
    judge = functools.partial(row, folder=sys.argv[1] if sys.argv[1:] else "runs/defaults")
    with ProcessPoolExecutor(2, initializer=threadpool_limits, initargs=(1,)) as pool:
        ratios, rows = zip(*pool.map(judge, TUNED), strict=True)
    mean = ["geometric mean", f"{np.exp(np.log(ratios).mean()):.2f}", ""]
    keep(
        "defaults", [["Plant", "Default nmpc over tuned", "The worst agent over hold"], *rows, mean]
    )
