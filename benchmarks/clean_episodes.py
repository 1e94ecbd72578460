"""The guards on healthy loops: python benchmarks/clean_episodes.py [PLANT ...]

Each built-in plant runs 50 validation episodes of `operate` behind a `Controller`, under `pid`, or
under `dpc` where `pid` does not apply. No sensor fails, so any fallback is a false one.
"""

import collections
import sys

import dpsgym
from dpsgym.agents.protocol import DoesNotFit
from dpsgym.deploy.driving import call_for
from dpsgym.experiments.seeds import seeds
from dpsgym.plants.catalogue import MODULES

EPISODES = 50


def controller_for(plant):
    """Return a controller under `pid`, or else under `dpc`."""
    try:
        return dpsgym.Controller(plant, "pid")
    except DoesNotFit:
        return dpsgym.Controller(plant, "dpc")


def events(controller, seed):
    """Return the kinds of alarm that an episode raises, and "fallback" if it has any."""
    problem = controller.problem
    obs, _ = controller.env.reset(seed=seed)
    controller.reset(from_manual=False)
    seen = set()
    for sample in range(problem.steps):
        move = controller.step(sample * problem.sample_time, **call_for(controller, obs))
        seen |= {move.mode, *move.alarms.values()}
        obs, _, terminated, *_ = controller.env.step(problem.action(list(move.inputs.values())))
        if terminated:
            break
    return seen - {"automatic"}


if __name__ == "__main__":
    for plant in sys.argv[1:] or MODULES:
        try:
            controller = controller_for(plant)
        except DoesNotFit as error:
            print(f"{plant}: {error}", flush=True)
            continue
        counts = collections.Counter(
            event for seed in seeds("validation", EPISODES) for event in events(controller, seed)
        )
        print(f"{plant}, {controller.label}: {dict(counts) or 'no alarm'}", flush=True)
