"""The plans that the actuators can follow.

A plan is of the applied inputs, so a lag and a rate limit are linear inequalities on it, and the
model needs no actuator. The first move is then turned into the command that gives it.
"""

from collections.abc import Sequence

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.backends.numba.compiling import compiled
from dpsgym.tasks import Problem
from dpsgym.tasks.equipment import Actuator


@compiled
def _follow(plans: Array, last: Array, bounds: Array, approaches: Array, reaches: Array) -> None:
    for n in range(len(plans)):
        for k in range(len(last)):
            before = last[k]
            for move in range(len(reaches)):
                least = max(approaches[move, k] * (bounds[0, k] - before), -reaches[move, k])
                most = min(approaches[move, k] * (bounds[1, k] - before), reaches[move, k])
                before += min(max(plans[n, move, k] - before, least), most)
                plans[n, move, k] = before


class ActuatorLimits:
    """`gaps` are the samples that each move has to reach its inputs from the move before."""

    def __init__(self, problem: Problem, actuators: Sequence[Actuator], gaps: Array) -> None:
        self.bounds = problem.plant.bounds
        count = len(actuators)
        moves = len(gaps)
        self.is_ideal = all(actuator == Actuator() for actuator in actuators)
        first = np.array([actuator.approach(problem.sample_time) for actuator in actuators])
        # Along a ramp the command runs ahead of the input, and must stay within the bounds.
        self._approaches = 1 / (1 + (1 / first - 1) / gaps[:, None])
        self._reaches = np.outer(
            gaps, [actuator.rate * problem.sample_time for actuator in actuators]
        )
        # Each move's change and its command, from the last inputs followed by the flat plan.
        ranges = np.tile(np.ptp(self.bounds, axis=0), moves)
        size = moves * count
        before = np.eye(size, size + count)
        after = np.eye(size, size + count, count)
        commands = before + (after - before) / self._approaches.reshape(-1, 1)
        (low, high) = np.tile(self.bounds, moves)
        reaches = self._reaches.ravel()
        used = np.concatenate([np.isfinite(reaches), np.tile(first < 1, moves)])
        rows = (np.vstack([after - before, commands]) / np.tile(ranges, 2)[:, None])[used]
        self._ends = (np.array([[*reaches, *high], [*-reaches, *low]]) / np.tile(ranges, 2))[
            :, used
        ]
        self._rows = rows
        self.step_rows = rows[:, count:] * ranges

    def room(self, plan: Array, last: Array) -> Array:
        """The upper and the lower limits of `step_rows` times a step in fractions of the ranges."""
        return self._ends - self._rows.dot(np.concatenate([last, plan.reshape(-1)]))

    def followed(self, plans: Array, last: Array) -> Array:
        """What the actuators would make of some plans."""
        if self.is_ideal:
            return plans
        plans = plans.copy()
        _follow(plans, last, self.bounds, self._approaches, self._reaches)
        return plans

    def command(self, inputs: Array, last: Array) -> Array:
        return inputs if self.is_ideal else last + (inputs - last) / self._approaches[0]
