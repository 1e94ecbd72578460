"""Steps, moves and the commonest waits, each beside Pendulum-v1: python benchmarks/speed.py"""

import os
import tempfile
import time

import gymnasium as gym
from measured import keep
from timing import (
    move_seconds,
    pendulum_seconds,
    process_seconds,
    relative,
    start_up_seconds,
    step_seconds,
)
from waits import PLANTS, as_command, in_python

import dpsgym
from dpsgym.experiments.seeds import seeds
from dpsgym.reports import tables

COPIES = 256
MOVES = {
    "CounterFlowPFR": ["sac", "pid", "nmpc"],
    "HotWaterPipe": ["dpc", "nmpc"],
    "Slab": ["nmpc"],
    "FixedBed": ["nmpc"],
}


def in_steps(label, seconds):
    return [label, tables.seconds(seconds), relative(seconds, pendulum_seconds())]


def steps():
    """Yield a row for a step of each plant, and for a step of one copy in a batch."""
    for name in dpsgym.PLANTS:
        yield in_steps(f"a step of {name}", step_seconds(gym.make(f"dps/{name}-v0")))
    for threads, words in {1: "one thread", 2: "two threads"}.items():
        batch = gym.make_vec("dps/CounterFlowPFR-v0", COPIES, threads=threads)
        label = f"a step of one of {COPIES} copies of CounterFlowPFR, on {words}"
        yield in_steps(label, step_seconds(batch, 1210) / COPIES)


def moves():
    """Yield a row for the mean move of some agents."""
    for name, agents in MOVES.items():
        env = gym.make(f"dps/{name}-v0")
        for agent in agents:
            seconds = move_seconds(env, dpsgym.make_agent(agent, env), 0)
            yield in_steps(f"a move of {agent} on {name}", seconds.mean())


def waits():
    """Yield a row for each wait. Its ratio is to a process that only makes Pendulum-v1."""
    unit = start_up_seconds()
    with tempfile.TemporaryDirectory() as folder:

        def row(label, arguments, **variables):
            variables = os.environ | variables | {"DPSGYM_CACHE": folder}
            seconds = process_seconds(arguments, variables, folder)
            return [label, tables.seconds(seconds), f"{relative(seconds, unit)} starts"]

        listing = ["-m", "dpsgym", "list"]
        yield row("dpsgym list, with an empty cache", listing)
        yield row("dpsgym list, again", listing)
        making = in_python("gym.make(env_id).reset(seed=0)")("CounterFlowPFR")
        yield row("gym.make and reset of CounterFlowPFR, with an empty cache", making)
        yield row("gym.make and reset, again", making)
        scoring = as_command("evaluate", "--agent", "pid", "--episodes", "2")
        row("", scoring("CounterFlowPFR"))
        yield row("dpsgym evaluate of pid on it, two episodes, again", scoring("CounterFlowPFR"))
        own = scoring(PLANTS["One tube"])
        yield row("the same on a user's plant, the first time", own)
        yield row("the same, again", own)
        yield row("the same, after a unit's label has changed", own, TUBE_UNIT="kelvin")

    env = gym.make("dps/Traffic-v0")
    oracle = dpsgym.make_agent("oracle", env)
    began = time.perf_counter()
    dpsgym.run_episode(env, oracle, seeds("validation", 1)[0])
    seconds = time.perf_counter() - began
    label = "an episode of the oracle on Traffic"
    yield [label, tables.seconds(seconds), f"{relative(seconds, unit)} starts"]


if __name__ == "__main__":
    keep("speed", [["What", "Time", "Over Pendulum-v1"], *steps(), *moves(), *waits()])
