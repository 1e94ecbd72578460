"""The best steady states of a problem with prices or zones, for a feedback law to aim at."""

import functools
import itertools
from dataclasses import replace

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.analysis.optimum import Optimum
from dpsgym.model import norm
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.nominal.scales import output_spreads
from dpsgym_baselines.nominal.targets import interpolate

SIZE = 25  # of the table
SLIGHT = 0.01  # of the unit of loss: the weight of an output that has none, beside one that has


class Aims:
    """A table over the setpoints of the outputs that have a weight.

    Attributes:
        problem: that of following the aims as setpoints, with no price and no zone.
    """

    def __init__(self, problem: Problem, back_off: float) -> None:
        plant = problem.plant
        self._ranges = np.array(problem.setpoint_ranges)
        is_norm = np.array([isinstance(output, norm) for output in plant.outputs])
        self._follows = (np.array(problem.weights) > 0) | is_norm
        self._measured = [*problem.sensors.measured_outputs]
        varies = self._follows & (np.ptp(self._ranges, axis=1) > 0)
        points = max(2, round(SIZE ** (1 / max(varies.sum(), 1))))
        axes = [
            np.linspace(low, high, points) if is_free else [(low + high) / 2]
            for (low, high), is_free in zip(self._ranges, varies, strict=True)
        ]
        self._shape = np.array([*map(len, axes)])
        setpoints = np.array([*itertools.product(*axes)])
        optimum = Optimum(problem.objective, back_off)
        states = [optimum.at(row).state for row in setpoints]
        aims = np.where(is_norm, setpoints, [state.outputs for state in states])
        inputs = np.array([state.inputs for state in states])
        self._table = np.hstack([aims - setpoints * self._follows, inputs])
        self.problem = _tracking(problem, aims, inputs[len(inputs) // 2])

    def _looked_up(self, setpoints: Array) -> Array:
        rows = np.zeros((len(setpoints), self._table.shape[1]))
        interpolate(self._table, self._shape, self._ranges, np.ascontiguousarray(setpoints), rows)
        return rows

    def outputs(self, setpoints: Array) -> Array:
        """For each row of setpoints."""
        return self._looked_up(setpoints)[:, : len(self._shape)] + setpoints * self._follows

    def inputs(self, setpoints: Array) -> Array:
        """The same."""
        return self._looked_up(setpoints)[:, len(self._shape) :]

    def aimed(self, reading: Reading) -> Reading:
        """As if the aims were the setpoints."""
        aims = self.outputs(np.vstack([reading.setpoints, reading.preview]))
        errors = reading.errors + (aims[0] - reading.setpoints)[self._measured]
        return reading._replace(setpoints=aims[0], preview=aims[1:], errors=errors)


def _tracking(problem: Problem, aims: Array, inputs: Array) -> Problem:
    spreads = output_spreads(problem)
    reached = aims
    has_choice = len(inputs) > len(spreads)  # and then only near the aims are the inputs the best
    if not has_choice:
        reached = np.vstack([aims, np.transpose(problem.setpoint_ranges)])
    low, high = reached.min(axis=0), reached.max(axis=0)
    high = np.where(high - low > 1e-4 * spreads, high, low)
    share = SLIGHT if any(problem.weights) else 1 / len(spreads)
    usual = share * problem.unit_loss / spreads**2
    tracking = replace(
        problem,
        plant=problem.plant.with_only_costs(()),
        setpoint_ranges=tuple(zip(low.tolist(), high.tolist(), strict=True)),
        weights=tuple(np.where(problem.weights, problem.weights, usual).tolist()),
        zones=(),
        prices=(),
        constraint_penalty=0.0,
        usual_inputs=tuple(inputs.tolist()) if has_choice else (),
    )
    return replace(
        tracking, reward_scale=problem.reward_scale * tracking.unit_loss / problem.unit_loss
    )


@functools.lru_cache(maxsize=64)
def aims_of(problem: Problem, back_off: float) -> Aims:
    return Aims(problem, back_off)
