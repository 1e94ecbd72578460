"""The named parts of what a solver reads off a state."""

from dataclasses import dataclass

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.model import Plant, norm


@dataclass(frozen=True)
class Readings:
    """Along an array's last axis: the outputs, the running costs, the weighted profiles inside
    each norm, and then each constraint's excess at every node."""

    output_count: int
    norms: tuple[int, ...]  # the output that each of those profiles is in
    nodes: int
    constraint_count: int
    cost_count: int

    @classmethod
    def of(cls, plant: Plant, nodes: int) -> "Readings":
        outputs = enumerate(plant.outputs)
        norms = tuple(k for k, y in outputs if isinstance(y, norm) for _ in y.components)
        return cls(len(plant.outputs), norms, nodes, len(plant.constraints), len(plant.costs))

    @property
    def numbers(self) -> int:
        """How many entries come before the profiles."""
        return self.output_count + self.cost_count

    @property
    def size(self) -> int:
        return self.numbers + (len(self.norms) + self.constraint_count) * self.nodes

    def outputs(self, readings: Array) -> Array:
        return readings[..., : self.output_count]

    def costs(self, readings: Array) -> Array:
        return readings[..., self.output_count : self.numbers]

    def excesses(self, readings: Array) -> Array:
        """By constraint and node, in each constraint's scale. Negative where it holds."""
        first = self.numbers + len(self.norms) * self.nodes
        return readings[..., first:].reshape(
            *readings.shape[:-1], self.constraint_count, self.nodes
        )

    def by_error(self, by_output: Array) -> Array:
        """A number for each output, repeated for each of its entries in `errors`."""
        return np.append(
            np.delete(by_output, self.norms), by_output[[*self.norms]].repeat(self.nodes)
        )

    def errors(self, readings: Array, setpoints: Array) -> Array:
        """A vector whose squared length is the squared tracking error.

        A norm has no gradient at 0, so it gives its whole profile.
        """
        errors = readings[..., : self.output_count] - setpoints
        if not self.norms:
            return errors
        parts = [np.delete(errors, self.norms, axis=-1)]
        for row, k in enumerate(self.norms):
            first = self.numbers + row * self.nodes
            excess = 1 - setpoints[..., k, None] / np.maximum(readings[..., k, None], 1e-300)
            parts.append(readings[..., first : first + self.nodes] * excess)
        return np.concatenate(parts, axis=-1)
