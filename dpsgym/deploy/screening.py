"""Telling good readings from missing, out-of-range, spiking and frozen ones.

`c/guards.c.jinja` applies the same rules, so a change here needs the same change there.
"""

from dataclasses import dataclass

import numpy as np

from dpsgym._support.arrays import Array, Integers, Mask
from dpsgym.deploy.gauges import Gauges

# The code of a reading's state, and the alarm for each code of a fault.
GOOD, MISSING, OUT_OF_RANGE, FROZEN, SPIKE = range(5)
FAULTS = {MISSING: "missing", OUT_OF_RANGE: "out of range", FROZEN: "frozen", SPIKE: "spike"}

PATIENCE = 3  # so many bad readings in a row are bridged, and after that the gauge is lost
CHANCE = 1e-6  # a noisy gauge is frozen if a working one would repeat so long with less chance
LIVELY = 5  # it takes so many changes to know how often a gauge changes
MOVED = 0.05  # of its range: a gauge should come to show a move of the inputs that is worth this
TREND_RATE = 0.3  # the rate of the running average of a reading's change per sample
LEAST_GAP_RATE = 0.1  # the least rate of the running average of the samples between changes
ROUGH_STEPS = 3  # A change is rough if it is so many of the gauge's steps from the one before.
COARSE_STEPS = 4  # A gauge need not show a move until that is worth so many of its steps.
MOST_CHANGE_CHANCE = 0.9  # even the liveliest gauge may repeat one reading in ten


@dataclass
class ReadingScreener:
    """What is remembered of each gauge's readings, in order to judge the next one.

    Each array has an entry for each gauge. The fields' names are keys of the saved state.

    Attributes:
        values: the last good reading, carried on along its trend for a few samples.
        trends: a running average of the change per sample.
        raw: the last finite reading, good or bad.
        bad: how many readings in a row have been bad.
        repeats: how many readings in a row have been the same.
        changes: how often the reading has changed.
        gaps: the usual number of samples from one change to the next.
        inputs: the inputs at the reading's last change, with the shape (gauges, inputs).
        waited: how often the reading has repeated since the inputs moved enough to change it.
        least_steps: the smallest change so far, which is the gauge's step if it rounds. It is 0
            before the first.
        last_changes: the latest change.
        roughness: a running average of whether a change came at once and was rough. Only a gauge
            whose noise spans several of its steps gets over a half.
    """

    values: Array
    trends: Array
    raw: Array
    bad: Array
    repeats: Array
    changes: Array
    gaps: Array
    inputs: Array
    waited: Array
    least_steps: Array
    last_changes: Array
    roughness: Array

    @classmethod
    def first(cls, gauges: Gauges) -> "ReadingScreener":
        """Return the screener before any reading. Each gauge is lost until it gives a good one."""
        zeros = np.zeros(len(gauges.names))  # shared, since no field is changed in place
        return cls(
            values=(gauges.lows + gauges.highs) / 2,
            trends=zeros,
            raw=zeros,
            bad=zeros + PATIENCE * gauges.periods + 1,
            repeats=zeros,
            changes=zeros,
            gaps=zeros,
            inputs=np.zeros(gauges.gains.shape),
            waited=zeros,
            least_steps=zeros,
            last_changes=zeros,
            roughness=zeros,
        )

    def is_lost(self, gauges: Gauges) -> Mask:
        """Return whether each gauge has been bad for too long to be bridged."""
        return self.bad > PATIENCE * gauges.periods

    def take(self, gauges: Gauges, readings: Array, inputs: Array, setpoints: Array) -> Integers:
        """Judge one sample's readings, where NaN is a missing one, and return the code of each.

        `setpoints` has an entry for each gauge, which is infinite unless the gauge reads an output.
        """
        # A wild value is kept finite, so that no difference of two can overflow.
        readings = np.clip(readings, gauges.lows - gauges.spans, gauges.highs + gauges.spans)
        is_repeat = self._count_repeats(gauges, readings, inputs, setpoints)
        patience = PATIENCE * gauges.periods

        # A repeat is a fault if noise makes it improbable, or if the gauge ignores the inputs.
        is_suspect = is_repeat & gauges.is_noisy & (self.changes >= LIVELY) & (self.roughness > 0.5)
        change_chance = np.minimum(gauges.periods / np.maximum(self.gaps, 1), MOST_CHANGE_CHANCE)
        is_improbable = (1 - change_chance) ** (self.repeats / gauges.periods) < CHANCE
        is_unresponsive = is_repeat & (self.waited > gauges.waits)
        is_frozen = (is_suspect & is_improbable) | is_unresponsive

        # A jump is measured with and without the trend. The limit is at least twice the usual
        # largest change, so it covers one bad reading, and grows only with further ones.
        change = readings - self.values
        jump = np.minimum(abs(change), abs(change - self.trends))
        has_jumped = jump > gauges.jumps * np.maximum(1, self.bad / gauges.periods)
        # A new level is believed once it has lasted, unless the sensor has died there.
        is_spike = has_jumped & ((self.bad < patience) | is_suspect)

        is_outside = (readings < gauges.lows) | (readings > gauges.highs)
        codes = np.select(
            [~np.isfinite(readings), is_outside, is_frozen, is_spike],
            [MISSING, OUT_OF_RANGE, FROZEN, SPIKE],
            GOOD,
        )

        is_good = codes == GOOD
        was_good = self.bad == 0
        least_bad = np.where(is_frozen, patience + 1, 0)  # a frozen gauge is lost at once
        self.bad = np.where(is_good, 0.0, np.maximum(self.bad + 1, least_bad))
        followed_trends = self.trends + TREND_RATE * (change - self.trends)
        held_trends = np.where(self.bad <= PATIENCE, self.trends, 0.0)
        self.trends = np.where(is_good & was_good, followed_trends, held_trends)
        self.values = np.where(is_good, readings, self.values + self.trends)
        return codes

    def _count_repeats(
        self, gauges: Gauges, readings: Array, inputs: Array, setpoints: Array
    ) -> Mask:
        """Update the counts of changes and repeats, and return whether each reading is a repeat."""
        is_repeat = (readings == self.raw) & (self.changes > 0)
        is_new = np.isfinite(readings) & ~is_repeat
        self.changes = self.changes + is_new

        # The usual gap is the plain mean of the first few gaps, and then a running average.
        rates = np.maximum(1 / np.maximum(self.changes, 1), LEAST_GAP_RATE)
        self.gaps = np.where(is_new, self.gaps + rates * (self.repeats + 1 - self.gaps), self.gaps)

        self._note_steps(gauges, readings, is_new & (self.changes > 1), rates)

        # The inputs may have moved just to keep an output at its setpoint, against a load.
        is_held = is_repeat & (np.abs(self.raw - setpoints) <= self.least_steps)
        self.inputs = np.where(is_held[:, None], inputs, self.inputs)
        expected_changes = np.abs((gauges.gains * (inputs - self.inputs)).sum(axis=1))
        least_changes = np.maximum(COARSE_STEPS * self.least_steps, MOVED * gauges.spans)
        has_moved = expected_changes > least_changes
        is_waiting = is_repeat & (has_moved | (self.waited > 0))
        self.waited = np.where(is_new | is_held, 0.0, self.waited + is_waiting)
        self.repeats = np.where(is_new, 0.0, self.repeats + is_repeat)
        self.inputs = np.where(is_new[:, None], inputs, self.inputs)
        self.raw = np.where(is_new, readings, self.raw)
        return is_repeat

    def _note_steps(self, gauges: Gauges, readings: Array, has_changed: Mask, rates: Array) -> None:
        """Learn each gauge's step, and whether its noise is well above that."""
        changes = np.where(has_changed, readings - self.raw, self.last_changes)
        is_least = has_changed & ((abs(changes) < self.least_steps) | (self.least_steps == 0))
        self.least_steps = np.where(is_least, abs(changes), self.least_steps)
        is_rough = abs(changes - self.last_changes) > ROUGH_STEPS * self.least_steps
        is_rough &= self.repeats < gauges.periods
        self.roughness = self.roughness + has_changed * rates * (is_rough - self.roughness)
        self.last_changes = changes
