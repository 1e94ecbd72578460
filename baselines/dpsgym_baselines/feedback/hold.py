"""Doing nothing."""

from dataclasses import dataclass

from dpsgym.arrays import Array
from dpsgym.scenarios.problem import Reading
from dpsgym_baselines.shared.baseline import Baseline


@dataclass(eq=False)
class Hold(Baseline):
    """Keeps the scenario's first input."""

    name = "hold"
    knows = "nothing"

    def move(self, reading: Reading) -> Array:
        return reading.inputs
