"""What the loops of `pi` and `pid` measure, and what they aim at."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from dpsgym._support.arrays import Array, Integers
from dpsgym.agents.protocol import SettingValues
from dpsgym.analysis.collocation import jacobian
from dpsgym.analysis.steady import SteadyState
from dpsgym.discretise.grids import reading_matrix
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.feedback.loops import can_decouple, candidates, loops_of, point_weights
from dpsgym_baselines.nominal.scales import output_spreads, settling_samples
from dpsgym_baselines.nominal.targets import Targets
from dpsgym_baselines.settings import Settings, because, setting

SteadyAt: TypeAlias = Callable[[Array], SteadyState]  # the nominal one of some setpoints
MOST_SHIFT = 0.2  # of a sensor's half-range, by which a cascade may move its target


def is_cascade(problem: Problem) -> bool:
    return bool(candidates(problem)[1] and problem.sensors.measured_outputs)


@dataclass(frozen=True, kw_only=True)
class LoopSettings(Settings):
    """How the loops of `pi` and `pid` are wired.

    Attributes:
        decoupling: whether each loop moves all the inputs, so that at rest it moves only what it
            watches. With more inputs than loops it always does.
        cascade_rate: where the loops watch other sensors than the outputs', how fast the outputs'
            errors shift their targets, per settling time. By default 2, or 0.5 for `pi`.
    """

    decoupling: bool = setting(False, [False, True])
    cascade_rate: float = setting(2.0, 0.0)

    def ignored(self, problem: Problem) -> dict[str, str]:
        return because(
            "its loops have no other way to be wired", "decoupling", when=not can_decouple(problem)
        ) | because("it has no cascade", "cascade_rate", when=not is_cascade(problem))


def wirings(problem: Problem) -> list[SettingValues]:
    """The usual one, and then others to try."""
    found: list[SettingValues] = [{}]
    if can_decouple(problem):
        found.append({"decoupling": True})
    if is_cascade(problem):
        found += [{"cascade_rate": 1.0}, {"cascade_rate": 0.25}]
    return found


@dataclass(frozen=True, eq=False)
class LoopMeasurements:
    """The loops watch either measured outputs, or weighted point sensors."""

    entries: Integers  # of `Reading.errors`
    outputs: Integers  # and which outputs those are
    sensor_weights: Array
    profile_weights: Array  # which read the same places off a steady state
    cascade_gains: Array  # from the measured outputs' errors to a sample's shift of the aims
    most_shift: Array

    @classmethod
    def of(cls, problem: Problem, targets: Targets, cascade_rate: float) -> "LoopMeasurements":
        loops = loops_of(problem)
        fields = len(problem.plant.fields)
        grid = targets.grid
        entries = np.array(loops.outputs, int)
        measured = np.array(problem.sensors.measured_outputs, int)
        watched = cls(
            entries,
            measured[entries],
            np.array([point_weights(problem, place) for place in loops.points]),
            reading_matrix(loops.points, fields, grid).reshape(-1, fields * (grid.intervals + 1)),
            np.zeros((len(loops.scales), len(measured))),
            MOST_SHIFT * loops.scales,
        )
        if not is_cascade(problem):
            return watched
        low, high = np.transpose(problem.setpoint_ranges)
        slopes = jacobian(
            lambda r: watched.aims(r, targets.at), (low + high) / 2, output_spreads(problem)
        )
        rate = cascade_rate / settling_samples(problem)
        return replace(watched, cascade_gains=rate * (slopes * (low < high))[:, measured])

    def shifted(self, shift: Array, reading: Reading) -> Array:
        """What a cascade adds to the aims, a sample on."""
        moved = shift + self.cascade_gains @ reading.errors
        return np.minimum(np.maximum(moved, -self.most_shift), self.most_shift)

    def aims(self, setpoints: Array, steady_at: SteadyAt) -> Array:
        if len(self.entries):
            return setpoints[self.outputs]
        return self.profile_weights @ steady_at(setpoints).profiles.ravel()

    def errors(self, reading: Reading, steady_at: SteadyAt) -> Array:
        if len(self.entries):
            return reading.errors[self.entries]
        return self.aims(reading.setpoints, steady_at) - self.sensor_weights @ reading.points
