"""What surrounds a plant: starts, schedules, noise, mismatch and sensors."""

from dpsgym.tasks.benchmark import Benchmark
from dpsgym.tasks.problem import Problem
from dpsgym.tasks.scenario import Scenario
from dpsgym.tasks.starts import AtRest, Attractor, LimitCycle, OpenLoop, Profiles, Steady

__all__ = [
    "AtRest",
    "Attractor",
    "Benchmark",
    "LimitCycle",
    "OpenLoop",
    "Problem",
    "Profiles",
    "Scenario",
    "Steady",
]
