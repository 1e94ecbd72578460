"""What an MPC minimises: the objective over a horizon + λ Σ Δu² + β Σ (u - u_steady)².

A plant's limit counts as a constraint at a hundred times the usual price, 1 % of a half-range plus
the `margin` inside it. On an unstable plant, a limit that lies over a whole range outside the usual
one only marks a runaway, and is left out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.agents.protocol import SearchSpace, SettingValues
from dpsgym.discretise.readings import Readings
from dpsgym.model import norm
from dpsgym.tasks.equipment import Actuator
from dpsgym.tasks.operation import CONSTRAINT_PENALTY
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.estimators.compensation import Compensation
from dpsgym_baselines.estimators.estimate import Estimate
from dpsgym_baselines.mpc.horizon import Horizon
from dpsgym_baselines.mpc.limits import ActuatorLimits
from dpsgym_baselines.nominal.economic_targets import economic_targets
from dpsgym_baselines.nominal.scales import unit_weight
from dpsgym_baselines.nominal.targets import Targets
from dpsgym_baselines.settings import Settings, because, derived, setting

LIMIT_PENALTY = 100 * CONSTRAINT_PENALTY
COST_OFFSET = 0.05  # of a running cost's half-range, which keeps its root smooth at 0


@dataclass(frozen=True, kw_only=True)
class CostSettings(Settings):
    """What every MPC has.

    Attributes:
        move_weight: λ, on squared changes of the inputs. By default a small one, from the ranges.
            The weight that matches the problem's move penalty is added to it.
        input_weight: β, on the inputs' squared distance from the setpoint's nominal steady inputs.
            Both weights are for an input of the inputs' mean range.
        setpoint_filter: the fraction of the present error that the reference asks to be removed.
        terminal_constraint: whether the horizon's last error must be its smallest (4.55).
        constraint_penalty: as the keyword of that name. By default the problem's, or 10 if that
            is 0. With 0 the constraints are ignored.
        margin: how far inside its constraints it aims, as a fraction of each one's scale. Under
            prices or zones, the automatic tuning chooses it then.
        compensation: L of 6.10, which removes the offset that a wrong model leaves.
    """

    move_weight: float = derived(0.0)
    input_weight: float = setting(0.0, 0.0)
    setpoint_filter: float = setting(1.0, 0.0, 1.0)
    terminal_constraint: bool = setting(False, [False, True])
    constraint_penalty: float = derived(0.0)
    margin: float = setting(0.01, -1.0, 2.0)
    compensation: float = setting(0.0, 0.0, 2.0)

    @classmethod
    def rule(cls, problem: Problem, stated: SettingValues) -> SettingValues:
        penalty = problem.constraint_penalty or CONSTRAINT_PENALTY
        return {"move_weight": 0.01 * unit_weight(problem), "constraint_penalty": penalty}

    def ignored(self, problem: Problem) -> dict[str, str]:
        plant = problem.plant
        is_blind = len(problem.sensors.measured_outputs) < len(plant.outputs)
        has_norm = any(isinstance(output, norm) for output in plant.outputs)
        return (
            because("constraints are not charged for", "margin", when=not self.constraint_penalty)
            | because(
                "there is no constraint", "constraint_penalty", "margin", when=not plant.constraints
            )
            | because("an output is a norm", "compensation", when=has_norm)
            | because("it does more than track", "compensation", when=problem.is_economic)
            | because("an output is not measured", "setpoint_filter", "compensation", when=is_blind)
        )


def margin_search_space(problem: Problem) -> SearchSpace:
    most = 1.0 if problem.is_economic else 0.1
    return {"margin": (1e-3, most, "log")} if problem.plant.constraints else {}


class Goal(NamedTuple):
    """What changes in the objective from one sample to the next."""

    setpoints: Array  # for each move if there is a preview, and else one row
    references: Array  # for the outputs: one row, or one for each point of the horizon
    last_inputs: Array
    held: Array  # the plan that keeps them
    steady_inputs: Array | None = None  # a plan
    points: int | None = None  # how many of the horizon's points count, if not all


def _previewed(reading: Reading, times: Array) -> Array:
    """The setpoints at times in samples. Each stands for the middle of its sample."""
    known = np.concatenate([reading.setpoints[None], reading.preview])
    middles = np.arange(0.5, len(known))
    return np.array([np.interp(times, middles, column) for column in known.T]).T


class Cost:
    """The squares of `errors` beyond their zones and of `penalties`, plus the `charges`.

    A running cost is among the errors as its root. So Gauss-Newton has its exact slope, and a
    curvature that is never negative.
    """

    def __init__(
        self,
        problem: Problem,
        settings: CostSettings,
        horizon: Horizon,
        parts: Readings,
        actuators: Sequence[Actuator],
        step: float = 1.0,
    ) -> None:
        """It sums over the model's steps, whose usual length is `step` samples."""
        self.settings = settings
        self.horizon = horizon
        self.parts = parts
        objective = replace(problem, constraint_penalty=settings.constraint_penalty).objective
        self.bounds = problem.plant.bounds
        spreads = problem.plant.input_spreads
        self._steady_inputs = (
            economic_targets(problem, 0.0).inputs
            if problem.is_economic
            else Targets(problem).inputs_along
        )
        ignored = settings.ignored(problem)
        self.compensation = 0.0 if "compensation" in ignored else settings.compensation
        self._filters = settings.setpoint_filter < 1 and "setpoint_filter" not in ignored
        weights = np.append(parts.by_error(objective.error_weights), objective.prices)
        self.roots = np.sqrt(np.outer(horizon.point_weights, weights))
        self._offsets = COST_OFFSET * np.array([cost.spread for cost in problem.plant.costs])
        # A norm's errors are a whole profile, so its zone moves its reference instead.
        is_norm = np.isin(range(parts.output_count), parts.norms)
        self._norm_zones = objective.zones * is_norm if objective.zones[is_norm].any() else None
        zones = np.pad(parts.by_error(objective.zones * ~is_norm), (0, parts.cost_count))
        self.zones = (self.roots * zones).ravel() if zones.any() else None
        is_limit = [constraint.is_limit for constraint in problem.plant.constraints]
        prices = np.where(is_limit, LIMIT_PENALTY * problem.unit_loss, objective.excess_prices)
        self.prices = np.outer(horizon.point_weights, prices)
        self.is_charged = bool(self.prices.any())

        lengths = np.array(horizon.lengths)
        gaps = np.append(1.0, lengths[1:] if horizon.ramps else lengths[:-1] * step)
        self.limits = ActuatorLimits(problem, actuators, np.maximum(gaps, 1.0))
        differences = np.eye(len(lengths)) - np.eye(len(lengths), k=-1)
        if horizon.ramps:  # a change is spread over the move's steps
            differences /= np.sqrt(gaps)[:, None]
        move_weights = settings.move_weight * spreads.mean() ** 2 + objective.move_weights / step
        changes = np.kron(differences, np.diag(np.sqrt(move_weights) / spreads))
        levels = np.diag(
            np.outer(np.sqrt(lengths * settings.input_weight), spreads.mean() / spreads).ravel()
        )
        self.rows = np.vstack([changes, levels]) if settings.input_weight else changes
        self._changes = changes.T.copy()
        self._levels = levels

    def goal(
        self, reading: Reading, estimate: Estimate, offsets: Array | None, step: float
    ) -> Goal:
        """`offsets` are what the predictions are expected to miss, and `step` is in samples."""
        settings = self.settings
        horizon = self.horizon
        references = reading.setpoints
        setpoints = reading.setpoints[None]
        if len(reading.preview):
            references = _previewed(reading, step * horizon.point_times)
            setpoints = _previewed(reading, step * horizon.move_times)
        if self._filters:
            errors = reading.setpoints - estimate.outputs
            references = references - (1 - settings.setpoint_filter) * errors
        if offsets is not None:
            references = references - offsets
        if estimate.output_offsets is not None:
            in_a_step = estimate.output_offsets[-horizon.points_per_step :]
            references = references - np.tile(in_a_step, (horizon.steps, 1))
        steady = self.steady_plan(setpoints) if settings.input_weight else None
        points = estimate.steps_left and horizon.points_per_step * estimate.steps_left
        last = estimate.values[: len(reading.inputs)]
        return Goal(setpoints, references, last, horizon.held(last), steady, points)

    def compensator(self, longest_gap: float) -> Compensation | None:
        """A new one, if it compensates. The gap between the horizon's points is in samples."""
        sizes = len(self.horizon.point_weights), self.parts.output_count, longest_gap
        return Compensation(self.compensation, *sizes) if self.compensation else None

    def steady_plan(self, setpoints: Array) -> Array:
        inputs = self._steady_inputs(setpoints)
        return self.horizon.held(inputs[0]) if len(setpoints) == 1 else inputs

    def errors(self, readings: Array, references: Array, points: int | None = None) -> Array:
        """A flat row for each prediction."""
        if self._norm_zones is not None:
            errors = self.parts.outputs(readings) - references
            references = references + np.clip(errors, -self._norm_zones, self._norm_zones)
        errors = self.parts.errors(readings, references)
        if self.parts.cost_count:
            roots = np.sqrt(np.maximum(self.parts.costs(readings), 0.0) + self._offsets)
            errors = np.concatenate([errors, roots], axis=-1)
        if points is not None:
            errors[:, points:] = 0.0
        return (errors * self.roots).reshape(len(readings), -1)

    def beyond_zones(self, errors: Array) -> Array:
        return errors if self.zones is None else errors - np.clip(errors, -self.zones, self.zones)

    def total(self, goal: Goal, plans: Array, readings: Array, errors: Array) -> Array:
        """For each flat plan. The `readings` matter only where constraints are charged for."""
        errors = self.beyond_zones(errors)
        penalties = self.penalties(plans, goal)
        return (errors**2).sum(axis=1) + (penalties**2).sum(axis=1) + self.charges(readings, goal)

    def penalties(self, plans: Array, goal: Goal) -> Array:
        """For flat plans. Their slopes are `rows`."""
        changes = (plans - goal.held.reshape(-1)).dot(self._changes)
        if goal.steady_inputs is None:
            return changes
        levels = (plans - goal.steady_inputs.reshape(-1)).dot(self._levels)
        return np.concatenate([changes, levels], axis=-1)

    def excesses(self, readings: Array, goal: Goal) -> Array:
        """Past the margin: by point that counts, constraint and node."""
        return self.parts.excesses(readings[..., : goal.points, :]) + self.settings.margin

    def charges(self, readings: Array, goal: Goal) -> Array | float:
        """For each prediction."""
        if not self.is_charged:
            return 0.0
        largest = np.maximum(self.excesses(readings, goal).max(axis=-1), 0.0)
        return (largest * self.prices[: goal.points]).sum(axis=(-2, -1))
