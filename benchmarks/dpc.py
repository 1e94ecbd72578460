"""Untuned dpc beside nmpc: python benchmarks/dpc.py [FOLDER] [--train-only]

On the built-in plants nmpc is tuned afresh, as in defaults.py. On the tutorial's plant and on one
of each of the gauntlet's families it has its defaults. All are scored on validation episodes that
neither has been chosen on. Runs and searches go on in FOLDER if they are stopped.
"""

import argparse
import functools
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import gymnasium as gym
import numpy as np
from defaults import TUNED
from families import FAMILIES
from gauntlet import PUBLISHED, benchmark_of
from measured import keep

import dpsgym
from dpsgym.experiments.seeds import seeds
from dpsgym.results.budgets import CURVE_EPISODES

EPISODES = 20
TUTORIAL = f"{Path(__file__).parents[1]}/examples/own_plant.py:reactor"


def named(plant):
    if isinstance(plant, str):
        return dpsgym.register(plant) if plant == TUTORIAL else f"dps/{plant}-v0"
    return dpsgym.register(benchmark_of(plant))


def trained(plant, folder):
    """Its policy, and the processor's seconds that the run took, with nothing compiled before."""
    import jax

    jax.config.update("jax_enable_compilation_cache", False)
    env_id = named(plant)
    gym.make(env_id)  # which is no part of training
    began, path = time.process_time(), dpsgym.train(env_id, folder, algo="dpc")
    if not (seconds := path.with_name("seconds.txt")).exists():
        seconds.write_text(f"{time.process_time() - began:.0f}")
    return path, float(seconds.read_text())


def compared(plant, path, scenario, settings):
    """The ratio of the losses with their floor, and dpc's runaways."""
    env, losses = gym.make(named(plant), scenario=scenario), []
    floor = dpsgym.evaluate(env, "hold", episodes=1, seeds="validation")[0].loss_floor
    unseen = seeds("validation", CURVE_EPISODES + EPISODES)[CURVE_EPISODES:]
    for agent in (
        dpsgym.make_agent("nmpc", env, "default", **settings),
        dpsgym.make_agent(path, env),
    ):
        runs = [dpsgym.run_episode(env, agent, seed).metrics for seed in unseen]
        losses.append(np.mean([run.loss for run in runs]) + floor)
    return losses[1] / losses[0], sum(run.runaway for run in runs)


def row(plant, folder, only_trains):
    path, seconds = trained(plant, folder)
    if only_trains:
        return print(plant, seconds, flush=True)
    is_built_in = plant in dpsgym.PLANTS
    settings = dpsgym.tune(plant, "nmpc", out=folder) if is_built_in else {}
    ratio, runaways = compared(plant, path, "operate", settings)
    shifted = compared(plant, path, "shift", settings)[0] if is_built_in else np.nan
    print(plant, seconds, ratio, shifted, runaways, flush=True)
    return ratio, shifted, runaways, seconds


def table(names, rows, with_shift):
    ratios, shifted, runaways, seconds = np.transpose(rows)
    means = [*np.exp(np.log([ratios, shifted]).mean(axis=1)), runaways.sum(), np.median(seconds)]
    yield [
        "Plant",
        "dpc over nmpc",
        *(["On shift"] if with_shift else []),
        "Runaways",
        "Core-seconds",
    ]
    for name, one in zip([*names, "all"], [*rows, means], strict=True):
        yield [
            name,
            *(f"{ratio:.2f}" for ratio in one[: 1 + with_shift]),
            *(f"{n:.0f}" for n in one[2:]),
        ]


def on_one_core(cores):
    os.sched_setaffinity(0, [cores.get()])


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("folder", nargs="?", default="runs/defaults")
    parser.add_argument("--train-only", action="store_true")
    given, numbers = parser.parse_args(), range(PUBLISHED, PUBLISHED + len(FAMILIES))
    judge = functools.partial(row, folder=given.folder, only_trains=given.train_only)
    cores = multiprocessing.Queue()
    for core in (available := sorted(os.sched_getaffinity(0))[:2]):
        cores.put(core)
    with ProcessPoolExecutor(len(available), initializer=on_one_core, initargs=(cores,)) as pool:
        rows = pool.map(judge, [*TUNED, TUTORIAL, *numbers])
        families = [FAMILIES[n % len(FAMILIES)].__name__.replace("_", " ") for n in numbers]
        for name, plants in {
            "dpc": TUNED,
            "dpc_untuned": ["the tutorial's", *families],
        }.items():
            found = [next(rows) for _ in plants]
            if not given.train_only:
                keep(name, table(plants, found, with_shift=name == "dpc"))
