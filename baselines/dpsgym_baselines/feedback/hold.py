"""Doing nothing."""

from dpsgym._support.arrays import Array
from dpsgym.tasks.problem import Reading
from dpsgym_baselines.baseline import Baseline
from dpsgym_baselines.settings import Settings


class Hold(Baseline[Settings]):
    """Keeps the scenario's first input."""

    name = "hold"
    revision = 1
    settings_type = Settings
    knows = "nothing"
    safety = None

    def move(self, reading: Reading) -> Array:
        return reading.inputs
