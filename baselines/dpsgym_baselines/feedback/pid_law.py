"""One sample of `pid`, as a pure function of frozen arrays."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dpsgym._support.arrays import Array, Integers
from dpsgym.tasks.problem import Reading
from dpsgym_baselines.estimators.lateness import Timing
from dpsgym_baselines.feedback.integral import with_integral
from dpsgym_baselines.feedback.lead import setpoints_ahead
from dpsgym_baselines.feedback.measurements import LoopMeasurements, SteadyAt
from dpsgym_baselines.feedback.pid_rule import Rule
from dpsgym_baselines.nominal.step_responses import free_response


@dataclass(frozen=True, eq=False)
class PIDDesign:
    rule: Rule  # with the settings' factors
    measurements: LoopMeasurements
    timing: Timing
    bounds: Array
    measured: Integers  # the parameters that are, as indices into `Reading.values`
    nominal: Array  # and their nominal values
    schedule: tuple[Array, Array]  # first setpoints, and the factor on the gains at each


class PIDState(NamedTuple):
    integral: Array
    shift: Array
    trend: Array  # the filtered change of the steady inputs
    derivative: Array
    future: Array  # see `free_response`
    past: Array  # see `Timing.buffer`
    last: tuple[Array, Array, Array] | None = None  # `Reading.values`, steady inputs and errors


def first_state(design: PIDDesign) -> PIDState:
    by_input, by_loop = map(np.zeros, design.rule.gains.shape)
    future = np.zeros_like(design.rule.step_response[1:, 0])
    return PIDState(by_input, by_loop, by_input, by_loop, future, design.timing.buffer())


def step(
    design: PIDDesign, state: PIDState, reading: Reading, steady_at: SteadyAt
) -> tuple[PIDState, Array]:
    """The next state, and the commands."""
    rule = design.rule
    watched = design.measurements
    future = state.future
    past = state.past
    factor = np.interp(reading.setpoints[0], *design.schedule)
    steady = np.clip(steady_at(setpoints_ahead(reading, rule.lead)).inputs, *design.bounds)
    shift = watched.shifted(state.shift, reading)
    errors = watched.errors(reading, steady_at) + shift
    if len(future):  # Smith's predictor
        change = reading.values - (state.last[0] if state.last else reading.values)
        known = np.append(change[: len(steady)] / factor, change[design.measured])
        future = free_response(rule.step_response, future, known)
        past, then = design.timing.delayed(past, future[0], reading)
        for k, dead in enumerate(rule.dead_times):
            later = watched.aims(setpoints_ahead(reading, dead), steady_at)
            errors[k] += later[k] - future[dead, k] + then[k]
        errors -= watched.aims(reading.setpoints, steady_at)
    errors *= factor
    # On a stable plant the episode began at rest under the input that it found.
    _, last_steady, last_errors = state.last or (
        None,
        reading.inputs if len(future) else steady,
        errors,
    )
    trend = state.trend + (steady - last_steady - state.trend) / (1 + rule.lag_time)
    derivative = state.derivative + (errors - last_errors - state.derivative) / (
        1 + rule.derivative_filters
    )
    rest = steady + rule.lead_time * trend
    rest += rule.disturbance_gains @ (reading.values[design.measured] - design.nominal)
    rest += rule.gains @ errors + rule.derivative_gains @ derivative
    added = rule.integral_gains @ errors
    integral, commands = with_integral(state.integral, rest, 1.0, added, design.bounds)
    last = reading.values, steady, errors
    return PIDState(integral, shift, trend, derivative, future, past, last), commands
