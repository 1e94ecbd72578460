"""Untuned controllers on random plants: python benchmarks/random_plants.py [FIRST COUNT]

Plant n is of the family n modulo their number, and is drawn with the seed n. An agent passes if its
automatic tuning reaches the whole margins in the loop check. A refusal fails, unless the plant's
equations do not suit the agent. The plants from 1000 on are kept for the manual's table, and
nothing is developed on them.
"""

import dataclasses
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from families import FAMILIES
from measured import keep
from threadpoolctl import threadpool_limits

import dpsgym
from dpsgym.agents.finding import find_agent
from dpsgym.experiments.environments import setup_of
from dpsgym.loop_check.failures import LoopFailure
from dpsgym_baselines.autotuning import cached

AGENTS = "pi", "pid", "dmc", "nmpc"
PUBLISHED = 1000  # the number of the first plant in the manual's table
COUNT = 100


def family_of(number):
    """Return the function that draws plant `number`."""
    return FAMILIES[number % len(FAMILIES)]


def benchmark_of(number):
    """Draw plant `number`, and return its benchmark."""
    name = f"RandomPlant{number}"
    declared = family_of(number)(np.random.default_rng(number))
    if isinstance(declared, dpsgym.Benchmark):
        return dataclasses.replace(declared, name=name)
    return dpsgym.find_benchmark(dpsgym.register(declared, name))


def margins_reached(number):
    """Return, for each agent that suits plant `number`, its fraction or its failure."""
    problem = setup_of(benchmark_of(number), {}).problem
    reached = {}
    began = time.perf_counter()
    for name in AGENTS:
        agent_class = find_agent(name)
        if not agent_class.misfit(problem):
            outcome = cached.autotune(agent_class, problem)
            reached[name] = str(outcome) if isinstance(outcome, LoopFailure) else outcome.margins
    seconds = time.perf_counter() - began
    print(number, family_of(number).__name__, reached, f"{seconds:.0f} s", flush=True)
    return reached


def table(outcomes):
    """Return the header, and the row that counts the plants on which each agent passes."""
    by_agent = [[reached[name] for reached in outcomes if name in reached] for name in AGENTS]
    counts = [f"{fractions.count(1) / len(fractions):.0%}" for fractions in by_agent]
    return [list(AGENTS), counts]


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:] or (PUBLISHED, COUNT))
    with ProcessPoolExecutor(2, initializer=threadpool_limits, initargs=(1,)) as pool:
        rows = table(list(pool.map(margins_reached, range(first, first + count))))
    if first == PUBLISHED:
        keep("random_plants", rows)
    else:
        print(rows)
