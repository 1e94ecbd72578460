"""Noticing a loop whose error keeps swinging from side to side.

It counts large half-swings, much as in Hägglund, "A control-loop performance monitor".
`c/guards.c.jinja` applies the same rules, so a change here needs the same change there.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.nominal.scales import output_spreads
from dpsgym.tasks import Problem

HALF_SWINGS = 8  # so many in a row are an oscillation
LONGEST_HALF_SWING = 2.0  # settling times
LASTING = 0.8  # A swing that keeps this fraction of its peak over a period is not dying down.
LEAST_SWING = 0.05  # half-ranges of the setpoint
USUAL_ERRORS = 4.0  # A swing counts if it is so many times the median error,
SURE_SWING = 0.15  # or so many half-ranges, since ramps of the setpoint add to the median.
NOISE_DEVIATIONS = 4.0  # But it must be so many times the sensor's noise.


def swing_sizes(problem: Problem, episodes_by_agent: Sequence[Sequence[Array]]) -> Array:
    """Return the least error that counts as a swing, for each measured output.

    The usual error is that of the calmest agent, since another may oscillate even on the model.
    """
    sensors = problem.sensors
    measured = list(sensors.measured_outputs)
    if problem.is_economic:  # The errors are not meant to be 0.
        return np.full(len(measured), np.inf)
    by_agent = [
        sensors.physical(np.vstack(episodes))[:, sensors.parts.errors]
        for episodes in episodes_by_agent
    ]
    usual_errors = np.min([np.median(np.abs(errors), axis=0) for errors in by_agent], axis=0)
    spreads = output_spreads(problem)[measured]
    sizes = np.clip(USUAL_ERRORS * usual_errors, LEAST_SWING * spreads, SURE_SWING * spreads)
    first_output = sensors.parts.parameters.stop
    noises = [instrument.noise for instrument in problem.instruments] * sensors.ranges
    return np.maximum(sizes, NOISE_DEVIATIONS * noises[first_output:])


@dataclass
class SwingCounter:
    """What is remembered of each measured output. The fields' names are keys of the saved state.

    Attributes:
        sides: the sign of the present half-swing, or 0 before the first.
        peaks: the largest error of this half-swing and of the two before, in three rows.
        lengths: the samples since it began.
        setpoints: the setpoint when it began.
        counts: the half-swings in a row.
    """

    sides: Array
    peaks: Array
    lengths: Array
    setpoints: Array
    counts: Array

    @classmethod
    def first(cls, outputs: int) -> "SwingCounter":
        """Return the counter before any swing."""
        zeros = np.zeros(outputs)  # shared, since no field is changed in place
        return cls(zeros, np.zeros((3, outputs)), zeros, zeros, zeros)

    def take(self, errors: Array, setpoints: Array, sizes: Array, longest: int) -> bool:
        """Take one sample's errors, and return whether any of them oscillates."""
        peak, last_peak, peak_before = self.peaks
        peak = np.maximum(peak, self.sides * errors)
        has_turned = (np.abs(errors) > sizes) & (np.sign(errors) != self.sides)
        goes_on = (peak >= LASTING * peak_before) & (np.abs(setpoints - self.setpoints) <= sizes)
        counts = np.where(self.lengths < longest, self.counts, 0.0)
        self.counts = np.where(has_turned, goes_on * counts + 1, counts)
        self.peaks = np.where(
            has_turned, [np.abs(errors), peak, last_peak], [peak, last_peak, peak_before]
        )
        self.sides = np.where(has_turned, np.sign(errors), self.sides)
        self.lengths = np.where(has_turned, 0.0, self.lengths + 1)
        self.setpoints = np.where(has_turned, setpoints, self.setpoints)
        return bool((self.counts >= HALF_SWINGS).any())
