"""What the margins cost nmpc on the built-in plants: python benchmarks/margins.py [EPISODES]

It sets nmpc as it is shipped against the published rows, on their first test episodes.
"""

import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

import dpsgym
from dpsgym.results.standings import first_episodes

SCENARIOS = "operate", "shift"


def over_published(plant, episodes):
    """Return nmpc's loss over the published nmpc's on each scenario, both with the floor."""
    ratios = []
    for scenario in SCENARIOS:
        (then,) = (row for row in dpsgym.published(plant, scenario) if row.agent == "nmpc")
        (now,) = dpsgym.evaluate(plant, "nmpc", scenario=scenario, episodes=episodes)
        floor = now.loss_floor
        ratios.append((now.loss + floor) / (first_episodes(then, episodes).loss + floor))
    print(plant, np.round(ratios, 2), flush=True)
    return ratios


if __name__ == "__main__":
    episodes = int(sys.argv[1]) if sys.argv[1:] else 20
    plants = [plant for plant in dpsgym.PLANTS if dpsgym.published(plant, "shift")]
    with ProcessPoolExecutor(2, initializer=threadpool_limits, initargs=(1,)) as pool:
        table = np.array(list(pool.map(over_published, plants, [episodes] * len(plants))))
    for scenario, ratios in zip(SCENARIOS, table.T, strict=True):
        mean = np.exp(np.log(ratios).mean())
        print(
            f"{scenario}: {mean:.2f}, and at worst {ratios.max():.2f} on {plants[ratios.argmax()]}"
        )
