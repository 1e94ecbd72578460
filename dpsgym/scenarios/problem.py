"""All that an agent may know besides its observations."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dpsgym.arrays import Array, Interval, Signal
from dpsgym.model import Plant
from dpsgym.scenarios.sensors import Sensors


class Reading(NamedTuple):
    """An observation in physical units."""

    points: Array
    values: Array  # the last inputs, then the parameters: measured where they are, else nominal
    setpoints: Array
    errors: Array  # of the measured outputs: setpoint less measurement
    inputs: Array


@dataclass(frozen=True)
class Problem:
    """The nominal plant, its sensors and their scaling, the sample time and the scenario's name.

    Attributes:
        name, version: the benchmark's.
        noise: the sensors' standard deviation, as a fraction of their range.
        setpoint_ranges: where each output's setpoints normally lie.
        settling_time: about how long a controlled setpoint change takes.
        loops: for single-loop control, the field and position that each input watches. Empty if
            input k watches output k.
    """

    name: str
    plant: Plant
    sensors: Sensors
    sample_time: float
    scenario: str
    noise: float
    setpoint_ranges: tuple[Interval, ...]
    settling_time: float
    loops: tuple[tuple[int, float], ...]
    version: int = 0

    @property
    def env_id(self) -> str:
        return f"dps/{self.name}-v{self.version}"

    @cached_property
    def _nominal(self) -> tuple[Array, Array, Array]:
        low, high = self.plant.bounds
        return self.plant.values(), (low + high) / 2, 2 / (high - low)

    def read(self, obs: ArrayLike) -> Reading:
        """Split an observation into its parts, in physical units."""
        physical, parts = self.sensors.physical(obs), self.sensors.parts
        inputs, parameters = physical[parts.inputs], physical[parts.parameters]
        values = self._nominal[0].copy()
        values[: len(inputs)] = inputs
        if len(parameters):
            values[list(self.sensors.parameters)] = parameters
        return Reading(
            physical[parts.points],
            values,
            physical[parts.setpoints],
            physical[parts.errors],
            inputs,
        )

    def action(self, inputs: ArrayLike) -> Signal:
        """The action that applies physical `inputs`, clipped to their bounds."""
        _, centres, gains = self._nominal
        return np.minimum(np.maximum(np.subtract(inputs, centres) * gains, -1.0), 1.0).astype(
            np.float32
        )
