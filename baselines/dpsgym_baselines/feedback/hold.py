"""The agent that does nothing, against which the others are measured."""

from dpsgym._support.arrays import Array
from dpsgym.tasks.problem import Reading
from dpsgym_baselines.baseline import Baseline
from dpsgym_baselines.settings import Settings


class Hold(Baseline[Settings]):
    """An agent that keeps the inputs at the values with which the episode starts."""

    name = "hold"
    revision = 1
    settings_type = Settings
    knows = "nothing"
    safety = None
    needs_steady_state = False

    def move(self, reading: Reading) -> Array:
        """Command the inputs that were last applied."""
        return reading.inputs
