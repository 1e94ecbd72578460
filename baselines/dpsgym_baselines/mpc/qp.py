"""One Gauss-Newton step of a plan, as a quadratic programme that DAQP solves.

With the errors e and their sensitivities S, and the penalties r and their Jacobian R, the step s
minimises

    |e + Sᵀ s|² + |r + R s|²

within the inputs' bounds and the actuators' limits. Half of that has the Hessian S Sᵀ + Rᵀ R and
the gradient S e + Rᵀ r. Three things need the programme to be solved more than once. From the
innermost loop to the outermost, they are:

- **Constraints** are soft, and get slacks at the nodes where a step is found to break them.
- **Zones** make the cost quadratic only piecewise, so the right piece must be found.
- **The terminal constraint** is met by raising the last error's weight.
"""

from dataclasses import dataclass
from typing import NamedTuple

import daqp
import numpy as np
import scipy.linalg

from dpsgym._support.arrays import Array, Integers
from dpsgym_baselines.mpc.cost import Cost, Goal

DAMPING = 1e-10  # of the Hessian's trace, so that the plan stays put where the cost is flat

CONSTRAINT_ROUNDS = 5
EXCESS_TOLERANCE = 1e-5  # of a constraint's scale
# DAQP needs some curvature. An excess is a small fraction of 1, so this hardly changes its price.
SLACK_CURVATURE = 0.1

ZONE_ROUNDS = 12
ZONE_STEP_FRACTIONS = np.geomspace(1, 1e-3, 16)[:, None]
# An error inside its zone keeps this share of its sensitivities, so that no direction is lost.
INSIDE_ZONE_SHARE = 1e-3

TERMINAL_ROUNDS = 16
TERMINAL_RELATIVE_TOLERANCE = 1e-6
TERMINAL_ABSOLUTE_TOLERANCE = 1e-18


@dataclass
class Counters:
    """The work that the parts of a loop have done in this move, and how often they failed."""

    operations: float = 0.0
    failures: int = 0


class Linearised(NamedTuple):
    """A plan's prediction, and its sensitivities to each entry of the flat plan.

    Attributes:
        plan: with the shape (moves, inputs).
        readings: with the shape (points, readings).
        errors: e, as `Cost.errors` gives them, with the shape (errors,).
        sensitivities: S, with the shape (entries, errors).
        reading_sensitivities: with the shape (entries, points, readings), or None if no constraint
            is charged for.
    """

    plan: Array
    readings: Array
    errors: Array
    sensitivities: Array
    reading_sensitivities: Array | None


class _Programme(NamedTuple):
    """The problem of minimising ½ xᵀ hessian x + gradientᵀ x, in DAQP's form.

    `upper` and `lower` bound x itself, and after that `rows @ x`.
    """

    hessian: Array
    gradient: Array
    rows: Array
    upper: Array
    lower: Array

    def solve(self) -> Array:
        """Return the best x."""
        if len(self.gradient) == 1:
            # DAQP would take the parallel rows for a conflict, so their intervals are intersected.
            lows, highs = np.sort([self.lower, self.upper] / np.append(1.0, self.rows), axis=0)
            return np.clip(-self.gradient / self.hessian[0], lows.max(), highs.min())
        solution, _, exit_flag, _ = daqp.solve(*self)
        if exit_flag < 1:
            raise ArithmeticError("The quadratic programme was not solved.")
        return solution


class QP:
    """The solver of the linearised problem.

    A programme's unknowns are the step, in fractions of each input's range, and then any slacks.
    """

    def __init__(self, cost: Cost) -> None:
        self.cost = cost
        self._low, self._high = np.tile(cost.bounds, len(cost.horizon.lengths))
        self._ranges = self._high - self._low
        self._hessian_scaling = np.outer(self._ranges, self._ranges)
        self._damping = DAMPING * np.eye(len(self._ranges))

    def expected_costs(self, goal: Goal, about: Linearised, steps: Array) -> Array:
        """Return the cost that the linearisation expects after each flat step."""
        readings = about.readings
        errors = about.errors + steps @ about.sensitivities
        if about.reading_sensitivities is not None:
            readings = readings + np.tensordot(steps, about.reading_sensitivities, 1)
        return self.cost.total(goal, about.plan.ravel() + steps, readings, errors)

    def step(self, goal: Goal, about: Linearised, counters: Counters) -> Array:
        """Return the step that minimises the linearised cost, with the shape (moves, inputs)."""
        step = self._step_with_zones(goal, about, counters)
        if self.cost.settings.terminal_constraint:
            return self._with_terminal_constraint(goal, about, step, counters)
        return step

    def _with_terminal_constraint(
        self, goal: Goal, about: Linearised, free_step: Array, counters: Counters
    ) -> Array:
        """Weigh the last error ever more, until it is the smallest. Failing that, give up on it."""
        points = len(about.readings)
        weights = np.ones((points, len(about.errors) // points))
        step = free_step
        for _ in range(TERMINAL_ROUNDS):
            errors = about.errors + step.ravel() @ about.sensitivities
            by_point = (errors.reshape(weights.shape) ** 2).sum(axis=1)
            allowed = by_point.min() + TERMINAL_RELATIVE_TOLERANCE * by_point.max()
            if by_point[-1] <= allowed + TERMINAL_ABSOLUTE_TOLERANCE:
                return step
            weights[-1] *= 2
            flat_weights = weights.ravel()
            weighted = about._replace(
                errors=about.errors * flat_weights, sensitivities=about.sensitivities * flat_weights
            )
            step = self._step_with_zones(goal, weighted, counters)
        counters.failures += 1
        return free_step

    def _step_with_zones(self, goal: Goal, about: Linearised, counters: Counters) -> Array:
        """Return the best step, by Newton's method on which errors lie outside their zones."""
        zones = self.cost.zones
        if zones is None:
            return self._quadratic_step(goal, about, counters)

        def sides_after(step: Array) -> Array:
            """Return -1, 0 or 1 for an error below, in or above its zone, and 1 if it has none."""
            errors = about.errors + step @ about.sensitivities
            return np.where(zones > 0, np.sign(self.cost.beyond_zones(errors)), 1.0)

        step = np.zeros(about.plan.size)
        for _ in range(ZONE_ROUNDS):
            # An error outside its zone is measured from the zone's edge. One inside is measured,
            # with a slight weight, from where the present step puts it.
            sides = sides_after(step)
            sensitivities = about.sensitivities * np.where(sides, 1.0, INSIDE_ZONE_SHARE)
            errors = np.where(sides, about.errors - sides * zones, -step @ sensitivities)
            piece = about._replace(errors=errors, sensitivities=sensitivities)
            newton_step = self._quadratic_step(goal, piece, counters).ravel()
            if (sides_after(newton_step) == sides).all():
                return newton_step.reshape(about.plan.shape)
            # The step has left its piece, so take the best point on the way to it.
            trials = step + ZONE_STEP_FRACTIONS * (newton_step - step)
            step = trials[self.expected_costs(goal, about, trials).argmin()]
            counters.operations += 2 * len(trials) * sensitivities.size
        return step.reshape(about.plan.shape)

    def _quadratic_step(self, goal: Goal, about: Linearised, counters: Counters) -> Array:
        """Return the best step if no error had a zone."""
        penalty_rows = self.cost.penalty_rows(goal)
        plan = about.plan
        flat_plan = plan.reshape(-1)
        entries = len(flat_plan)
        sensitivities = about.sensitivities
        limits = self.cost.limits
        hessian = sensitivities.dot(sensitivities.T) + penalty_rows.T @ penalty_rows
        gradient = sensitivities.dot(about.errors)
        gradient += self.cost.penalties(flat_plan, goal).dot(penalty_rows)
        counters.operations += 2 * (entries + 1) * sensitivities.size + entries**3

        if entries == 1 and about.reading_sensitivities is None:  # A parabola needs no solver.
            vertex = flat_plan - gradient / hessian[0]
            best = np.minimum(np.maximum(vertex, self._low), self._high)
            return limits.followed(best[None, None], goal.last_inputs)[0] - plan

        # Scale the step to fractions of the ranges, and the cost to a Hessian with a trace of 1.
        hessian *= self._hessian_scaling
        cost_scale = hessian.trace()
        if not 0 < cost_scale < np.inf:
            raise ArithmeticError("The predictions do not depend on the plan, or are not finite.")
        hessian = hessian / cost_scale + self._damping
        gradient = gradient * self._ranges / cost_scale
        upper = (self._high - flat_plan) / self._ranges
        lower = (self._low - flat_plan) / self._ranges
        if not limits.is_ideal:
            upper, lower = np.hstack([[upper, lower], limits.room(plan, goal.last_inputs)])
        programme = _Programme(hessian, gradient, limits.step_rows, upper, lower)
        step = programme.solve()
        if about.reading_sensitivities is not None:
            step = self._with_soft_constraints(goal, about, programme, cost_scale, step, counters)
        return (step * self._ranges).reshape(plan.shape)

    def _with_soft_constraints(
        self,
        goal: Goal,
        about: Linearised,
        programme: _Programme,
        cost_scale: float,
        step: Array,
        counters: Counters,
    ) -> Array:
        """Amend the programme's scaled `step` for the constraints, by cutting planes.

        Each pair of a point and a constraint is charged for its largest excess over the nodes. A
        pair that a step breaks gets a slack. Its worst node becomes a cut, which says that the
        slack is at least the excess there, and the programme is solved again with all cuts so far.
        """
        cost = self.cost
        entries = len(step)
        points = goal.counted_points
        excesses = cost.excesses(about.readings, goal)
        nodes = excesses.shape[-1]
        excesses = excesses.reshape(-1)  # by pair, and then by node
        sensitivities = cost.parts.excesses(np.asarray(about.reading_sensitivities)[:, :points])
        jacobian = sensitivities.reshape(entries, -1).T * self._ranges
        # The programme minimises half of the scaled cost.
        prices = cost.excess_prices[:points].ravel() / (2 * cost_scale)

        slacks = np.zeros(len(prices))
        cuts = np.empty(0, int)  # as indices into `excesses`
        for _ in range(CONSTRAINT_ROUNDS):
            expected = (excesses + jacobian.dot(step)).reshape(-1, nodes)
            broken = np.flatnonzero(expected.max(axis=1) > slacks + EXCESS_TOLERANCE)
            counters.operations += 2 * jacobian.size
            if not len(broken):
                break
            cuts = np.union1d(cuts, broken * nodes + expected[broken].argmax(axis=1))
            pairs, slack_of_cut = np.unique(cuts // nodes, return_inverse=True)
            with_slacks = _with_slacks(
                programme, prices[pairs], jacobian[cuts], excesses[cuts], slack_of_cut
            )
            solution = with_slacks.solve()
            step = solution[:entries]
            slacks[pairs] = solution[entries:]
            counters.operations += len(solution) ** 3
        return step


def _with_slacks(
    programme: _Programme, prices: Array, jacobian: Array, excesses: Array, slack_of_cut: Integers
) -> _Programme:
    """Add a slack ≥ 0 for each price, and for each cut the row excess + jacobian @ step ≤ slack."""
    hessian, gradient, rows, upper, lower = programme
    entries = len(gradient)
    slacks = len(prices)
    cuts = len(excesses)
    return _Programme(
        hessian=scipy.linalg.block_diag(hessian, np.diag(SLACK_CURVATURE * prices)),
        gradient=np.concatenate([gradient, prices]),
        rows=np.block(
            [
                [rows, np.zeros((len(rows), slacks))],
                [jacobian, -np.eye(slacks)[slack_of_cut]],
            ]
        ),
        # The bounds are on the step, the slacks, the actuators' rows and the cuts.
        upper=np.concatenate(
            [upper[:entries], np.full(slacks, np.inf), upper[entries:], -excesses]
        ),
        lower=np.concatenate(
            [lower[:entries], np.zeros(slacks), lower[entries:], np.full(cuts, -np.inf)]
        ),
    )
