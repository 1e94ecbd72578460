"""What an MPC minimises: Σ w (y - r)² + λ Σ Δu² + β Σ (u - u_steady)², within the bounds."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dpsgym.arrays import Array
from dpsgym.scenarios.problem import Problem, Reading
from dpsgym_baselines.estimators.estimate import Estimate
from dpsgym_baselines.mpc.prediction import PredictionModel
from dpsgym_baselines.shared.nominal import Targets, unit_weight
from dpsgym_baselines.shared.settings import Settings, setting


@dataclass(frozen=True, kw_only=True)
class ObjectiveSettings(Settings):
    """
    Attributes:
        move_weight: λ, on squared changes of the inputs. By default a small one, from the ranges.
        input_weight: β, on the inputs' squared distance from the setpoint's nominal steady inputs.
            Both weights are for an input of the inputs' mean range.
        setpoint_filter: the fraction of the present error that the reference asks to be removed.
        terminal_constraint: whether the horizon's last error must be its smallest (4.55).
    """

    move_weight: float | None = setting(None, 0.0)
    input_weight: float | None = setting(0.0, 0.0)
    setpoint_filter: float = setting(1.0, 0.0, 1.0)
    terminal_constraint: bool = setting(False, [False, True])


class Goal(NamedTuple):
    """What changes in the objective from one sample to the next."""

    setpoints: Array
    references: Array  # for the outputs: one row, or one for each point of the horizon
    last_inputs: Array
    steady_inputs: Array | None = None
    points: int | None = None  # how many of the horizon's points count, if not all


class Objective:
    """The cost is the sum of the squares of `errors` and of `penalties`."""

    def __init__(
        self, problem: Problem, settings: ObjectiveSettings, model: PredictionModel
    ) -> None:
        self.settings, self.horizon, self._parts = settings, model.horizon, model.parts
        self.targets, self.bounds = Targets(problem), problem.plant.bounds
        self.sees_outputs = len(problem.sensors.measured_outputs) == len(problem.plant.outputs)
        self.roots = np.sqrt(self.horizon.point_weights)[:, None]
        lengths, ranges = self.horizon.lengths, np.ptp(self.bounds, axis=0)
        moves, count, scale = len(lengths), len(ranges), np.diag(ranges.mean() / ranges)
        weight = (
            0.01 * unit_weight(problem) if settings.move_weight is None else settings.move_weight
        )
        changes = np.kron(np.eye(moves) - np.eye(moves, k=-1), scale) * weight**0.5
        levels = np.kron(np.diag(np.sqrt(lengths)), scale) * (settings.input_weight or 0.0) ** 0.5
        # The penalties are rows @ plan - offsets @ (last inputs, steady inputs).
        self.rows = np.vstack([changes, levels])
        self._offsets = np.zeros((len(self.rows), 2 * count))
        self._offsets[:count, :count] = changes[:count, :count]
        self._offsets[len(changes) :, count:] = levels @ np.tile(np.eye(count), (moves, 1))

    def goal(self, reading: Reading, estimate: Estimate, offsets: Array | None = None) -> Goal:
        """`offsets` are what the predictions are expected to miss, at each point."""
        settings, horizon, references = self.settings, self.horizon, reading.setpoints
        if self.sees_outputs and settings.setpoint_filter < 1:
            errors = reading.setpoints - estimate.outputs
            references = references - (1 - settings.setpoint_filter) * errors
        if offsets is not None:
            references = references - offsets
        if estimate.output_offsets is not None:
            in_a_step = estimate.output_offsets[-horizon.points_per_step :]
            references = references - np.tile(in_a_step, (horizon.steps, 1))
        steady = self.targets.at(reading.setpoints).inputs if settings.input_weight else None
        points = estimate.steps_left and horizon.points_per_step * estimate.steps_left
        last = estimate.values[: len(reading.inputs)]
        return Goal(reading.setpoints, references, last, steady, points)

    def errors(self, readings: Array, references: Array, points: int | None = None) -> Array:
        """A flat row for each prediction."""
        errors = self._parts.errors(readings, references)
        if points is not None:
            errors[:, points:] = 0.0
        return (errors * self.roots).reshape(len(readings), -1)

    def penalties(self, plans: Array, goal: Goal) -> Array:
        """For flat plans."""
        steady = goal.last_inputs if goal.steady_inputs is None else goal.steady_inputs
        return plans.dot(self.rows.T) - self._offsets.dot(
            np.concatenate([goal.last_inputs, steady])
        )
