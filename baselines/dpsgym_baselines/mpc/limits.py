"""The plans that the actuators can follow.

A plan is of the applied inputs u, so that the model needs no actuator. An actuator with a lag
covers only a fraction a of the way to its command c, so a move from u⁻ to u needs the command

    c = u⁻ + (u - u⁻) / a.

Both the lag and a rate limit are then linear inequalities on the plan:

    -reach ≤ u - u⁻ ≤ reach,    low ≤ c ≤ high.

The reach is the rate limit times the time for the move, times the actuator's gain.
"""

import math
from collections.abc import Sequence

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.backends.numba.compiling import compiled
from dpsgym.tasks import Problem
from dpsgym.tasks.equipment import Actuator


class ActuatorLimits:
    """The inequalities that the actuators put on a plan.

    Args:
        gaps: the samples that each move has to reach its inputs from those of the move before.

    Attributes:
        is_ideal: whether no actuator has a lag or a rate limit.
        step_rows: the inequalities' matrix on a change of the flat plan, which is given in
            fractions of the inputs' ranges. Its shape is (inequalities, moves × inputs).
    """

    def __init__(self, problem: Problem, actuators: Sequence[Actuator], gaps: Array) -> None:
        inputs = len(actuators)
        moves = len(gaps)
        self._bounds = problem.plant.bounds
        self.is_ideal = not any(one.lag or math.isfinite(one.rate) for one in actuators)

        # These are a and the reach, each with the shape (moves, inputs). Along a ramp the command
        # runs ahead of the input by a constant amount, and must still stay within the bounds.
        sample_approaches = np.array([actuator.approach for actuator in actuators])
        self._approaches = 1 / (1 + (1 / sample_approaches - 1) / gaps[:, None])
        rates = np.array([actuator.gain * actuator.rate for actuator in actuators])
        self._reaches = np.outer(gaps, rates * problem.sample_time)

        # These matrices act on the last inputs followed by the flat plan.
        size = moves * inputs
        before = np.eye(size, size + inputs)
        after = np.eye(size, size + inputs, inputs)
        changes = after - before
        commands = before + changes / self._approaches.reshape(-1, 1)

        # First come the changes that have a rate limit, and then the commands that have a lag.
        reaches = self._reaches.ravel()
        low, high = np.tile(self._bounds, moves)
        upper = np.concatenate([reaches, high])
        lower = np.concatenate([-reaches, low])
        is_needed = np.concatenate([np.isfinite(reaches), np.tile(sample_approaches < 1, moves)])
        ranges = np.tile(np.ptp(self._bounds, axis=0), moves)
        row_scales = np.tile(ranges, 2)
        self._rows = (np.vstack([changes, commands]) / row_scales[:, None])[is_needed]
        self._ends = (np.array([upper, lower]) / row_scales)[:, is_needed]
        self.step_rows = self._rows[:, inputs:] * ranges

    def room(self, plan: Array, last: Array) -> Array:
        """Return the upper and the lower limits of `step_rows` times a change of `plan`.

        `last` is the inputs that were last applied. The result has the shape (2, inequalities).
        """
        return self._ends - self._rows.dot(np.concatenate([last, plan.reshape(-1)]))

    def followed(self, plans: Array, last: Array) -> Array:
        """Return what the actuators would make of plans with the shape (plans, moves, inputs)."""
        if self.is_ideal:
            return plans
        plans = plans.copy()
        _follow(plans, last, self._bounds, self._approaches, self._reaches)
        return plans

    def command(self, inputs: Array, last: Array) -> Array:
        """Return the commands that take the applied inputs from `last` to `inputs` in a sample."""
        if self.is_ideal:
            return inputs
        return last + (inputs - last) / self._approaches[0]


@compiled
def _follow(plans: Array, last: Array, bounds: Array, approaches: Array, reaches: Array) -> None:
    """Clip each move's change in turn to what its actuator can do, in place."""
    for plan in range(len(plans)):
        for k in range(len(last)):
            applied = last[k]
            for move in range(len(reaches)):
                least = max(approaches[move, k] * (bounds[0, k] - applied), -reaches[move, k])
                most = min(approaches[move, k] * (bounds[1, k] - applied), reaches[move, k])
                applied += min(max(plans[plan, move, k] - applied, least), most)
                plans[plan, move, k] = applied
