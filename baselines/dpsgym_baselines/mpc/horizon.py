"""How a horizon is cut into moves, and at which points it is scored."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.optimize

from dpsgym._support.arrays import Array


def held_moves(steps: int, moves: int, length: int = 1) -> tuple[int, ...]:
    """Free moves of one `length` each, the last of which is held to the end."""
    moves = max(1, min(moves, steps // length))
    return (length,) * (moves - 1) + (steps - length * (moves - 1),)


def growing_moves(steps: int, moves: int) -> tuple[int, ...]:
    """Lengths that start at one step and grow by a fixed ratio to fill the horizon."""
    if moves >= steps or moves == 1:
        return (1,) * steps if moves > 1 else (steps,)
    powers = np.arange(moves)
    ratio = scipy.optimize.brentq(lambda r: (r**powers).sum() - steps, 1.0, steps)
    return tuple(sorted(np.diff(np.round(np.cumsum([0, *ratio**powers]))).astype(int).tolist()))


@dataclass(frozen=True)
class Horizon:
    """A plan has a row of inputs for each move.

    Attributes:
        lengths: the model's steps that each move lasts.
        simpson: whether each step is scored at its middle and its end, by Simpson's rule, so
            that the cost is the ISM itself. Otherwise it is scored at its end.
        ramps: whether the inputs go in a straight line to each move's, which they reach in its
            last step. Otherwise each move is held.
    """

    lengths: tuple[int, ...]
    simpson: bool = False
    ramps: bool = False

    @cached_property
    def steps(self) -> int:
        return sum(self.lengths)

    @cached_property
    def points_per_step(self) -> int:
        return 2 if self.simpson else 1

    @cached_property
    def point_weights(self) -> Array:
        return np.tile([2 / 3, 1 / 3] if self.simpson else [1.0], self.steps)

    @cached_property
    def point_times(self) -> Array:
        """In steps."""
        return np.arange(1, len(self.point_weights) + 1) / self.points_per_step

    @cached_property
    def move_times(self) -> Array:
        """The middle of the time for which each move's inputs stand, in steps."""
        return np.cumsum(self.lengths) - (0.5 if self.ramps else np.divide(self.lengths, 2))

    @cached_property
    def by_step(self) -> Array:
        """The matrix from a plan to the inputs of each step."""
        moves = np.eye(len(self.lengths))
        if not self.ramps:
            return moves.repeat(self.lengths, axis=0)
        return np.column_stack(
            [np.interp(np.arange(self.steps) + 0.5, self.move_times, unit) for unit in moves]
        )

    @cached_property
    def shift(self) -> Array:
        """The matrix from a plan to the same plan one step on."""
        later = np.vstack([self.by_step[1:], self.by_step[-1]])
        return (
            later[np.cumsum(self.lengths) - 1]
            if self.ramps
            else (self.by_step / self.lengths).T @ later
        )

    def held(self, inputs: Array) -> Array:
        """The plan that keeps `inputs`."""
        return inputs[None].repeat(len(self.lengths), axis=0)
