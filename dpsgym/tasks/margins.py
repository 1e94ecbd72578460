"""The errors that agents are designed for, and the two kinds of episode that are made of them.

- The **design episodes** are what tuning and training are meant to optimise on. They mix the
  scenario's own episodes with ones whose parameters, lags and delays are off, and half of them have
  hidden errors of the equipment too.
- The scenario **`worn`** is held out. Each of its episodes has hidden errors of half that size, and
  four kinds of wear that no design episode has.

The number `margins` scales every error. At margins m a gain of 2 becomes 2^m, and every other size
is multiplied by m.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dpsgym._support.arrays import Interval
from dpsgym.tasks.equipment import Actuator, EquipmentLayer, Instrument, OffsetStep
from dpsgym.tasks.problem import Problem

MAX_MARGINS = 4.0

# The largest hidden errors at margins of 1.
GAIN_OCTAVES = 1.0  # which makes gains from 0.5 to 2
COMMON_SHARE = 0.8  # of those octaves, for the factor that all the actuators have in common
LOAD = 0.15  # of an input's half-range
DEAD_TIME = 0.04  # of the settling time, as are the next two
ACTUATOR_LAG = 0.08
SENSOR_LAG = 0.04
SENSOR_BIAS = 0.01  # of the sensor's range

HIDDEN_SHARE = 0.5  # of the design episodes
SCORE_FLOOR = 0.3  # of the median loss

# What `worn` has at margins of 1.
WORN_SHARE = 0.5  # of each of the hidden errors above
WORN_STICTION = 0.01, 0.02  # of an input's range
WORN_CURVE = 0.3
WORN_RESOLUTION = 0.005  # of the sensor's range
WORN_DRIFT = 0.01  # of the sensor's range, over the whole episode


class _DesignRow(NamedTuple):
    share: float  # of the episodes
    spreads: float  # within which the parameters are drawn; with 0 they are the scenario's
    lengthening: float  # the most that the declared lags and delays grow, as a fraction


_DESIGN_ROWS = (
    _DesignRow(share=0.45, spreads=0.0, lengthening=0.0),
    _DesignRow(share=0.35, spreads=1.0, lengthening=0.0),
    _DesignRow(share=0.20, spreads=1.5, lengthening=1.0),
)


@dataclass(frozen=True)
class EpisodeKind:
    """One of the kinds that a task's episodes are drawn from. Most tasks have only one.

    Attributes:
        share: the fraction of the episodes that are of this kind.
        mismatch: the range of each parameter that is drawn.
        slowdown: the declared lags and delays are multiplied by a number between 1 and this.
    """

    share: float
    mismatch: Mapping[str, Interval]
    slowdown: float = 1.0


def design_kinds(problem: Problem, mismatch: Mapping[str, Interval]) -> tuple[EpisodeKind, ...]:
    """Return the kinds of design episode, for a scenario that has its own `mismatch`.

    A parameter that the scenario draws within its spread is never drawn more narrowly, and one that
    it gives any other range keeps that range.
    """
    kinds = []
    for row in _DESIGN_ROWS:
        ranges = dict(mismatch)
        for parameter in problem.plant.parameters:
            reach = problem.margins * row.spreads * parameter.spread
            stated = mismatch.get(parameter.name)
            is_widened = stated == parameter.span and reach > parameter.spread
            if reach and (stated is None or is_widened):
                ranges[parameter.name] = parameter.value - reach, parameter.value + reach
        kinds.append(EpisodeKind(row.share, ranges, 1 + problem.margins * row.lengthening))
    return tuple(kinds)


def design_errors(problem: Problem, duration: float) -> EquipmentLayer:
    """Return the hidden equipment of the design episodes, which last for `duration`."""
    return replace(_hidden_errors(problem, problem.margins, duration), share=HIDDEN_SHARE)


def design_score(losses: ArrayLike) -> float:
    """Return the score of an agent's losses on some design episodes. Lower is better.

    It is the mean of log(loss + 0.3 × the median loss), so that neither the hardest episodes nor
    the easiest decide everything.
    """
    losses = np.asarray(losses, float)
    return float(np.log(losses + SCORE_FLOOR * np.median(losses)).mean())


def dead_time_samples(problem: Problem, margins: float) -> int:
    """Return the longest hidden dead time. At margins of 1 or more it is at least a sample."""
    samples = margins * DEAD_TIME * problem.settling_time / problem.sample_time
    nearest = math.floor(samples + 0.5 + 1e-9)  # A half is rounded up, whatever its last bit.
    return max(nearest, 1) if margins >= 1 else nearest


def wear(problem: Problem, margins: float, duration: float) -> EquipmentLayer:
    """Return the hidden equipment of `worn`, whose episodes last for `duration`."""
    errors = _hidden_errors(problem, WORN_SHARE * margins, duration)
    actuators = []
    for actuator, entry in zip(errors.actuators, problem.plant.inputs, strict=True):
        least, most = (margins * share * 2 * entry.spread for share in WORN_STICTION)
        curve = min(margins * WORN_CURVE, 1.0)  # Past 1, the input would fall as the position rose.
        actuators.append(actuator.with_spans(stiction=(least, most), curve=(curve, curve)))
    instruments = []
    sensors = zip(errors.instruments, problem.sensors.ranges, _reads_output(problem), strict=True)
    for instrument, sensor_range, reads_output in sensors:
        step = margins * WORN_RESOLUTION * float(sensor_range)
        drift = 0.0 if reads_output else margins * WORN_DRIFT * float(sensor_range) / duration
        instruments.append(instrument.with_spans(resolution=(step, step), drift=(-drift, drift)))
    return replace(
        errors, actuators=tuple(actuators), instruments=tuple(instruments), mirrors_curves=True
    )


def _hidden_errors(problem: Problem, margins: float, duration: float) -> EquipmentLayer:
    """Return equipment with a wrong gain, a load, a dead time, lags and biases of random sizes."""
    sample_time = problem.sample_time
    settling_time = problem.settling_time
    actuators = []
    for entry in problem.plant.inputs:
        load = margins * LOAD * entry.spread
        step = OffsetStep(times=(0.0, duration), values=(-load, load))
        actuators.append(
            Actuator(offsets=(step,), sample_time=sample_time).with_spans(
                delay_samples=(0, dead_time_samples(problem, margins)),
                lag=(0.0, margins * ACTUATOR_LAG * settling_time),
            )
        )
    instruments = []
    for declared, reads_output in zip(problem.instruments, _reads_output(problem), strict=True):
        # No controller could undo the bias of an output's own sensor.
        bias = 0.0 if reads_output else margins * SENSOR_BIAS
        instrument = Instrument(declared.name, bias=(-bias, bias), sample_time=sample_time)
        instruments.append(instrument.with_spans(lag=(0.0, margins * SENSOR_LAG * settling_time)))
    octaves = margins * GAIN_OCTAVES
    return EquipmentLayer(
        tuple(actuators),
        tuple(instruments),
        common_octaves=COMMON_SHARE * octaves,
        own_octaves=(1 - COMMON_SHARE) * octaves,
    )


def _reads_output(problem: Problem) -> list[bool]:
    """Return, for each of the problem's instruments, whether it reads a measured output."""
    sensors = problem.sensors
    twins = {sensors.output_sensor_index(problem.plant, k) for k in sensors.measured_outputs}
    first_output = sensors.parts.parameters.stop
    return [k in twins or k >= first_output for k in range(len(problem.instruments))]
