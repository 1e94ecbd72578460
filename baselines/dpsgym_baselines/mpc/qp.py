"""One Gauss-Newton step of a plan, as a quadratic programme that DAQP solves."""

from dataclasses import dataclass
from typing import NamedTuple

import daqp
import numpy as np
import scipy.linalg

from dpsgym._support.arrays import Array
from dpsgym_baselines.mpc.cost import Cost, Goal

_ROUNDS = 5  # of adding the nodes at which a step would break a constraint
_TERMINAL_ROUNDS = 16
_ZONE_ROUNDS = 12
_ZONE_FRACTIONS = np.geomspace(1, 1e-3, 16)[:, None]
_SLIGHT = 1e-3  # the slopes that are left to an error inside its zone, so that none is lost
_SLACK_CURVATURE = 0.1  # DAQP needs some; an excess is a small fraction of 1


@dataclass
class Counters:
    """What the parts of a loop have done in this move."""

    operations: float = 0.0
    failures: int = 0


class Linearised(NamedTuple):
    plan: Array
    readings: Array
    errors: Array
    slopes: Array  # of the errors, by entry of the plan
    reading_slopes: Array | None  # where constraints are charged for


class QP:
    """Its unknowns are the step, in fractions of each input's range, and then any slacks."""

    def __init__(self, cost: Cost) -> None:
        self.cost = cost
        self._limits = cost.limits
        self._low, self._high = np.tile(cost.bounds, len(cost.horizon.lengths))
        self._ranges = self._high - self._low
        self._curvature = cost.rows.T @ cost.rows
        self._scaling = np.outer(self._ranges, self._ranges)
        self._damping = 1e-10 * np.eye(len(self._low))  # so that a flat cost stays put

    def expected_costs(self, goal: Goal, about: Linearised, steps: Array) -> Array:
        """After each flat step, by the linearisation."""
        readings = about.readings
        errors = about.errors + steps @ about.slopes
        if about.reading_slopes is not None:
            readings = readings + np.tensordot(steps, about.reading_slopes, 1)
        return self.cost.total(goal, about.plan.ravel() + steps, readings, errors)

    def step(self, goal: Goal, about: Linearised, counters: Counters) -> Array:
        """The one that minimises the linearised cost, within the bounds and actuators' reach."""
        first = step = self._step(goal, about, counters)
        if not self.cost.settings.terminal_constraint:
            return step
        # Weigh the last error ever more, until it is the smallest.
        errors = about.errors
        slopes = about.slopes
        points = len(about.readings)
        weights = np.ones((points, len(errors) // points))
        for _ in range(_TERMINAL_ROUNDS):
            stages = ((errors + step.ravel() @ slopes).reshape(weights.shape) ** 2).sum(axis=1)
            if stages[-1] <= stages.min() + 1e-6 * stages.max() + 1e-18:
                return step
            weights[-1] *= 2
            flat = weights.ravel()
            step = self._step(
                goal, about._replace(errors=errors * flat, slopes=slopes * flat), counters
            )
        counters.failures += 1
        return first

    def _step(self, goal: Goal, about: Linearised, counters: Counters) -> Array:
        """With zones, Newton's method on which of the errors lie outside them."""
        zones = self.cost.zones
        step = np.zeros(about.plan.size)
        if zones is None:
            return self._quadratic_step(goal, about, counters)

        def sides(step: Array) -> Array:
            errors = about.errors + step @ about.slopes
            return np.where(zones > 0, np.sign(self.cost.beyond_zones(errors)), 1.0)

        for _ in range(_ZONE_ROUNDS):
            side = sides(step)
            slopes = about.slopes * np.where(side, 1.0, _SLIGHT)
            errors = np.where(side, about.errors - side * zones, -step @ slopes)
            outside = about._replace(errors=errors, slopes=slopes)
            trial = self._quadratic_step(goal, outside, counters).ravel()
            if (sides(trial) == side).all():
                return trial.reshape(about.plan.shape)
            trials = step + _ZONE_FRACTIONS * (trial - step)
            step = trials[self.expected_costs(goal, about, trials).argmin()]
            counters.operations += 2 * len(trials) * slopes.size
        return step.reshape(about.plan.shape)

    def _quadratic_step(self, goal: Goal, about: Linearised, counters: Counters) -> Array:
        plan = about.plan
        slopes = about.slopes
        limits = self._limits
        flat = plan.reshape(-1)
        hessian = slopes.dot(slopes.T) + self._curvature
        gradient = slopes.dot(about.errors)
        gradient += self.cost.penalties(flat, goal).dot(self.cost.rows)
        counters.operations += 2 * (len(flat) + 1) * slopes.size + len(flat) ** 3
        if len(flat) == 1 and about.reading_slopes is None:
            best = np.minimum(np.maximum(flat - gradient / hessian[0], self._low), self._high)
            return limits.followed(best[None, None], goal.last_inputs)[0] - plan
        hessian *= self._scaling
        size = hessian.trace()
        if not 0 < size < np.inf:
            raise ArithmeticError("The predictions do not depend on the plan, or are not finite.")
        upper = (self._high - flat) / self._ranges
        lower = (self._low - flat) / self._ranges
        if not limits.is_ideal:
            upper, lower = np.hstack([[upper, lower], limits.room(plan, goal.last_inputs)])
        hessian = hessian / size + self._damping
        gradient = gradient * self._ranges / size
        problem = hessian, gradient, limits.step_rows, upper, lower
        step = _solve(*problem)
        if about.reading_slopes is not None:
            step = self._softly_constrained(goal, about, problem, size, step, counters)
        return (step * self._ranges).reshape(plan.shape)

    def _softly_constrained(
        self,
        goal: Goal,
        about: Linearised,
        problem: tuple[Array, ...],
        size: float,
        step: Array,
        counters: Counters,
    ) -> Array:
        """Each point and constraint that a step breaks gets a slack, which bounds the excess at the
        nodes that have been found worst so far."""
        hessian, gradient, rows, upper, lower = problem
        cost = self.cost
        count = len(step)
        excesses = cost.excesses(about.readings, goal)
        slopes = cost.parts.excesses(np.asarray(about.reading_slopes)[:, : goal.points])
        slopes = slopes.reshape(count, -1).T * self._ranges
        prices = cost.prices[: goal.points].ravel() / (2 * size)
        nodes = excesses.shape[-1]
        excesses = excesses.reshape(-1)
        slacks = np.zeros(len(prices))
        cuts = np.empty(0, int)
        for _ in range(_ROUNDS):
            after = (excesses + slopes.dot(step)).reshape(-1, nodes)
            broken = np.flatnonzero(after.max(axis=1) > slacks + 1e-5)
            counters.operations += 2 * slopes.size
            if not len(broken):
                break
            cuts = np.union1d(cuts, broken * nodes + after[broken].argmax(axis=1))
            used, owners = np.unique(cuts // nodes, return_inverse=True)
            none = np.zeros(len(used))
            open_ended = np.full(len(used), np.inf)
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
            step = found[:count]
            slacks[used] = found[count:]
            counters.operations += len(found) ** 3
        return step


def _solve(hessian: Array, gradient: Array, rows: Array, upper: Array, lower: Array) -> Array:
    if len(gradient) == 1:  # where DAQP takes parallel rows for a conflict
        ends = np.sort([lower, upper] / np.append(1.0, rows), axis=0)
        return np.clip(-gradient / hessian[0], ends[0].max(), ends[1].min())
    found, _, flag, _ = daqp.solve(hessian, gradient, rows, upper, lower)
    if flag < 1:
        raise ArithmeticError("The quadratic programme was not solved.")
    return found
