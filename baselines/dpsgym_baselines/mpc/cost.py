"""What an MPC minimises: the problem's objective over a horizon, and penalties on the plan.

    J = Σ_points w · (  Σ_outputs weight · max(|y - reference| - zone, 0)²
                      + Σ_running costs price · running cost
                      + Σ_constraints price · max(largest excess along the plant + margin, 0) )
        + (λ + caution) Σ_moves Δu² + β Σ_steps (u - u_steady)²

Here w is the point's weight in the horizon's quadrature.

A plant's limit counts as a constraint at a hundred times the usual price, 1 % of a half-range plus
the `margin` inside it. On an unstable plant, a limit that lies over a whole range outside the usual
one only marks a runaway, and is left out.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.agents.protocol import SearchSpace, SettingValues
from dpsgym.discretise.readings import Readings
from dpsgym.model import norm
from dpsgym.nominal.economic_targets import economic_targets
from dpsgym.nominal.scales import unit_weight
from dpsgym.nominal.targets import Targets
from dpsgym.tasks.batch_process import batch_scenario
from dpsgym.tasks.equipment import Actuator
from dpsgym.tasks.operation import CONSTRAINT_PENALTY
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.estimators.compensation import Compensation
from dpsgym_baselines.estimators.estimate import Estimate
from dpsgym_baselines.mpc.horizon import Horizon
from dpsgym_baselines.mpc.limits import ActuatorLimits
from dpsgym_baselines.settings import Settings, because, derived, setting

LIMIT_PENALTY = 100 * CONSTRAINT_PENALTY
CAUTION = 12.0
COST_OFFSET = 0.05  # of a running cost's half-range, which keeps its root smooth at 0


@dataclass(frozen=True, kw_only=True)
class CostSettings(Settings):
    """The settings of the cost, which every MPC has. Equations are numbered as in Shang's thesis.

    Attributes:
        move_weight: λ, on squared changes of the inputs. By default a small one, from the ranges.
            The weight that matches the problem's move penalty is added to it.
        input_weight: β, on the inputs' squared distance from the setpoint's nominal steady inputs.
            Both weights are for an input of the inputs' mean range.
        caution: the further weight on moves once the Kalman filter has found an actuator to be as
            late or as strong as margins of 1 allow for. At 1, a move of a half-range costs as much
            as an error of a half-range. The weight grows with the square of what is found, so a
            plant that is as declared pays almost nothing for it.
        setpoint_filter: the fraction of the present error that the reference asks to be removed.
        terminal_constraint: whether the horizon's last error must be its smallest (4.55).
        constraint_penalty: the price of breaking a constraint, as for the environment's keyword of
            that name. By default the problem's, or 10 if that is 0. With 0 the constraints are
            ignored.
        margin: how far inside its constraints the MPC aims, as a fraction of each one's scale.
            Under prices or zones, the automatic tuning chooses it.
        compensation: the gain L of 6.10, which removes the offset that a wrong model leaves. The
            Kalman filter does that itself, so `nmpc` has 0.
    """

    move_weight: float = derived(0.0)
    caution: float = setting(CAUTION, 0.0)
    input_weight: float = setting(0.0, 0.0)
    setpoint_filter: float = setting(1.0, 0.0, 1.0)
    terminal_constraint: bool = setting(False, [False, True])
    constraint_penalty: float = derived(0.0)
    margin: float = setting(0.01, -1.0, 2.0)
    compensation: float = setting(0.0, 0.0, 2.0)

    @classmethod
    def rule(cls, problem: Problem, stated: SettingValues) -> SettingValues:
        return {
            "move_weight": 0.01 * unit_weight(problem),
            "constraint_penalty": problem.constraint_penalty or CONSTRAINT_PENALTY,
        }

    def ignored(self, problem: Problem) -> dict[str, str]:
        plant = problem.plant
        reasons: dict[str, str] = {}
        if not self.constraint_penalty:
            reasons |= because("constraints are not charged for", "margin")
        if not plant.constraints:
            reasons |= because("there is no constraint", "constraint_penalty", "margin")
        if any(isinstance(output, norm) for output in plant.outputs):
            reasons |= because("an output is a norm", "compensation")
        if problem.is_economic:
            reasons |= because("it does more than track", "compensation")
        if len(problem.sensors.measured_outputs) < len(plant.outputs):
            reasons |= because("an output is not measured", "setpoint_filter", "compensation")
        return reasons


def margin_search_space(problem: Problem) -> SearchSpace:
    """Return the range of `margin` to search, if the plant has constraints."""
    if not problem.plant.constraints:
        return {}
    most = 1.0 if problem.is_economic else 0.1
    return {"margin": (1e-3, most, "log")}


class Goal(NamedTuple):
    """What changes in the cost from one sample to the next.

    Attributes:
        setpoints: with the shape (moves, outputs) if there is a preview, and else (1, outputs).
        references: what the predicted outputs should be, with the shape (points, outputs), or
            (outputs,) if that is the same at every point.
        last_inputs: the inputs that were last applied.
        held: the plan that holds the last inputs.
        steady_inputs: u_steady as a plan, if β is not 0.
        counted_points: how many points lie within the episode, if its end is known.
        caution: the further weight on the moves at this sample.
    """

    setpoints: Array
    references: Array
    last_inputs: Array
    held: Array
    steady_inputs: Array | None = None
    counted_points: int | None = None
    caution: float = 0.0


class Cost:
    """The cost J, in the form that Gauss-Newton needs:

        J = |beyond_zones(errors)|² + |penalties|² + charges

    A running cost is among the errors as its square root. So Gauss-Newton has its exact gradient,
    and a curvature that is never negative.

    Args:
        parts: the layout of the model's readings.
        step_samples: the usual length of a model's step, in samples.

    Attributes:
        roots: the square root of each error's weight, with the shape (points, errors at a point).
        zones: the half-width of each weighted error's zone, as a flat row, or None if all are 0.
        excess_prices: with the shape (points, constraints).
        is_charged: whether any constraint has a price.
        rows: the Jacobian of the penalties, with the shape (penalties, moves × inputs).
        caution_rows: the further rows for a caution of 1.
        limits: what the actuators can follow.
        compensation: the gain L, or 0 if it does not apply to this problem.
    """

    def __init__(
        self,
        problem: Problem,
        settings: CostSettings,
        horizon: Horizon,
        parts: Readings,
        actuators: Sequence[Actuator],
        step_samples: float = 1.0,
    ) -> None:
        plant = problem.plant
        objective = replace(problem, constraint_penalty=settings.constraint_penalty).objective
        ignored = settings.ignored(problem)
        self.settings = settings
        self.horizon = horizon
        self.parts = parts
        self.bounds = plant.bounds
        self.compensation = 0.0 if "compensation" in ignored else settings.compensation
        self._filters_setpoints = settings.setpoint_filter < 1 and "setpoint_filter" not in ignored
        self._steady_inputs = _steady_inputs_function(problem)

        weights = np.append(parts.by_error(objective.error_weights), objective.prices)
        self.roots = np.sqrt(np.outer(horizon.point_weights, weights))
        self._cost_offsets = COST_OFFSET * np.array([cost.spread for cost in plant.costs])

        # A norm's errors are a whole profile, so its zone moves its reference instead.
        is_norm = np.isin(range(parts.output_count), parts.norms)
        self._norm_zones = objective.zones * is_norm if objective.zones[is_norm].any() else None
        other_zones = np.pad(parts.by_error(objective.zones * ~is_norm), (0, parts.cost_count))
        self.zones = (self.roots * other_zones).ravel() if other_zones.any() else None

        is_limit = [constraint.is_limit for constraint in plant.constraints]
        prices = np.where(is_limit, LIMIT_PENALTY * problem.unit_loss, objective.excess_prices)
        self.excess_prices = np.outer(horizon.point_weights, prices)
        self.is_charged = bool(self.excess_prices.any())

        gaps = _move_gaps(horizon, step_samples)
        self.limits = ActuatorLimits(problem, actuators, np.maximum(gaps, 1.0))

        gains = np.array([actuator.gain for actuator in actuators])
        own_weight = settings.move_weight * plant.input_spreads.mean() ** 2
        # The problem charges for the moves of the actuators' positions.
        move_weights = own_weight + objective.move_weights / gains**2 / step_samples
        move_rows = self._move_rows(move_weights, gaps, plant.input_spreads)
        level_rows = self._level_rows(plant.input_spreads)
        self.rows = np.vstack([move_rows, level_rows]) if settings.input_weight else move_rows
        self.caution_rows = self._move_rows(problem.unit_loss, gaps, plant.input_spreads)
        self._to_move_penalties = move_rows.T.copy()
        self._to_level_penalties = level_rows  # which is diagonal

    def _move_rows(self, weights: Array | float, gaps: Array, spreads: Array) -> Array:
        """Return the matrix from a flat plan less the held one to √weights Δu, in half-ranges."""
        moves = len(gaps)
        differences = np.eye(moves) - np.eye(moves, k=-1)
        if self.horizon.ramps:  # A change that is spread over n steps costs n (Δu / n)².
            differences /= np.sqrt(gaps)[:, None]
        return np.asarray(np.kron(differences, np.diag(np.sqrt(weights) / spreads)), float)

    def _level_rows(self, spreads: Array) -> Array:
        """Return the matrix that weights a flat plan less u_steady by √(β × the move's steps)."""
        by_move = np.sqrt(np.array(self.horizon.lengths) * self.settings.input_weight)
        return np.diag(np.outer(by_move, spreads.mean() / spreads).ravel())

    def goal(
        self, reading: Reading, estimate: Estimate, offsets: Array | None, step_samples: float
    ) -> Goal:
        """Return this sample's goal.

        Args:
            offsets: what the compensation expects the predicted outputs to miss, with the shape
                (points, outputs).
            step_samples: the length of a model's step, in samples.
        """
        settings = self.settings
        horizon = self.horizon
        references = reading.setpoints
        setpoints = reading.setpoints[None]
        if len(reading.preview):
            references = _previewed_setpoints(reading, step_samples * horizon.point_times)
            setpoints = _previewed_setpoints(reading, step_samples * horizon.move_times)
        if self._filters_setpoints:
            errors = reading.setpoints - estimate.outputs
            references = references - (1 - settings.setpoint_filter) * errors

        # Taking an offset from the references is the same as adding it to every prediction.
        if offsets is not None:
            references = references - offsets
        if estimate.output_offsets is not None:
            references = references - estimate.output_offsets

        steady_inputs = self.steady_plan(setpoints) if settings.input_weight else None
        counted_points = None
        if estimate.steps_left is not None:
            counted_points = horizon.points_per_step * estimate.steps_left
        last_inputs = estimate.values[: len(reading.inputs)]
        held = horizon.held(last_inputs)
        caution = settings.caution * estimate.actuator_error**2
        return Goal(
            setpoints, references, last_inputs, held, steady_inputs, counted_points, caution
        )

    def new_compensation(self, longest_spacing: float) -> Compensation | None:
        """Return a fresh compensation, if any, for points at most so many samples apart."""
        if not self.compensation:
            return None
        points = len(self.horizon.point_weights)
        return Compensation(self.compensation, points, self.parts.output_count, longest_spacing)

    def steady_plan(self, setpoints: Array) -> Array:
        """Return the plan of the nominal steady inputs for `Goal.setpoints`."""
        inputs = self._steady_inputs(setpoints)
        return self.horizon.held(inputs[0]) if len(setpoints) == 1 else inputs

    def total(self, goal: Goal, plans: Array, readings: Array, errors: Array) -> Array:
        """Return J for each flat plan. The readings matter only if constraints are charged for."""
        errors = self.beyond_zones(errors)
        penalties = self.penalties(plans, goal)
        return (errors**2).sum(axis=1) + (penalties**2).sum(axis=1) + self.charges(readings, goal)

    def errors(
        self, readings: Array, references: Array, counted_points: int | None = None
    ) -> Array:
        """Return the weighted errors, and the roots of the running costs, of some predictions.

        It takes the shape (plans, points, readings), and gives a flat row for each plan.
        """
        if self._norm_zones is not None:
            deviations = self.parts.outputs(readings) - references
            references = references + np.clip(deviations, -self._norm_zones, self._norm_zones)
        errors = self.parts.errors(readings, references)
        if self.parts.cost_count:
            cost_roots = np.sqrt(np.maximum(self.parts.costs(readings), 0.0) + self._cost_offsets)
            errors = np.concatenate([errors, cost_roots], axis=-1)
        if counted_points is not None:
            errors[:, counted_points:] = 0.0
        return (errors * self.roots).reshape(len(readings), -1)

    def beyond_zones(self, errors: Array) -> Array:
        """Return the part of each weighted error that lies outside its zone."""
        if self.zones is None:
            return errors
        return errors - np.clip(errors, -self.zones, self.zones)

    def penalties(self, plans: Array, goal: Goal) -> Array:
        """Return the terms whose squares are the λ and β parts of J, for flat plans."""
        changes = plans - goal.held.reshape(-1)
        terms = [changes.dot(self._to_move_penalties)]
        if goal.steady_inputs is not None:
            terms.append((plans - goal.steady_inputs.reshape(-1)).dot(self._to_level_penalties))
        if goal.caution:
            terms.append(math.sqrt(goal.caution) * changes.dot(self.caution_rows.T))
        return np.concatenate(terms, axis=-1)

    def penalty_rows(self, goal: Goal) -> Array:
        """Return the Jacobian of `penalties`, with the shape (penalties, moves × inputs)."""
        if not goal.caution:
            return self.rows
        return np.vstack([self.rows, math.sqrt(goal.caution) * self.caution_rows])

    def excesses(self, readings: Array, goal: Goal) -> Array:
        """Return the excesses plus the margin, shaped (..., counted points, constraints, nodes)."""
        return self.parts.excesses(readings[..., : goal.counted_points, :]) + self.settings.margin

    def charges(self, readings: Array, goal: Goal) -> Array | float:
        """Return the constraints' part of J, for each prediction."""
        if not self.is_charged:
            return 0.0
        largest = np.maximum(self.excesses(readings, goal).max(axis=-1), 0.0)
        return (largest * self.excess_prices[: goal.counted_points]).sum(axis=(-2, -1))


def _steady_inputs_function(problem: Problem) -> Callable[[Array], Array]:
    """Return the function from rows of setpoints to rows of u_steady."""
    if problem.is_economic and not batch_scenario(problem):
        return economic_targets(problem, 0.0).inputs
    return Targets(problem).inputs_along


def _move_gaps(horizon: Horizon, step_samples: float) -> Array:
    """Return the samples that each move has to reach its inputs. The first has one sample."""
    lengths = np.array(horizon.lengths)
    if horizon.ramps:
        return np.append(1.0, lengths[1:])
    return np.append(1.0, lengths[:-1] * step_samples)


def _previewed_setpoints(reading: Reading, times: Array) -> Array:
    """Return the setpoints at some times in samples from now, with the shape (times, outputs).

    Each known setpoint stands for the middle of its sample, and the last one is held.
    """
    known = np.concatenate([reading.setpoints[None], reading.preview])
    middles = np.arange(0.5, len(known))
    return np.array([np.interp(times, middles, column) for column in known.T]).T
