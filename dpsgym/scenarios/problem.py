"""All that an agent may know besides its observations."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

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
        name: the benchmark's.
        noise: the sensors' standard deviation, as a share of their range.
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

    @cached_property
    def _nominal(self) -> tuple[Array, Array, Array]:
        low, high = self.plant.bounds
        return self.plant.values(), (low + high) / 2, 2 / (high - low)

    def read(self, obs: Any) -> Reading:
        """Split an observation into its parts, in physical units."""
        physical = self.sensors.physical(obs)
        points, parameters, setpoints, errors, inputs = (physical[s] for s in self.sensors.sections)
        values = self._nominal[0].copy()
        values[: len(inputs)] = inputs
        if len(parameters):
            values[list(self.sensors.parameters)] = parameters
        return Reading(points, values, setpoints, errors, inputs)

    def action(self, inputs: Any) -> Signal:
        """The action that applies physical `inputs`, clipped to their bounds."""
        _, centres, gains = self._nominal
        return np.minimum(np.maximum((inputs - centres) * gains, -1.0), 1.0).astype(np.float32)
