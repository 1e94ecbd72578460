"""What an MPC minimises: Σ w (y - r)² + λ Σ Δu² + β Σ (u - u_steady)² + μ Σ w excess."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.agents.protocol import SearchSpace
from dpsgym.tasks.equipment import Actuator
from dpsgym.tasks.operation import CONSTRAINT_PENALTY
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.estimators.estimate import Estimate
from dpsgym_baselines.mpc.limits import ActuatorLimits
from dpsgym_baselines.mpc.prediction import PredictionModel
from dpsgym_baselines.shared.nominal import Targets, unit_weight
from dpsgym_baselines.shared.settings import Settings, setting


@dataclass(frozen=True, kw_only=True)
class ObjectiveSettings(Settings):
    """
    Attributes:
        move_weight: λ, on squared changes of the inputs. By default a small one, from the ranges.
            The weight that matches the problem's move penalty is added to it.
        input_weight: β, on the inputs' squared distance from the setpoint's nominal steady inputs.
            Both weights are for an input of the inputs' mean range.
        setpoint_filter: the fraction of the present error that the reference asks to be removed.
        terminal_constraint: whether the horizon's last error must be its smallest (4.55).
        constraint_penalty: as the keyword of that name. By default the problem's, or 10 if that
            is 0. With 0 the constraints are ignored.
        margin: how far inside its constraints it aims, as a fraction of each one's scale.
    """

    move_weight: float | None = setting(None, 0.0)
    input_weight: float | None = setting(0.0, 0.0)
    setpoint_filter: float = setting(1.0, 0.0, 1.0)
    terminal_constraint: bool = setting(False, [False, True])
    constraint_penalty: float | None = setting(None, 0.0)
    margin: float = setting(0.01, -1.0, 1.0)

    def resolved(self, problem: Problem) -> Self:
        return (
            super()
            .resolved(problem)
            .or_else(
                move_weight=0.01 * unit_weight(problem),
                constraint_penalty=problem.constraint_penalty or CONSTRAINT_PENALTY,
            )
        )


def margin_search_space(problem: Problem) -> SearchSpace:
    return {"margin": (1e-3, 0.1, "log")} if problem.plant.constraints else {}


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


class Objective:
    """The cost is the squares of `errors` and of `penalties`, plus the `charges`."""

    def __init__(
        self,
        problem: Problem,
        settings: ObjectiveSettings,
        model: PredictionModel,
        actuators: Sequence[Actuator],
    ) -> None:
        self.settings, self.horizon, self.parts = settings, model.horizon, model.parts
        plant, horizon = problem.plant, model.horizon
        self.targets, self.bounds = Targets(problem), plant.bounds
        self.sees_outputs = len(problem.sensors.measured_outputs) == len(plant.outputs)
        self.roots = np.sqrt(horizon.point_weights)[:, None]
        lengths, ranges = np.array(horizon.lengths), np.ptp(self.bounds, axis=0)
        gaps = np.append(1.0, lengths[1:] if horizon.ramps else lengths[:-1] * model.usual_step)
        self.limits = ActuatorLimits(problem, actuators, np.maximum(gaps, 1.0))
        # The problem's penalties are in units of `reward_scale`; the errors here are per step.
        unit = problem.reward_scale / problem.sample_time
        matching = problem.move_penalty * unit / model.usual_step / plant.input_spreads.mean() ** 2
        is_charged = plant.constraints and settings.constraint_penalty
        self.charge = (
            (settings.constraint_penalty or 0.0) * unit * horizon.point_weights
            if is_charged
            else None
        )
        moves, scale = len(lengths), np.diag(ranges.mean() / ranges)
        differences = np.eye(moves) - np.eye(moves, k=-1)
        if horizon.ramps:  # a change is spread over the move's steps
            differences /= np.sqrt(gaps)[:, None]
        changes = np.kron(differences, scale) * ((settings.move_weight or 0.0) + matching) ** 0.5
        levels = np.kron(np.diag(np.sqrt(lengths)), scale) * (settings.input_weight or 0.0) ** 0.5
        self.rows = np.vstack([changes, levels]) if settings.input_weight else changes
        self._changes, self._levels = changes.T.copy(), levels.T.copy()

    def goal(
        self, reading: Reading, estimate: Estimate, offsets: Array | None, step: float
    ) -> Goal:
        """`offsets` are what the predictions are expected to miss, and `step` is in samples."""
        settings, horizon = self.settings, self.horizon
        references, setpoints = reading.setpoints, reading.setpoints[None]
        if len(reading.preview):
            references = _previewed(reading, step * horizon.point_times)
            setpoints = _previewed(reading, step * horizon.move_times)
        if self.sees_outputs and settings.setpoint_filter < 1:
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

    def steady_plan(self, setpoints: Array) -> Array:
        if len(setpoints) == 1:
            return self.horizon.held(self.targets.at(setpoints[0]).inputs)
        return self.targets.inputs_along(setpoints)

    def errors(self, readings: Array, references: Array, points: int | None = None) -> Array:
        """A flat row for each prediction."""
        errors = self.parts.errors(readings, references)
        if points is not None:
            errors[:, points:] = 0.0
        return (errors * self.roots).reshape(len(readings), -1)

    def penalties(self, plans: Array, goal: Goal) -> Array:
        """For flat plans. Their slopes are `rows`."""
        changes = (plans - goal.held.reshape(-1)).dot(self._changes)
        if not self.settings.input_weight or goal.steady_inputs is None:
            return changes
        levels = (plans - goal.steady_inputs.reshape(-1)).dot(self._levels)
        return np.concatenate([changes, levels], axis=-1)

    def excesses(self, readings: Array, goal: Goal) -> Array:
        """Past the margin: by point that counts, constraint and node."""
        return self.parts.excesses(readings[..., : goal.points, :]) + self.settings.margin

    def charges(self, readings: Array, goal: Goal) -> Array | float:
        """For each prediction."""
        if self.charge is None:
            return 0.0
        largest = np.maximum(self.excesses(readings, goal).max(axis=-1), 0.0)
        return largest.sum(axis=-1) @ self.charge[: goal.points]
