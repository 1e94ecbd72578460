"""dpc beside nmpc on plants that neither was tuned for: python benchmarks/dpc.py [FOLDER]

The plants are the tutorial's, and one of each of the gauntlet's families. Both are scored on
validation episodes that training has not seen. Runs go on in FOLDER if they are stopped.
"""

import functools
import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import gymnasium as gym
import jax
import numpy as np
from families import FAMILIES
from gauntlet import PUBLISHED, benchmark_of
from measured import keep

import dpsgym
from dpsgym.experiments.seeds import seeds
from dpsgym.results.budgets import CURVE_EPISODES

UNSEEN = seeds("validation", CURVE_EPISODES + 20)[CURVE_EPISODES:]
TUTORIAL = f"{Path(__file__).parents[1]}/examples/own_plant.py:reactor"


def trained(env_id, folder):
    """Its policy, and the processor's seconds that the run took, with nothing compiled before."""
    jax.config.update("jax_enable_compilation_cache", False)
    began = time.process_time()
    path = dpsgym.train(env_id, folder, algo="dpc")
    if not (seconds := path.with_name("seconds.txt")).exists():
        seconds.write_text(f"{time.process_time() - began:.0f}")
    return path, float(seconds.read_text())


def row(plant, folder):
    """The ratio of the losses with their floor, dpc's runaways, and its seconds."""
    env_id = dpsgym.register(plant if plant == TUTORIAL else benchmark_of(plant))
    env = gym.make(env_id)
    losses = []
    path, seconds = trained(env_id, folder)
    floor = dpsgym.evaluate(env, "hold", episodes=1, seeds="validation")[0].loss_floor
    for agent in (dpsgym.make_agent("nmpc", env), dpsgym.make_agent(path, env)):
        runs = [dpsgym.run_episode(env, agent, seed).metrics for seed in UNSEEN]
        losses.append(np.mean([run.loss for run in runs]) + floor)
    return losses[1] / losses[0], sum(run.runaway for run in runs), seconds


def table(names, rows):
    ratios, runaways, seconds = np.transpose(rows)
    overall = np.exp(np.log(ratios).mean()), runaways.sum(), np.median(seconds)
    yield ["Plant", "dpc over nmpc", "Runaways", "Core-seconds"]
    for name, (ratio, *counts) in zip([*names, "all"], [*rows, overall], strict=True):
        yield [name, f"{ratio:.2f}", *(f"{count:.0f}" for count in counts)]


def on_one_core(cores):
    os.sched_setaffinity(0, [cores.get()])


if __name__ == "__main__":
    judge = functools.partial(row, folder=sys.argv[1] if sys.argv[1:] else "runs/defaults")
    numbers = range(PUBLISHED, PUBLISHED + len(FAMILIES))
    cores = multiprocessing.Queue()
    for core in (available := sorted(os.sched_getaffinity(0))[:2]):
        cores.put(core)
    with ProcessPoolExecutor(len(available), initializer=on_one_core, initargs=(cores,)) as pool:
        rows = list(pool.map(judge, [TUTORIAL, *numbers]))
    families = [FAMILIES[n % len(FAMILIES)].__name__.replace("_", " ") for n in numbers]
    keep("dpc_untuned", table(["the tutorial's", *families], rows))
