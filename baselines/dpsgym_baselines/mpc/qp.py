"""One Gauss-Newton step of a plan, as a quadratic programme that DAQP solves."""

from dataclasses import dataclass
from typing import NamedTuple

import daqp
import numpy as np
import scipy.linalg

from dpsgym._support.arrays import Array
from dpsgym_baselines.mpc.objective import Goal, Objective

_ROUNDS = 5  # of adding the nodes at which a step would break a constraint
_SLACK_CURVATURE = 0.1  # DAQP needs some; an excess is a small fraction of 1


@dataclass
class Tally:
    """What the parts of a loop have done in this move."""

    operations: float = 0.0
    failures: int = 0


class Linearised(NamedTuple):
    plan: Array
    readings: Array
    errors: Array
    slopes: Array  # of the errors, by entry of the plan
    reading_slopes: Array | None  # where constraints are charged for


class Programme:
    """Its unknowns are the step, in fractions of each input's range, and then any slacks."""

    def __init__(self, objective: Objective, tally: Tally) -> None:
        self.objective, self.tally, self._limits = objective, tally, objective.limits
        self._low, self._high = np.tile(objective.bounds, len(objective.horizon.lengths))
        self._ranges = self._high - self._low
        self._curvature = objective.rows.T @ objective.rows
        self._scaling = np.outer(self._ranges, self._ranges)
        self._damping = 1e-10 * np.eye(len(self._low))  # so that a flat cost stays put

    def step(self, goal: Goal, about: Linearised) -> Array:
        """The one that minimises the linearised cost, within the bounds and actuators' reach."""
        plan, slopes, limits = about.plan, about.slopes, self._limits
        flat = plan.reshape(-1)
        hessian = slopes.dot(slopes.T) + self._curvature
        gradient = slopes.dot(about.errors)
        gradient += self.objective.penalties(flat, goal).dot(self.objective.rows)
        self.tally.operations += 2 * (len(flat) + 1) * slopes.size + len(flat) ** 3
        if len(flat) == 1 and about.reading_slopes is None:
            step = np.minimum(
                np.maximum(-gradient / hessian[0], self._low - flat), self._high - flat
            )[None]
            return (
                step
                if limits.is_ideal
                else limits.followed((plan + step)[None], goal.last_inputs)[0] - plan
            )
        hessian *= self._scaling
        size = hessian.trace()
        if not 0 < size < np.inf:
            raise ArithmeticError("The predictions do not depend on the plan, or are not finite.")
        upper, lower = (self._high - flat) / self._ranges, (self._low - flat) / self._ranges
        if not limits.is_ideal:
            upper, lower = np.hstack([[upper, lower], limits.room(plan, goal.last_inputs)])
        problem = (
            hessian / size + self._damping,
            gradient * self._ranges / size,
            limits.step_rows,
            upper,
            lower,
        )
        step = _solve(*problem)
        if about.reading_slopes is not None:
            step = self._softly_constrained(goal, about, problem, size, step)
        return (step * self._ranges).reshape(plan.shape)

    def _softly_constrained(
        self, goal: Goal, about: Linearised, problem: tuple[Array, ...], size: float, step: Array
    ) -> Array:
        """Each point and constraint that a step breaks gets a slack, which bounds the excess at the
        nodes that have been found worst so far."""
        objective, (hessian, gradient, rows, upper, lower), count = (
            self.objective,
            problem,
            len(step),
        )
        excesses = objective.excesses(about.readings, goal)
        slopes = objective.parts.excesses(np.asarray(about.reading_slopes)[:, : goal.points])
        slopes = slopes.reshape(count, -1).T * self._ranges
        prices = np.asarray(objective.charge)[: goal.points].repeat(excesses.shape[1]) / (2 * size)
        nodes, excesses = excesses.shape[-1], excesses.reshape(-1)
        slacks, cuts = np.zeros(len(prices)), np.empty(0, int)
        for _ in range(_ROUNDS):
            after = (excesses + slopes.dot(step)).reshape(-1, nodes)
            broken = np.flatnonzero(after.max(axis=1) > slacks + 1e-5)
            self.tally.operations += 2 * slopes.size
            if not len(broken):
                break
            cuts = np.union1d(cuts, broken * nodes + after[broken].argmax(axis=1))
            used, owners = np.unique(cuts // nodes, return_inverse=True)
            none, open_ended = np.zeros(len(used)), np.full(len(used), np.inf)
            found = _solve(
                scipy.linalg.block_diag(hessian, np.diag(_SLACK_CURVATURE * prices[used])),
                np.concatenate([gradient, prices[used]]),
                np.block(
                    [
                        [rows, np.zeros((len(rows), len(used)))],
                        [slopes[cuts], -np.eye(len(used))[owners]],
                    ]
                ),
                np.concatenate([upper[:count], open_ended, upper[count:], -excesses[cuts]]),
                np.concatenate([lower[:count], none, lower[count:], np.full(len(cuts), -np.inf)]),
            )
            step, slacks[used] = found[:count], found[count:]
            self.tally.operations += len(found) ** 3
        return step


def _solve(hessian: Array, gradient: Array, rows: Array, upper: Array, lower: Array) -> Array:
    found, _, flag, _ = daqp.solve(hessian, gradient, rows, upper, lower)
    if flag < 1:
        raise ArithmeticError("The quadratic programme was not solved.")
    return found
