"""The economic targets: the best steady states of a problem with prices or zones."""

import functools
import itertools
from dataclasses import replace

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.analysis.optimum import Optimum
from dpsgym.model import norm
from dpsgym.nominal.scales import output_spreads
from dpsgym.nominal.targets import interpolate
from dpsgym.tasks.problem import Problem, Reading

TABLE_SIZE = 25  # about how many steady states are solved for
# In the tracking problem, an output with no weight of its own gets this share of the unit of loss.
SLIGHT_WEIGHT = 0.01


class EconomicTargets:
    """A table of the best steady state, over the setpoints of the outputs that have a weight.

    Args:
        back_off: how far inside each constraint the targets lie, as a fraction of its scale.

    Attributes:
        problem: the problem of following the targets as setpoints, with no price and no zone.
    """

    def __init__(self, problem: Problem, back_off: float) -> None:
        is_norm = np.array([isinstance(output, norm) for output in problem.plant.outputs])
        self._ranges = np.array(problem.setpoint_ranges)
        self._follows_setpoint = (np.array(problem.weights) > 0) | is_norm
        self._measured = list(problem.sensors.measured_outputs)

        axes = self._axes()
        self._shape = np.array([len(axis) for axis in axes])
        setpoints = np.array(list(itertools.product(*axes)))
        optimum = Optimum(problem.objective, back_off)
        states = [optimum.at(row).state for row in setpoints]
        outputs = np.where(is_norm, setpoints, [state.outputs for state in states])
        inputs = np.array([state.inputs for state in states])
        # An output that follows its setpoint is stored as its distance from that setpoint, so that
        # it goes on following past the table's edge.
        self._table = np.hstack([outputs - setpoints * self._follows_setpoint, inputs])
        self.problem = _tracking_problem(problem, outputs, inputs[len(inputs) // 2])

    def outputs(self, setpoints: Array) -> Array:
        """Return the best outputs for rows of setpoints. Both have the shape (rows, outputs)."""
        stored = self._looked_up(setpoints)[:, : len(self._shape)]
        return stored + setpoints * self._follows_setpoint

    def inputs(self, setpoints: Array) -> Array:
        """Return the best inputs for rows of setpoints, with the shape (rows, inputs)."""
        return self._looked_up(setpoints)[:, len(self._shape) :]

    def as_setpoints(self, reading: Reading) -> Reading:
        """Return the reading as it would be if the targets were the setpoints."""
        targets = self.outputs(np.vstack([reading.setpoints, reading.preview]))
        errors = reading.errors + (targets[0] - reading.setpoints)[self._measured]
        return reading._replace(setpoints=targets[0], preview=targets[1:], errors=errors)

    def _axes(self) -> list[Array]:
        """Return the table's setpoints for each output. One that does not matter has only one."""
        varies = self._follows_setpoint & (np.ptp(self._ranges, axis=1) > 0)
        points = max(2, round(TABLE_SIZE ** (1 / max(varies.sum(), 1))))
        return [
            np.linspace(low, high, points) if is_varied else np.array([(low + high) / 2])
            for (low, high), is_varied in zip(self._ranges, varies, strict=True)
        ]

    def _looked_up(self, setpoints: Array) -> Array:
        rows = np.zeros((len(setpoints), self._table.shape[1]))
        interpolate(self._table, self._shape, self._ranges, np.ascontiguousarray(setpoints), rows)
        return rows


def _tracking_problem(problem: Problem, targets: Array, middle_inputs: Array) -> Problem:
    """Return the problem of following `targets`, which have the shape (rows, outputs)."""
    spreads = output_spreads(problem)
    # Spare inputs are the best ones only near the targets, so the ranges then cover no more.
    has_spare_inputs = len(middle_inputs) > len(spreads)
    covered = targets
    if not has_spare_inputs:
        covered = np.vstack([targets, np.transpose(problem.setpoint_ranges)])
    low, high = covered.min(axis=0), covered.max(axis=0)
    high = np.where(high - low > 1e-4 * spreads, high, low)
    share = SLIGHT_WEIGHT if any(problem.weights) else 1 / len(spreads)
    default_weights = share * problem.unit_loss / spreads**2
    tracking = replace(
        problem,
        plant=problem.plant.with_only_costs(()),
        setpoint_ranges=tuple(zip(low.tolist(), high.tolist(), strict=True)),
        weights=tuple(np.where(problem.weights, problem.weights, default_weights).tolist()),
        zones=(),
        prices=(),
        constraint_penalty=0.0,
        usual_inputs=tuple(middle_inputs.tolist()) if has_spare_inputs else (),
    )
    reward_scale = problem.reward_scale * tracking.unit_loss / problem.unit_loss
    return replace(tracking, reward_scale=reward_scale)


@functools.lru_cache(maxsize=64)
def economic_targets(problem: Problem, back_off: float) -> EconomicTargets:
    """Return a problem's economic targets, which are worked out only once."""
    return EconomicTargets(problem, back_off)
