"""Untuned pi, pid and nmpc on random plants: python benchmarks/random_plants.py [FIRST COUNT]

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
PUBLISHED = 1000  # the number of the first plant in the manual's table
COUNT = 100
EPISODES = 6
WITHIN = 1.1  # the largest ratio of losses that passes
SETTLING_TIMES = 12  # how long each end of the setpoints' range lasts
OFFSET = 0.01  # the largest settled error that passes, in half-ranges of the setpoints


class Outcome(NamedTuple):
    """How the three agents did on one plant."""

    family: str
    failures: list[str]
    ratios: tuple[float, float]  # of losses: pid over pi, and nmpc over the better of those
    seconds: float  # the longest that an agent took to build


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


def squared_errors(env, agent):
    """Return the sum of each output's squared errors over the validation episodes."""
    episodes = [dpsgym.run_episode(env, agent, seed) for seed in seeds("validation", EPISODES)]
    return sum(((run.outputs - run.setpoints) ** 2).sum(axis=0) for run in episodes)


def held_at(plant, setpoints, corner):
    """Return the setpoints, or if the corner cannot hold them, what their nominal inputs give."""
    moved = plant.with_parameters(corner)
    try:
        return dpsgym.steady_state(moved, setpoints=setpoints).outputs
    except ValueError:
        inputs = dpsgym.steady_state(plant, setpoints=setpoints).inputs
        return dpsgym.steady_state(moved, inputs=inputs).outputs


def corner_environments(benchmark):
    """Yield an environment for each corner of the parameters' spreads, with no noise or drift.

    The setpoints go from the middle to each end of their ranges.
    """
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


def settling_failure(env, agent):
    """Return how the agent fails to settle on its setpoints, or None if it settles."""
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
            recent = errors[run.times <= end][-100:]
            directions = np.sign(np.diff(recent, axis=0))
            turns = np.count_nonzero(np.diff(directions, axis=0))
            if turns > 1 and np.ptp(late, axis=0).max() > OFFSET:
                return "oscillates"
            return "keeps an offset"
    return None


def judge(number):
    """Build the three agents for plant `number`, and return how they do."""
    benchmark = benchmark_of(number)
    env = gym.make(dpsgym.register(benchmark))
    failures = []
    agents = {}
    seconds = 0.0
    for name in AGENTS:
        began = time.perf_counter()
        try:
            agents[name] = dpsgym.make_agent(name, env)
        except ValueError as refusal:
            failures.append(f"{name} refuses: {refusal}")
        seconds = max(seconds, time.perf_counter() - began)

    errors_of_hold = squared_errors(env, dpsgym.make_agent("hold", env))
    corners = list(corner_environments(benchmark))
    losses = dict.fromkeys(AGENTS, np.nan)
    for name, agent in agents.items():
        (result,) = dpsgym.evaluate(env, agent, episodes=EPISODES, seeds="validation")
        losses[name] = result.loss + result.loss_floor
        if not (squared_errors(env, agent) < errors_of_hold).all():
            failures.append(f"{name} loses to hold")
        for corner in corners:
            failure = settling_failure(corner, agent)
            if failure:
                failures.append(f"{name} {failure}")
                break

    pid_ratio = losses["pid"] / losses["pi"]
    nmpc_ratio = losses["nmpc"] / np.fmin(losses["pi"], losses["pid"])
    if pid_ratio > WITHIN:
        failures.append("pid is behind")
    if nmpc_ratio > WITHIN:
        failures.append("nmpc is behind")
    return Outcome(family_of(number).__name__, failures, (pid_ratio, nmpc_ratio), seconds)


def row(label, outcomes):
    """Return a row of the table, with the geometric means of the ratios."""
    passed = sum(not outcome.failures for outcome in outcomes)
    means = np.exp(np.nanmean(np.log([outcome.ratios for outcome in outcomes]), axis=0))
    counts = Counter()
    for outcome in outcomes:
        # A refusal is counted without its reason, which follows a colon.
        counts.update(failure.partition(":")[0] for failure in outcome.failures)
    return [
        label,
        f"{passed} of {len(outcomes)}",
        *(f"{mean:.2f}" for mean in means),
        ", ".join(f"{failure} ({count})" for failure, count in counts.items()) or "none",
    ]


def table(outcomes):
    """Yield the header, a row for each family, and a row for all the plants."""
    yield ["Family", "Passed", "pid over pi", "nmpc over the better", "Failures"]
    for family in FAMILIES:
        name = family.__name__
        members = [outcome for outcome in outcomes if outcome.family == name]
        yield row(name.replace("_", " "), members)
    yield row("all", outcomes)


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:] or (PUBLISHED, COUNT))
    numbers = range(first, first + count)
    outcomes = []
    with ProcessPoolExecutor(2, initializer=threadpool_limits, initargs=(1,)) as pool:
        for number, outcome in zip(numbers, pool.map(judge, numbers), strict=True):
            outcomes.append(outcome)
            ratios = np.round(outcome.ratios, 2)
            built = f"built in {outcome.seconds:.1f} s"
            print(number, outcome.family, ratios, built, *outcome.failures, sep="  ", flush=True)
    if not sys.argv[1:]:
        keep("random_plants", table(outcomes))
