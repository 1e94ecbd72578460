"""An observation's readings as estimators take them."""

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.tasks.problem import Problem, Reading


class Instruments:
    """The point sensors, and after them each measured output that is a point value of its own."""

    def __init__(self, problem: Problem) -> None:
        plant = problem.plant
        sensors = problem.sensors
        places = [plant.output_point(output) for output in sensors.measured_outputs]
        separate = [k for k, place in enumerate(places) if place and place not in sensors.points]
        self.points = [*sensors.points, *(place for k in separate if (place := places[k]))]
        # As indices into `problem.instruments`.
        self.output_indices = list(range(sensors.parts.parameters.stop, len(problem.instruments)))
        self.indices = [*range(len(sensors.points)), *(self.output_indices[k] for k in separate)]
        self._separate = np.array(separate, int)
        self._outputs = np.array(sensors.measured_outputs, int)

    def outputs(self, reading: Reading) -> Array:
        """All the measured outputs."""
        return reading.setpoints[self._outputs] - reading.errors

    def read(self, reading: Reading) -> Array:
        if not len(self._separate):
            return reading.points
        return np.concatenate([reading.points, self.outputs(reading)[self._separate]])
