"""Telling good readings from missing, out-of-range, spiking and frozen ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dpsgym._support import checks
from dpsgym._support.arrays import Array, Integers, Interval, Mask
from dpsgym.discretise.flows import pure_delay
from dpsgym.tasks import Problem
from dpsgym.tasks.observations import instrument_labels
from dpsgym.tasks.sensors import CLIP
from dpsgym_baselines.nominal.stability import is_stable

FAULTS = "", "missing", "out of range", "frozen", "spike"  # by their codes
PATIENCE = 3  # bad readings in a row that are bridged
CHANCE = 1e-6  # of so many equal readings from a sensor that works
LIVELY = 5  # changes that it takes to know how often a sensor changes
MOVED = 0.1  # half-ranges of an input, which every sensor should come to show
TREND_RATE = 0.3


@dataclass(frozen=True, eq=False)
class Gauges:
    """The distinct instruments. A point sensor at an output's place is that output's gauge.

    Attributes:
        of_instruments: the gauge behind each of `problem.instruments`.
        lows, highs, jumps: a good reading's limits, and how far it can be from the last one.
        periods, delays: in samples.
        waits: the samples within which it should answer a move of the inputs.
    """

    names: list[str]
    of_instruments: Integers
    lows: Array
    highs: Array
    jumps: Array
    is_noisy: Mask
    periods: Integers
    delays: Integers
    waits: Array
    input_spreads: Array


def shown_readings(problem: Problem, obs: Array) -> Array:
    """Of each instrument, from an observation or from rows of them."""
    sensors = problem.sensors
    physical = problem.sensors.physical(obs)
    setpoints = physical[..., sensors.parts.setpoints][..., [*sensors.measured_outputs]]
    outputs = setpoints - physical[..., sensors.parts.errors]
    return np.concatenate([physical[..., : sensors.parts.parameters.stop], outputs], axis=-1)


def _usual_ranges(problem: Problem) -> Array:
    """A field's declared range says where it is. Less is known of the others."""
    sensors = problem.sensors
    parts = problem.sensors.parts
    outputs = parts.setpoints.start + np.array(sensors.measured_outputs, int)
    entries = [*range(parts.parameters.stop), *outputs]
    reaches = np.full(len(entries), CLIP)
    reaches[parts.points] = 1.2 if is_stable(problem) else CLIP
    reaches[parts.parameters] = 3.0
    return np.take(sensors.centres, entries) + np.outer(
        [-1, 1], reaches * np.take(sensors.scales, entries)
    )


def _longest_repeat(episodes: Sequence[Array]) -> Array:
    longest = 0.0
    for readings in episodes:
        rows = np.arange(len(readings))[:, None]
        changed = np.where(np.diff(readings, axis=0, prepend=np.nan) != 0, rows, 0)
        longest = np.maximum(longest, (rows - np.maximum.accumulate(changed)).max(axis=0))
    return np.asarray(longest)


def gauges_of(
    problem: Problem,
    episodes: Sequence[Array],
    ranges: Mapping[str, Interval] | None,
    jumps: Mapping[str, float] | None,
) -> Gauges:
    """Its limits leave room about all that some episodes of observations show."""
    sensors = problem.sensors
    labels = instrument_labels(problem)
    sources = [*range(len(labels))]
    for k, output in enumerate(sensors.measured_outputs, sensors.parts.parameters.stop):
        if (twin := sensors.output_sensor_index(problem.plant, output)) is not None:
            sources[k], labels[twin] = twin, labels[k]
    kept, of_instruments = np.unique(np.array(sources, int), return_inverse=True)
    names = [labels[k] for k in kept]
    instruments = [problem.instruments[k] for k in kept]
    readings = [shown_readings(problem, obs)[:, kept] for obs in episodes]
    seen = np.vstack(readings)
    widths = sensors.ranges[kept]
    lows, highs = _usual_ranges(problem)[:, kept]
    lows = np.minimum(lows, seen.min(axis=0) - np.ptp(seen, axis=0) / 2)
    highs = np.maximum(highs, seen.max(axis=0) + np.ptp(seen, axis=0) / 2)
    changes = np.vstack([np.abs(np.diff(rows, axis=0)) for rows in readings])
    most = np.maximum(2 * changes.max(axis=0), 0.05 * widths)
    for name, span in checks.by_name("reading", ranges, names, '{"T": (5, 95)}').items():
        lows[names.index(name)], highs[names.index(name)] = checks.interval(
            f"The range of {name}", span
        )
    for name, jump in checks.by_name("reading", jumps, names, '{"T": 5}').items():
        most[names.index(name)] = checks.positive(f"The jump of {name}", jump)
    periods = np.array([instrument.period or 1 for instrument in instruments], int)
    delays = np.array([instrument.delay for instrument in instruments], int)
    answer = max(2 * pure_delay(problem.plant), 0.2 * problem.settling_time) / problem.sample_time
    waits = np.maximum(answer + delays + periods, 2 * _longest_repeat(readings))
    waits[sensors.parts.parameters] = np.inf  # which no input moves
    is_noisy = np.array([instrument.noise > 0 for instrument in instruments], bool)
    limits = lows, highs, most, is_noisy, periods, delays, waits
    return Gauges(names, of_instruments, *limits, problem.plant.input_spreads)


@dataclass
class Screen:
    """What is remembered of each gauge.

    Attributes:
        values: the last good reading, carried on along its `trends` for a few samples.
        raw: the last number that it gave.
        bad, repeats: how many readings in a row have been bad, and have been the same.
        changes, gaps: how often it has changed, and the usual samples from one change to the next.
        inputs, waited: those at its last change, and the samples since they have moved.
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

    @classmethod
    def first(cls, gauges: Gauges) -> "Screen":
        zeros = np.zeros(len(gauges.names))
        middles = (gauges.lows + gauges.highs) / 2
        inputs = np.zeros((len(zeros), len(gauges.input_spreads)))
        return cls(
            middles,
            zeros,
            zeros,
            zeros + PATIENCE * gauges.periods + 1,
            zeros,
            zeros,
            zeros,
            inputs,
            zeros,
        )

    def is_lost(self, gauges: Gauges) -> Mask:
        return self.bad > PATIENCE * gauges.periods

    def _count(self, gauges: Gauges, readings: Array, inputs: Array) -> Mask:
        """Gives whether each is a repeat."""
        is_same = (readings == self.raw) & (self.changes > 0)
        is_new = np.isfinite(readings) & ~is_same
        self.changes = self.changes + is_new
        rates = is_new * np.maximum(1 / np.maximum(self.changes, 1), 0.1)
        self.gaps = self.gaps + rates * (self.repeats + 1 - self.gaps)
        has_moved = (np.abs(inputs - self.inputs) > MOVED * gauges.input_spreads).any(axis=1)
        self.waited = ~is_new * (self.waited + (is_same & (has_moved | (self.waited > 0))))
        self.repeats = ~is_new * (self.repeats + is_same)
        self.inputs = np.where(is_new[:, None], inputs, self.inputs)
        self.raw = np.where(is_new, readings, self.raw)
        return is_same

    def take(self, gauges: Gauges, readings: Array, inputs: Array) -> Integers:
        """One sample's readings, with NaN for none. Gives each one's code in `FAULTS`."""
        is_same = self._count(gauges, readings, inputs)
        patience = PATIENCE * gauges.periods
        is_stuck = is_same & gauges.is_noisy & (self.changes >= LIVELY)
        staying = 1 - np.minimum(gauges.periods / np.maximum(self.gaps, 1), 0.9)
        is_frozen = is_stuck & (staying ** (self.repeats / gauges.periods) < CHANCE)
        is_frozen |= is_same & (self.waited > gauges.waits)
        change = readings - self.values
        has_jumped = np.minimum(abs(change), abs(change - self.trends)) > gauges.jumps * (
            1 + self.bad / gauges.periods
        )
        # A new level is believed once it has lasted, unless the sensor has died there.
        is_spike = has_jumped & ((self.bad < patience) | is_stuck)
        is_outside = (readings < gauges.lows) | (readings > gauges.highs)
        faults = np.select([~np.isfinite(readings), is_outside, is_frozen, is_spike], [1, 2, 3, 4])
        is_good = faults == 0
        was_good = self.bad == 0
        self.bad = ~is_good * np.maximum(self.bad + 1, is_frozen * (patience + 1))
        self.trends = np.where(
            is_good & was_good,
            self.trends + TREND_RATE * (change - self.trends),
            self.trends * (self.bad <= PATIENCE),
        )
        self.values = np.where(is_good, readings, self.values + self.trends)
        return faults
