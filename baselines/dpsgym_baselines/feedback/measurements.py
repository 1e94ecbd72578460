"""What the loops of `pi` and `pid` measure, and the targets of those measurements.

A loop that watches an output has the setpoint as its target. A loop that watches a point takes its
target from the setpoints' nominal steady state. If outputs are measured too, their errors slowly
shift that target, which makes a cascade.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from dpsgym._support.arrays import Array, Integers
from dpsgym.agents.protocol import SettingValues
from dpsgym.analysis.collocation import jacobian
from dpsgym.analysis.steady import SteadyState
from dpsgym.discretise.grids import reading_matrix
from dpsgym.nominal.scales import output_spreads, settling_samples
from dpsgym.nominal.targets import Targets
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.feedback.loops import can_decouple, loops_of, point_weights, watchable
from dpsgym_baselines.settings import Settings, setting

SteadyAt: TypeAlias = Callable[[Array], SteadyState]  # from setpoints to their nominal steady state
MAX_SHIFT = 0.2  # of a sensor's half-range, by which a cascade may move its target


def is_cascade(problem: Problem) -> bool:
    """Return whether the loops watch points, although outputs are measured."""
    return bool(watchable(problem).points and problem.sensors.measured_outputs)


@dataclass(frozen=True, kw_only=True)
class LoopSettings(Settings):
    """How the loops of `pi` and `pid` are wired.

    Attributes:
        decoupling: whether each loop moves all the inputs, so that at rest it moves only what it
            watches. With more inputs than loops it always does.
        cascade_rate: where the loops watch other sensors than the outputs', how fast the outputs'
            errors shift their targets, per settling time. By default it is 2, or 0.5 for `pi`.
    """

    decoupling: bool = setting(False, [False, True])
    cascade_rate: float = setting(2.0, 0.0)

    def ignored(self, problem: Problem) -> dict[str, str]:
        """Report the choices that this problem's loops do not have."""
        reasons = {}
        if not can_decouple(problem):
            reasons["decoupling"] = "its loops have no other way to be wired"
        if not is_cascade(problem):
            reasons["cascade_rate"] = "it has no cascade"
        return reasons


def wirings(problem: Problem) -> list[SettingValues]:
    """Return the values of `LoopSettings` that the automatic tuning tries, with the usual first."""
    choices: list[SettingValues] = [{}]
    if can_decouple(problem):
        choices.append({"decoupling": True})
    if is_cascade(problem):
        choices += [{"cascade_rate": 1.0}, {"cascade_rate": 0.25}]
    return choices


@dataclass(frozen=True, eq=False)
class LoopMeasurements:
    """The maps from a reading to each loop's target and error.

    Attributes:
        entries: the entry of `Reading.errors` that each loop watches. It is empty if the loops
            watch points.
        outputs: the indices of those entries' outputs.
        sensor_weights: the weights that read each watched point off the point sensors, with the
            shape (points, sensors).
        profile_weights: the weights that read the same points off a steady state, with the shape
            (points, fields × nodes).
        cascade_gains: the gains from the outputs' errors to one sample's shift of the targets,
            with the shape (loops, measured outputs). They are 0 if there is no cascade.
        most_shift: the largest shift of each loop's target.
    """

    entries: Integers
    outputs: Integers
    sensor_weights: Array
    profile_weights: Array
    cascade_gains: Array
    most_shift: Array

    @classmethod
    def of(cls, problem: Problem, targets: Targets, cascade_rate: float) -> "LoopMeasurements":
        """Build the maps for a problem's loops, with `targets` as its nominal steady states."""
        loops = loops_of(problem)
        fields = len(problem.plant.fields)
        nodes = targets.grid.intervals + 1
        entries = np.array(loops.outputs, int)
        measured = np.array(problem.sensors.measured_outputs, int)
        to_points = reading_matrix(loops.points, fields, targets.grid)
        plain = cls(
            entries=entries,
            outputs=measured[entries],
            sensor_weights=np.array([point_weights(problem, point) for point in loops.points]),
            profile_weights=to_points.reshape(-1, fields * nodes),
            cascade_gains=np.zeros((len(loops.scales), len(measured))),
            most_shift=MAX_SHIFT * loops.scales,
        )
        if not is_cascade(problem):
            return plain

        # An output's error shifts the targets as a change of its setpoint would, if that can vary.
        low, high = np.transpose(problem.setpoint_ranges)
        sensitivities = jacobian(
            lambda setpoints: plain.targets(setpoints, targets.at),
            (low + high) / 2,
            output_spreads(problem),
        )
        sensitivities = np.where(low < high, sensitivities, 0.0)
        rate = cascade_rate / settling_samples(problem)
        return replace(plain, cascade_gains=rate * sensitivities[:, measured])

    def shifted(self, shift: Array, reading: Reading) -> Array:
        """Advance by one sample the shift that a cascade adds to the targets."""
        moved = shift + self.cascade_gains @ reading.errors
        return np.minimum(np.maximum(moved, -self.most_shift), self.most_shift)

    def targets(self, setpoints: Array, steady_at: SteadyAt) -> Array:
        """Return each loop's target at these setpoints, without the cascade's shift."""
        if len(self.entries):
            return setpoints[self.outputs]
        return self.profile_weights @ steady_at(setpoints).profiles.ravel()

    def errors(self, reading: Reading, steady_at: SteadyAt) -> Array:
        """Return each loop's target less its measurement, without the cascade's shift."""
        if len(self.entries):
            return reading.errors[self.entries]
        return self.targets(reading.setpoints, steady_at) - self.sensor_weights @ reading.points
