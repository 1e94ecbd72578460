"""What surrounds a plant: starts, schedules, noise, mismatch and sensors."""

from dpsgym.scenarios.benchmark import Benchmark
from dpsgym.scenarios.problem import Problem
from dpsgym.scenarios.scenario import Scenario
from dpsgym.scenarios.starts import LimitCycle, OpenLoop, Profiles, Steady

__all__ = ["Benchmark", "LimitCycle", "OpenLoop", "Problem", "Profiles", "Scenario", "Steady"]
