"""The named parts of what a solver reads off a state."""

from dataclasses import dataclass

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.model import Plant, norm


@dataclass(frozen=True)
class Readings:
    """The layout of a vector of readings, which lies along an array's last axis.

    The vector holds, in this order:

    1. the outputs;
    2. the running costs;
    3. each profile inside an output that is a norm, times the square roots of the quadrature;
    4. each constraint's excess at every node.

    Attributes:
        norms: for each profile inside a norm, the index of its output.
        nodes: the length of each profile.
    """

    output_count: int
    norms: tuple[int, ...]
    nodes: int
    constraint_count: int
    cost_count: int

    @classmethod
    def of(cls, plant: Plant, nodes: int) -> "Readings":
        """Return the layout for a plant on a grid of so many nodes."""
        norms: list[int] = []
        for index, output in enumerate(plant.outputs):
            if isinstance(output, norm):
                norms += [index] * len(output.components)
        return cls(
            output_count=len(plant.outputs),
            norms=tuple(norms),
            nodes=nodes,
            constraint_count=len(plant.constraints),
            cost_count=len(plant.costs),
        )

    @property
    def numbers(self) -> int:
        """The number of entries that come before the profiles."""
        return self.output_count + self.cost_count

    @property
    def size(self) -> int:
        """The length of the whole vector."""
        return self.numbers + (len(self.norms) + self.constraint_count) * self.nodes

    def outputs(self, readings: Array) -> Array:
        """Return the outputs, with the shape (..., outputs)."""
        return readings[..., : self.output_count]

    def costs(self, readings: Array) -> Array:
        """Return the running costs, with the shape (..., costs)."""
        return readings[..., self.output_count : self.numbers]

    def norm_profiles(self, readings: Array) -> Array:
        """Return the profiles inside the norms, with the shape (..., profiles, nodes)."""
        profiles = readings[..., self.numbers : self.numbers + len(self.norms) * self.nodes]
        return profiles.reshape(*readings.shape[:-1], len(self.norms), self.nodes)

    def excesses(self, readings: Array) -> Array:
        """Return the constraints' excesses, with the shape (..., constraints, nodes).

        Each is in its constraint's scale, and is negative where the constraint holds.
        """
        first = self.numbers + len(self.norms) * self.nodes
        shape = (*readings.shape[:-1], self.constraint_count, self.nodes)
        return readings[..., first:].reshape(shape)

    def by_error(self, by_output: Array) -> Array:
        """Repeat a number for each output, so that there is one for each entry of `errors`."""
        of_plain_outputs = np.delete(by_output, self.norms)
        of_norms = by_output[list(self.norms)].repeat(self.nodes)
        return np.append(of_plain_outputs, of_norms)

    def errors(self, readings: Array, setpoints: Array) -> Array:
        """Return a vector whose squared length is the squared tracking error.

        A plain output y with the setpoint r gives the entry  y - r.  A norm has no gradient at 0,
        so a norm  y = |p|  gives the whole profile  p (1 - r / y).  These profiles come last.
        """
        errors = readings[..., : self.output_count] - setpoints
        if not self.norms:
            return errors
        parts = [np.delete(errors, self.norms, axis=-1)]
        for row, output in enumerate(self.norms):
            first = self.numbers + row * self.nodes
            profile = readings[..., first : first + self.nodes]
            length = np.maximum(readings[..., output, None], 1e-300)
            parts.append(profile * (1 - setpoints[..., output, None] / length))
        return np.concatenate(parts, axis=-1)
