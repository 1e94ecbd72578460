"""dpc beside nmpc on built-in plants: python benchmarks/dpc_against_nmpc.py FOLDER [PLANT ...]

Three seeds of dpc are trained with the defaults, and nmpc has its shipped settings. Both are scored
on validation episodes that training has not seen. Whatever FOLDER holds is not run again.
"""

import json
import sys
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
from dpc import UNSEEN, in_parallel
from measured import keep

import dpsgym
from dpsgym.nominal.stability import is_stable

# The other ranked plants take over three minutes for each seed.
PLANTS = [
    "HeatExchanger",
    "PFR",
    "CounterFlowPFR",
    "FixedBed",
    "DoublePipe",
    "String",
    "Slab",
    "Bleaching",
    "BleachingMIMO",
    "CatalyticRod",
    "TubularReactor",
    "HeatedBar",
    "HotSpotReactor",
    "SolarField",
    "HotWaterPipe",
    "ReactionDiffusion",
    "KuramotoSivashinsky",
    "Crystalliser",
]
SEEDS = 0, 1, 2
SCENARIOS = "operate", "shift"


def losses(plant, agent):
    """Return an agent's mean loss by scenario, with the floor that every ratio of losses has."""
    by_scenario = {}
    for scenario in SCENARIOS:
        env = gym.make(f"dps/{plant}-v0", scenario=scenario)
        floor = dpsgym.evaluate(env, "hold", episodes=1, seeds="validation")[0].loss_floor
        built = dpsgym.make_agent(agent, env)
        runs = [dpsgym.run_episode(env, built, seed).metrics for seed in UNSEEN]
        by_scenario[scenario] = float(np.mean([run.loss for run in runs])) + floor
    return by_scenario


def figures(job):
    """Return the figures of one seed of dpc, or with no seed those of nmpc."""
    folder, plant, seed = job
    path = Path(folder, f"{plant}-{'nmpc' if seed is None else seed}.json")
    if not path.exists():
        if seed is None:
            outcome = losses(plant, "nmpc")
        else:
            began = time.process_time()
            policy = dpsgym.train(plant, folder, seed=seed)
            outcome = {"seconds": time.process_time() - began}
            outcome["margins"] = dpsgym.Policy.load(policy).about["margins"]
            outcome |= losses(plant, policy)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(outcome), encoding="utf-8")
    return json.loads(path.read_text(encoding="utf-8"))


def table(folder, plants):
    """Yield the header, a row for each plant, and a row for all of them."""
    yield [
        "Plant",
        *(f"dpc over nmpc on {scenario}" for scenario in SCENARIOS),
        "Worst seed over the best",
        "Seeds with the whole margins",
        "Core-seconds",
    ]
    all_ratios = []
    all_spreads = []
    all_seconds = []
    on_stable_plants = []
    for plant in plants:
        nmpc = figures((folder, plant, None))
        runs = [figures((folder, plant, seed)) for seed in SEEDS]
        by_seed = np.array([[run[name] / nmpc[name] for name in SCENARIOS] for run in runs])
        ratios = by_seed.mean(axis=0)
        spread = (by_seed.max(axis=0) / by_seed.min(axis=0)).max()
        passes = [run["margins"] == 1 for run in runs]
        seconds = [run["seconds"] for run in runs]
        yield [plant, *cells(ratios, spread), f"{sum(passes)} of {len(runs)}", median(seconds)]
        all_ratios.append(ratios)
        all_spreads.append(spread)
        all_seconds += seconds
        if is_stable(gym.make(f"dps/{plant}-v0").unwrapped.problem):
            on_stable_plants += passes
    means = np.exp(np.log(all_ratios).mean(axis=0))
    passed = f"{sum(on_stable_plants)} of {len(on_stable_plants)} on the stable plants"
    yield ["all", *cells(means, max(all_spreads)), passed, median(all_seconds)]


def cells(ratios, spread):
    return [f"{figure:.2f}" for figure in (*ratios, spread)]


def median(seconds):
    return f"{np.median(seconds):.0f}"


if __name__ == "__main__":
    folder, *named = sys.argv[1:]
    plants = named or PLANTS
    in_parallel(figures, [(folder, plant, seed) for seed in (None, *SEEDS) for plant in plants])
    keep("dpc_against_nmpc", table(folder, plants))
