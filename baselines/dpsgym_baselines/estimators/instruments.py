"""A reading's point values and outputs, as the estimators take them."""

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.tasks.problem import Problem, Reading


class Instruments:
    """Everything that reads a field at a point.

    First come the point sensors, and then the measured outputs that are point values at other
    places.

    Attributes:
        points: the field's index and the position, for each of them.
        indices: their indices in `problem.instruments`.
        output_indices: the indices in `problem.instruments` of all the measured outputs.
    """

    def __init__(self, problem: Problem) -> None:
        sensors = problem.sensors
        self.output_indices = list(range(sensors.parts.parameters.stop, len(problem.instruments)))
        self.points = list(sensors.points)
        self.indices = list(range(len(sensors.points)))
        separate_outputs = []
        for k, output in enumerate(sensors.measured_outputs):
            point = problem.plant.output_point(output)
            if point and point not in sensors.points:
                self.points.append(point)
                self.indices.append(self.output_indices[k])
                separate_outputs.append(k)
        self._separate_outputs = np.array(separate_outputs, int)
        self._measured_outputs = np.array(sensors.measured_outputs, int)

    def outputs(self, reading: Reading) -> Array:
        """Return the outputs as they are read, with the shape (measured outputs,)."""
        return reading.setpoints[self._measured_outputs] - reading.errors

    def read(self, reading: Reading) -> Array:
        """Return the value that is read at each of `points`."""
        if not len(self._separate_outputs):
            return reading.points
        return np.concatenate([reading.points, self.outputs(reading)[self._separate_outputs]])
