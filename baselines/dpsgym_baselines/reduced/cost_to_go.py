"""The fitted cost-to-go of `moc-adp`, and its file."""

import contextlib
import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dpsgym._support import files, output_files
from dpsgym._support.arrays import Array

FORMAT = 1
DIRECTIONS = 9  # the number of coordinates c
PAIRS = np.triu_indices(DIRECTIONS)  # the indices i ≤ j of their products
FACTORS = 5  # the number of factors m


class TabulatedTarget(NamedTuple):
    """A setpoint's steady state, as the table of a `CostToGo` gives it.

    Attributes:
        input: the input at which the true plant rests at the setpoint.
        model_output: the output at which the few-node model rests under that input.
        model_state: the few-node model's state there, with the shape (fields × nodes,).
        true_state: the true plant's steady state at the same nodes.
        level: the setpoint's place in the table, from -1 to 1.
    """

    input: float
    model_output: float
    model_state: Array
    true_state: Array
    level: float


@dataclass(frozen=True, eq=False)
class CostToGo:
    """A polynomial V in the state's distance z from the setpoint's steady state:

        V = max(0, Σ W_ijk c_i c_j m_k).

    c holds the coordinates of z along a few directions. The factors m are 1, the setpoint's level,
    its square, and the first two of c. The names of the attributes are the keys of the file.

    Attributes:
        outputs: the true plant's steady outputs in rising order, with the shape (rows,).
        table: for each of those, a row with the input, the model's output, the model's state and
            the true state.
        directions: the matrix from z to c, with the shape (states, DIRECTIONS).
        weights: W, with the shape (pairs, FACTORS).
        seconds: the time that the fit took.
        fitted_for: the name of the model that it was fitted on.
    """

    outputs: Array
    table: Array
    directions: Array
    weights: Array
    seconds: float
    fitted_for: str

    def target(self, setpoint: float) -> TabulatedTarget:
        """Interpolate a setpoint's steady state in the table."""
        rows = len(self.outputs)
        position = float(np.interp(setpoint, self.outputs, np.arange(rows)))
        below = min(int(position), rows - 2)
        row = self.table[below] + (position - below) * (self.table[below + 1] - self.table[below])
        states = row[2:]
        size = len(states) // 2
        level = 2 * position / (rows - 1) - 1
        return TabulatedTarget(row[0], row[1], states[:size], states[size:], level)

    def terms(self, distances: Array, level: Array | float) -> tuple[Array, Array]:
        """Return the products c_i c_j and the factors m, for distances of shape (..., states)."""
        c = distances @ self.directions
        factors = np.empty((*c.shape[:-1], FACTORS))
        factors[..., 0] = 1
        factors[..., 1] = level
        factors[..., 2] = level**2
        factors[..., 3:] = c[..., :2]
        return c[..., PAIRS[0]] * c[..., PAIRS[1]], factors

    def features(self, distances: Array, levels: Array) -> Array:
        """Return what each weight multiplies, with the shape (distances, pairs × FACTORS)."""
        products, factors = self.terms(distances, levels)
        return (products[:, :, None] * factors[:, None]).reshape(len(products), -1)

    def __call__(self, distances: Array, level: Array | float) -> Array:
        """Return V for each of the distances, which have the shape (..., states)."""
        products, factors = self.terms(distances, level)
        return np.maximum(((products @ self.weights) * factors).sum(axis=-1), 0)

    def save(self, path: Path) -> None:
        """Write the cost-to-go as an .npz file."""
        with contextlib.suppress(ValueError):
            CostToGo.load(path)
            output_files.adopt(path)  # An earlier cost-to-go may be replaced.
        with output_files.replacing(path) as draft, draft.open("wb") as file:
            np.savez_compressed(file, format=FORMAT, **dataclasses.asdict(self))

    @classmethod
    def load(cls, path: str | Path) -> "CostToGo":
        """Read a file that `save` wrote, and raise a ValueError for any other."""
        try:
            arrays = files.read_arrays(path)
            version = int(arrays.pop("format"))
            seconds = float(arrays.pop("seconds"))
            fitted_for = str(arrays.pop("fitted_for"))
            loaded = cls(fitted_for=fitted_for, seconds=seconds, **arrays)
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"{path} is not a cost-to-go ({error}). `dpsgym value-iteration` writes one."
            ) from error
        files.check_format(str(path), {"format": version}, FORMAT)
        return loaded
