"""Untuned pi, pid and nmpc on new plants: python benchmarks/gauntlet.py [FIRST COUNT]

Plant n is of the family n modulo their number, and is drawn with the seed n. It passes if, on
`operate`, each agent beats `hold` on every output and settles without offset at every corner of the
spreads, pid is within 1.1 of pi, and nmpc within 1.1 of the better of them. A refusal fails.
The plants from 1000 on are kept for the manual's table, and nothing is developed on them.
"""

import dataclasses
import itertools
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import gymnasium as gym
import numpy as np
from families import FAMILIES
from measured import keep
from threadpoolctl import threadpool_limits

import dpsgym
from dpsgym.experiments.seeds import seeds

AGENTS = "pi", "pid", "nmpc"
PUBLISHED = 1000
COUNT = 100
EPISODES = 6
WITHIN = 1.1
SETTLING_TIMES, OFFSET = 12, 0.01  # at each setpoint; and in half-ranges of the setpoints


class Outcome(NamedTuple):
    family: str
    flaws: list[str]
    ratios: tuple[float, float]  # of losses: pid over pi, and nmpc over the better of those
    seconds: float  # the longest that an agent took to build


def benchmark_of(number):
    declared = FAMILIES[number % len(FAMILIES)](np.random.default_rng(number))
    if isinstance(declared, dpsgym.Benchmark):
        return dataclasses.replace(declared, name=f"Gauntlet{number}")
    return dpsgym.find_benchmark(dpsgym.register(declared, f"Gauntlet{number}"))


def squared_errors(env, agent):
    """By output."""
    episodes = [dpsgym.run_episode(env, agent, seed) for seed in seeds("validation", EPISODES)]
    return sum(((run.outputs - run.setpoints) ** 2).sum(axis=0) for run in episodes)


def held_at(plant, setpoints, corner):
    """Those setpoints, or if the corner cannot hold them, what their nominal inputs give there."""
    moved = plant.with_parameters(corner)
    try:
        return dpsgym.steady_state(moved, setpoints=setpoints).outputs
    except ValueError:
        inputs = dpsgym.steady_state(plant, setpoints=setpoints).inputs
        return dpsgym.steady_state(moved, inputs=inputs).outputs


def corner_environments(benchmark):
    """With no noise or drift. The setpoints go from the middle to each end of their ranges."""
    plant = benchmark.plant
    hold = SETTLING_TIMES * benchmark.settling_time
    low, high = np.transpose([*benchmark.scenarios["operate"].random_setpoints.values()])
    ranges = {entry.name: entry.span for entry in plant.parameters if entry.spread}
    for values in itertools.product(*ranges.values()):
        corner = dict(zip(ranges, values, strict=True))
        levels = (low + high) / 2, held_at(plant, high, corner), held_at(plant, low, corner)
        times = 0, benchmark.settling_time, hold
        yield gym.make(
            benchmark.env_id,
            mismatch=corner,
            setpoints=list(zip(times, levels, strict=True)),
            duration=2 * hold,
            noise=0,
            drift={},
            instruments={},
        )


def settling_flaw(env, agent):
    run = dpsgym.run_episode(env, agent)
    problem = env.unwrapped.problem
    if run.metrics.runaway:
        return "runs away"
    errors = (run.outputs - run.setpoints) / (np.ptp(problem.setpoint_ranges, axis=1) / 2)
    # The last settling time before the next setpoint comes into the preview, and the very last.
    ends = np.array([SETTLING_TIMES - 1.05, 2 * SETTLING_TIMES]) * problem.settling_time
    for end in ends:
        late = errors[(run.times <= end) & (run.times >= end - problem.settling_time)]
        if np.abs(late).max() > OFFSET:
            turns = np.count_nonzero(
                np.diff(np.sign(np.diff(errors[run.times <= end][-100:], axis=0)), axis=0)
            )
            return (
                "oscillates"
                if turns > 1 and np.ptp(late, axis=0).max() > OFFSET
                else "keeps an offset"
            )
    return None


def judge(number):
    benchmark = benchmark_of(number)
    flaws = []
    agents = {}
    seconds = 0.0
    env = gym.make(dpsgym.register(benchmark))
    for name in AGENTS:
        began = time.perf_counter()
        try:
            agents[name] = dpsgym.make_agent(name, env)
        except ValueError as refusal:
            flaws.append(f"{name} refuses: {refusal}")
        seconds = max(seconds, time.perf_counter() - began)
    of_hold = squared_errors(env, dpsgym.make_agent("hold", env))
    corners = [*corner_environments(benchmark)]
    losses = dict.fromkeys(AGENTS, np.nan)
    for name, agent in agents.items():
        (result,) = dpsgym.evaluate(env, agent, episodes=EPISODES, seeds="validation")
        losses[name] = result.loss + result.loss_floor
        if not (squared_errors(env, agent) < of_hold).all():
            flaws.append(f"{name} loses to hold")
        if flaw := next(filter(None, (settling_flaw(corner, agent) for corner in corners)), None):
            flaws.append(f"{name} {flaw}")
    ratios = losses["pid"] / losses["pi"], losses["nmpc"] / np.fmin(losses["pi"], losses["pid"])
    flaws += [f"{name} is behind" for name, r in zip(AGENTS[1:], ratios, strict=True) if r > WITHIN]
    return Outcome(FAMILIES[number % len(FAMILIES)].__name__, flaws, ratios, seconds)


def table(outcomes):
    yield ["Family", "Passed", "pid over pi", "nmpc over the better", "Flaws"]
    for family in (*(entry.__name__ for entry in FAMILIES), "all"):
        rows = [outcome for outcome in outcomes if family in (outcome.family, "all")]
        flaws = Counter(flaw.partition(":")[0] for row in rows for flaw in row.flaws)
        means = np.exp(np.nanmean(np.log([row.ratios for row in rows]), axis=0))
        yield [
            family.replace("_", " "),
            f"{sum(not row.flaws for row in rows)} of {len(rows)}",
            *(f"{mean:.2f}" for mean in means),
            ", ".join(f"{flaw} ({count})" for flaw, count in flaws.items()) or "none",
        ]


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:] or (PUBLISHED, COUNT))
    numbers = range(first, first + count)
    outcomes = []
    with ProcessPoolExecutor(2, initializer=threadpool_limits, initargs=(1,)) as pool:
        for number, outcome in zip(numbers, pool.map(judge, numbers), strict=True):
            outcomes.append(outcome)
            ratios = np.round(outcome.ratios, 2)
            built = f"built in {outcome.seconds:.1f} s"
            print(number, outcome.family, ratios, built, *outcome.flaws, sep="  ", flush=True)
    if not sys.argv[1:]:
        keep("gauntlet", table(outcomes))
