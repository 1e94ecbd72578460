"""The fitted cost-to-go of `moc-adp`, and its file."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dpsgym._support import files
from dpsgym._support.arrays import Array

FORMAT = 1
DIRECTIONS = 9
PAIRS = np.triu_indices(DIRECTIONS)


@dataclass(frozen=True, eq=False)
class CostToGo:
    """V = Σ m cᵀ W c, where c is a few directions of the distance from the setpoint's steady
    state, and m runs over 1, the setpoint, its square, and the first two of c."""

    outputs: Array
    table: Array
    directions: Array
    weights: Array
    seconds: float
    fitted_for: str  # the model's name

    def steady(self, setpoint: float) -> tuple[Array, Array, Array, float]:
        """(input, reduced output), the reduced and the true state, and the scaled setpoint."""
        position = float(np.interp(setpoint, self.outputs, np.arange(len(self.outputs))))
        below = min(int(position), len(self.outputs) - 2)
        row = self.table[below] + (position - below) * (self.table[below + 1] - self.table[below])
        middle = 1 + len(row) // 2
        return row[:2], row[2:middle], row[middle:], 2 * position / (len(self.outputs) - 1) - 1

    def parts(self, distances: Array, level: Array | float) -> tuple[Array, Array]:
        c = distances @ self.directions
        factors = np.empty((*c.shape[:-1], 5))
        factors[..., 0] = 1
        factors[..., 1] = level
        factors[..., 2] = level**2
        factors[..., 3:] = c[..., :2]
        return c[..., PAIRS[0]] * c[..., PAIRS[1]], factors

    def features(self, distances: Array, levels: Array) -> Array:
        products, factors = self.parts(distances, levels)
        return (products[:, :, None] * factors[:, None]).reshape(len(products), -1)

    def __call__(self, distances: Array, level: Array | float) -> Array:
        products, factors = self.parts(distances, level)
        return np.maximum(((products @ self.weights) * factors).sum(axis=-1), 0)

    def save(self, path: Path) -> None:
        arrays: Any = {"format": FORMAT, **dataclasses.asdict(self)}
        with files.replacing(path) as draft, draft.open("wb") as file:
            np.savez_compressed(file, **arrays)

    @classmethod
    def load(cls, path: str | Path) -> "CostToGo":
        try:
            arrays = files.read_arrays(path)
            version = int(arrays.pop("format"))
            seconds = float(arrays.pop("seconds"))
            loaded = cls(fitted_for=str(arrays.pop("fitted_for")), seconds=seconds, **arrays)
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"{path} is not a cost-to-go ({error}). `dpsgym value-iteration` writes one."
            ) from error
        files.check_format(str(path), {"format": version}, FORMAT)
        return loaded
