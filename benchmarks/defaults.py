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
from dpsgym.agents.installed import agent_names
from dpsgym.agents.protocol import DoesNotFit
from dpsgym.experiments.study import VALIDATION_EPISODES

TUNED = dpsgym.PLANTS[: dpsgym.PLANTS.index("HotWaterPipe")]  # those with presets
NMPC_EPISODES = 20  # to compare default with tuned nmpc
HOLD_EPISODES = 6  # to compare each agent with `hold`


def loss(plant, agent, first=0, count=HOLD_EPISODES, **request):
    """Return the mean loss with its floor, on `count` validation episodes from `first` on.

    It is NaN if the agent does not apply, and infinite if the agent fails.
    """
    try:
        (result,) = dpsgym.evaluate(
            plant, agent, episodes=first + count, seeds="validation", **request
        )
    except DoesNotFit:
        return np.nan
    if not result.runs:
        return np.inf
    return result.column("loss")[:, first:].mean() + result.loss_floor


def row(plant, folder):
    """Return default nmpc's loss over tuned nmpc's, and the plant's row of the table."""
    tuned = dpsgym.tune(plant, "nmpc", out=folder)
    unseen = {"first": VALIDATION_EPISODES, "count": NMPC_EPISODES, "preset": "default"}
    ratio = loss(plant, "nmpc", **unseen) / loss(plant, "nmpc", settings=tuned, **unseen)
    loss_of_hold = loss(plant, "hold")
    over_hold = {}
    for agent in sorted(set(agent_names()) - {"hold", "oracle"}):
        over_hold[f"{agent}, default"] = loss(plant, agent, preset="default") / loss_of_hold
        over_hold[f"{agent}, as shipped"] = loss(plant, agent, preset=None) / loss_of_hold
    worst = max(over_hold, key=lambda name: np.nan_to_num(over_hold[name]))
    print(plant, ratio, {name: r for name, r in over_hold.items() if r > 1}, flush=True)
    return ratio, [plant, f"{ratio:.2f}", f"{over_hold[worst]:.2g} ({worst})"]


if __name__ == "__main__":
    judge = functools.partial(row, folder=sys.argv[1] if sys.argv[1:] else "runs/defaults")
    with ProcessPoolExecutor(2, initializer=threadpool_limits, initargs=(1,)) as pool:
        ratios, rows = zip(*pool.map(judge, TUNED), strict=True)
    mean = ["geometric mean", f"{np.exp(np.log(ratios).mean()):.2f}", ""]
    header = ["Plant", "Default nmpc over tuned", "The worst agent over hold"]
    keep("defaults", [header, *rows, mean])
