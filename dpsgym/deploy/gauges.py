"""A plant's gauges, and the limits within which their readings are believed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dpsgym._support import checks
from dpsgym._support.arrays import Array, Integers, Interval, Mask
from dpsgym.nominal.stability import is_stable
from dpsgym.tasks import Problem
from dpsgym.tasks.observations import instrument_labels
from dpsgym.tasks.sensors import CLIP

FIELD_REACH = 1.2  # how far a stable plant's field may be from its centre, in half-ranges
PARAMETER_REACH = 3.0  # how far a measured parameter may be from its centre, in its scales
LEAST_JUMP = 0.05  # a change by this fraction of a gauge's range is always believed
ROUGH_FACTOR = 1.25  # times the largest change that the inputs can make, which is believed too
LEAST_RESPONSE_TIME = 0.2  # a gauge has at least so many settling times to show a move


@dataclass(frozen=True, eq=False)
class Gauges:
    """The distinct instruments. A point sensor at an output's place is that output's gauge.

    Attributes:
        names: the name of each gauge.
        of_instruments: the gauge behind each of `problem.instruments`.
        of_outputs: the gauge behind each measured output.
        is_parameter: whether the gauge reads a parameter, which no input moves.
        spans: the width of each gauge's declared range.
        lows, highs: the limits of a good reading.
        jumps: how far a good reading can be from the last one.
        is_noisy: whether the gauge is declared with noise.
        periods, delays: the time between readings, and their dead time, in samples.
        waits: the samples within which the gauge should show a move of the inputs.
        gains: the steady change of each reading per unit of each input, with the shape
            (gauges, inputs). They are 0 on a plant that is not stable.
    """

    names: list[str]
    of_instruments: Integers
    of_outputs: Integers
    is_parameter: Mask
    spans: Array
    lows: Array
    highs: Array
    jumps: Array
    is_noisy: Mask
    periods: Integers
    delays: Integers
    waits: Array
    gains: Array


class StirredPlant(NamedTuple):
    """What the instruments of a plant show when it is stirred in simulation.

    Attributes:
        rough_episodes: observations while the inputs are at their bounds, each with the shape
            (samples, entries).
        step_responses: the change of each reading per unit step of each input, with the shape
            (samples, instruments, inputs).
    """

    rough_episodes: list[Array]
    step_responses: Array


def shown_readings(problem: Problem, obs: Array) -> Array:
    """Return the instruments' readings in the plant's units, for one observation or many."""
    sensors = problem.sensors
    parts = sensors.parts
    physical = sensors.physical(obs)
    setpoints = physical[..., parts.setpoints][..., list(sensors.measured_outputs)]
    outputs = setpoints - physical[..., parts.errors]
    return np.concatenate([physical[..., : parts.parameters.stop], outputs], axis=-1)


def _declared_ranges(problem: Problem) -> Array:
    """Return the limits that the declaration suggests, with the shape (2, instruments).

    A stable plant's fields stay about their declared ranges. Less is known of the other readings.
    At a start-up, any field may hold what another with the same unit does, such as a cold feed.
    """
    sensors = problem.sensors
    parts = sensors.parts
    outputs = parts.setpoints.start + np.array(sensors.measured_outputs, int)
    entries = [*range(parts.parameters.stop), *outputs]
    reaches = np.full(len(entries), CLIP)
    if is_stable(problem):
        reaches[parts.points] = FIELD_REACH
    reaches[parts.parameters] = PARAMETER_REACH
    centres = np.take(sensors.centres, entries)
    half_widths = reaches * np.take(sensors.scales, entries)
    limits = np.array([centres - half_widths, centres + half_widths])
    fields = problem.plant.fields
    for sensor, (field, _) in enumerate(sensors.points):
        unit = fields[field].unit
        alike = [other.range for other in fields if unit and other.unit == unit]
        ends = np.append(limits[:, sensor], alike)
        limits[:, sensor] = ends.min(), ends.max()
    return limits


def _largest_changes(episodes: Sequence[Array]) -> Array:
    """Return each column's largest change from one sample to the next, in any episode."""
    return np.vstack([np.abs(np.diff(readings, axis=0)) for readings in episodes]).max(axis=0)


def _half_times(problem: Problem, responses: Array) -> Array:
    """Return the samples that each gauge takes to show half of a step of its slowest input.

    An input with under a tenth of the strongest one's effect on a gauge does not count.
    """
    sizes = np.abs(responses) * problem.plant.input_spreads
    final_sizes = sizes[-1]
    samples = (sizes < final_sizes / 2).sum(axis=0)
    matters = final_sizes > final_sizes.max(axis=1, keepdims=True) / 10
    return np.where(matters, samples, 0).max(axis=1)


def _distinct_instruments(problem: Problem) -> tuple[list[str], Integers, Integers]:
    """Return the gauges' names, the instrument that each gauge is, and each instrument's gauge."""
    sensors = problem.sensors
    labels = instrument_labels(problem)
    sources = list(range(len(labels)))
    for instrument, output in enumerate(sensors.measured_outputs, sensors.parts.parameters.stop):
        point_sensor = sensors.output_sensor_index(problem.plant, output)
        if point_sensor is not None:
            # The point sensor reads the output, and goes by the output's name.
            sources[instrument] = point_sensor
            labels[point_sensor] = labels[instrument]
    distinct, of_instruments = np.unique(np.array(sources, int), return_inverse=True)
    return [labels[k] for k in distinct], distinct, of_instruments


def gauges_of(
    problem: Problem,
    episodes: Sequence[Array],
    stirred: StirredPlant,
    ranges: Mapping[str, Interval] | None,
    jumps: Mapping[str, float] | None,
) -> Gauges:
    """Return the gauges, with limits that leave room about all that some episodes show.

    Args:
        episodes: each episode's observations, with the shape (samples, entries).
        ranges, jumps: the user's own limits by gauge, which override the others.
    """
    sensors = problem.sensors
    names, distinct, of_instruments = _distinct_instruments(problem)
    instruments = [problem.instruments[k] for k in distinct]
    readings = [shown_readings(problem, obs)[:, distinct] for obs in episodes]
    rough_episodes = [shown_readings(problem, obs)[:, distinct] for obs in stirred.rough_episodes]
    rough_readings = np.vstack(rough_episodes)
    spans = sensors.ranges[distinct]

    all_readings = np.vstack(readings)
    margins = np.ptp(all_readings, axis=0) / 2
    lows, highs = _declared_ranges(problem)[:, distinct]
    lows = np.minimum(lows, all_readings.min(axis=0) - margins)
    highs = np.maximum(highs, all_readings.max(axis=0) + margins)
    lows = np.minimum(lows, rough_readings.min(axis=0) - LEAST_JUMP * spans)
    highs = np.maximum(highs, rough_readings.max(axis=0) + LEAST_JUMP * spans)
    for name, span in checks.by_name("reading", ranges, names, '{"T": (5, 95)}').items():
        gauge = names.index(name)
        lows[gauge], highs[gauge] = checks.interval(f"The range of {name}", span)

    largest_jumps = np.maximum(2 * _largest_changes(readings), LEAST_JUMP * spans)
    largest_jumps = np.maximum(largest_jumps, ROUGH_FACTOR * _largest_changes(rough_episodes))
    for name, jump in checks.by_name("reading", jumps, names, '{"T": 5}').items():
        largest_jumps[names.index(name)] = checks.positive(f"The jump of {name}", jump)

    periods = np.array([instrument.period or 1 for instrument in instruments], int)
    delays = np.array([instrument.delay for instrument in instruments], int)
    responses = stirred.step_responses[:, distinct]
    least_wait = LEAST_RESPONSE_TIME * problem.settling_time / problem.sample_time
    waits = np.maximum(2 * _half_times(problem, responses), least_wait + delays + periods)
    is_parameter = np.isin(distinct, range(len(of_instruments))[sensors.parts.parameters])

    return Gauges(
        names=names,
        of_instruments=of_instruments,
        of_outputs=of_instruments[sensors.parts.parameters.stop :],
        is_parameter=is_parameter,
        spans=spans,
        lows=lows,
        highs=highs,
        jumps=largest_jumps,
        is_noisy=np.array([instrument.noise > 0 for instrument in instruments], bool),
        periods=periods,
        delays=delays,
        waits=waits,
        gains=responses[-1],
    )
