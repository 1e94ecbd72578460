"""How a horizon is cut up.

- A **step** is one step of the prediction model, which is usually one sample.
- A **point** is a time at which the prediction is scored. Each step has one or two.
- A **move** is a run of steps that share one free value of the inputs.
- A **plan** gives those values, with the shape (moves, inputs).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.optimize

from dpsgym._support.arrays import Array


def held_moves(steps: int, moves: int, length: int = 1) -> tuple[int, ...]:
    """Return the lengths of moves of `length` steps each, with the last held to the end."""
    moves = max(1, min(moves, steps // length))
    last_length = steps - length * (moves - 1)
    return (length,) * (moves - 1) + (last_length,)


def growing_moves(steps: int, moves: int) -> tuple[int, ...]:
    """Return the lengths of moves that start at one step, and grow by a ratio to fill `steps`."""
    if moves == 1:
        return (steps,)
    if moves >= steps:
        return (1,) * steps
    powers = np.arange(moves)
    ratio = scipy.optimize.brentq(lambda r: (r**powers).sum() - steps, 1.0, steps)
    # Rounding the boundaries, and not the lengths, keeps the total.
    boundaries = np.round(np.cumsum([0, *ratio**powers]))
    return tuple(sorted(np.diff(boundaries).astype(int).tolist()))


@dataclass(frozen=True)
class Horizon:
    """The moves of a plan, and the points at which its prediction is scored.

    Attributes:
        lengths: the number of steps that each move lasts.
        simpson: whether each step is scored at its middle and its end, by Simpson's rule, so
            that the cost is the ISM itself. Otherwise it is scored at its end.
        ramps: whether the inputs go in a straight line to each move's values, which they reach in
            its last step. Otherwise each move is held.
    """

    lengths: tuple[int, ...]
    simpson: bool = False
    ramps: bool = False

    @cached_property
    def steps(self) -> int:
        """The number of steps in the horizon."""
        return sum(self.lengths)

    @cached_property
    def points_per_step(self) -> int:
        """The number of times at which each step is scored."""
        return 2 if self.simpson else 1

    @cached_property
    def point_weights(self) -> Array:
        """The quadrature's weights in steps, with the shape (points,)."""
        # Simpson's rule gives 1/6 to each end of a step, and a step's end is the next one's start.
        in_a_step = [2 / 3, 1 / 3] if self.simpson else [1.0]
        return np.tile(in_a_step, self.steps)

    @cached_property
    def point_times(self) -> Array:
        """The time of each point in steps from now, with the shape (points,)."""
        return np.arange(1, len(self.point_weights) + 1) / self.points_per_step

    @cached_property
    def move_times(self) -> Array:
        """The middle of the time for which each move's values stand, in steps from now."""
        ends = np.cumsum(self.lengths)
        if self.ramps:
            return ends - 0.5
        return ends - np.divide(self.lengths, 2)

    @cached_property
    def by_step(self) -> Array:
        """The matrix from a plan to the inputs of each step, with the shape (steps, moves)."""
        unit_plans = np.eye(len(self.lengths))
        if not self.ramps:
            return unit_plans.repeat(self.lengths, axis=0)
        middles = np.arange(self.steps) + 0.5
        return np.column_stack([np.interp(middles, self.move_times, plan) for plan in unit_plans])

    @cached_property
    def shift(self) -> Array:
        """The matrix from a plan to the same plan one step on, with the shape (moves, moves)."""
        one_step_on = np.vstack([self.by_step[1:], self.by_step[-1]])
        if self.ramps:
            last_steps = np.cumsum(self.lengths) - 1
            return one_step_on[last_steps]
        mean_over_move = (self.by_step / self.lengths).T
        return mean_over_move @ one_step_on

    def held(self, inputs: Array) -> Array:
        """Return the plan that holds `inputs` throughout."""
        return inputs[None].repeat(len(self.lengths), axis=0)
