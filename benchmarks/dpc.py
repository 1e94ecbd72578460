"""dpc beside nmpc on plants that neither was tuned for: python benchmarks/dpc.py [FOLDER]

The plants are the tutorial's, and one from each family of random plants. Both are scored on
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
from measured import keep
from random_plants import PUBLISHED, benchmark_of, family_of

import dpsgym
from dpsgym.experiments.seeds import seeds
from dpsgym.results.budgets import CURVE_EPISODES

UNSEEN = seeds("validation", CURVE_EPISODES + 20)[CURVE_EPISODES:]
TUTORIAL = f"{Path(__file__).parents[1]}/examples/own_plant.py:reactor"


def trained(env_id, folder):
    """Train dpc, and return its policy's path and its core-seconds, with compiling included."""
    jax.config.update("jax_enable_compilation_cache", False)
    began = time.process_time()
    path = dpsgym.train(env_id, folder, algo="dpc")
    seconds = path.with_name("seconds.txt")
    if not seconds.exists():
        seconds.write_text(f"{time.process_time() - began:.0f}")
    return path, float(seconds.read_text())


def row(plant, folder):
    """Return dpc's loss over nmpc's, each with the floor, and dpc's runaways and core-seconds."""
    env_id = dpsgym.register(plant if plant == TUTORIAL else benchmark_of(plant))
    env = gym.make(env_id)
    path, seconds = trained(env_id, folder)
    floor = dpsgym.evaluate(env, "hold", episodes=1, seeds="validation")[0].loss_floor

    def score(name):
        agent = dpsgym.make_agent(name, env)
        runs = [dpsgym.run_episode(env, agent, seed).metrics for seed in UNSEEN]
        return np.mean([run.loss for run in runs]) + floor, sum(run.runaway for run in runs)

    nmpc_loss, _ = score("nmpc")
    dpc_loss, runaways = score(path)
    return dpc_loss / nmpc_loss, runaways, seconds


def table(names, rows):
    """Yield the header, a row for each plant, and a row for all of them."""

    def cells(name, ratio, runaways, seconds):
        return [name, f"{ratio:.2f}", f"{runaways:.0f}", f"{seconds:.0f}"]

    yield ["Plant", "dpc over nmpc", "Runaways", "Core-seconds"]
    for name, figures in zip(names, rows, strict=True):
        yield cells(name, *figures)
    ratios, runaways, seconds = np.transpose(rows)
    yield cells("all", np.exp(np.log(ratios).mean()), runaways.sum(), np.median(seconds))


def on_one_core(cores):
    """Pin this worker to the next core in the queue."""
    os.sched_setaffinity(0, [cores.get()])


def in_parallel(function, jobs):
    """Return the function's result for each job, from two workers that each keep to one core."""
    cores = multiprocessing.Queue()
    available = sorted(os.sched_getaffinity(0))[:2]
    for core in available:
        cores.put(core)
    with ProcessPoolExecutor(len(available), initializer=on_one_core, initargs=(cores,)) as pool:
        return list(pool.map(function, jobs))


if __name__ == "__main__":
    judge = functools.partial(row, folder=sys.argv[1] if sys.argv[1:] else "runs/defaults")
    numbers = range(PUBLISHED, PUBLISHED + len(FAMILIES))
    rows = in_parallel(judge, [TUTORIAL, *numbers])
    families = [family_of(number).__name__.replace("_", " ") for number in numbers]
    keep("dpc_untuned", table(["the tutorial's", *families], rows))
