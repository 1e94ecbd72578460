"""A step's loss and its other figures, compiled. The terms themselves are generated."""

import math

from dpsgym.backends.numba.episodes.layout import TOTALS_HEAD, BatchState, EpisodeConfig
from dpsgym.backends.numba.native.jit import inlined, inner
from dpsgym.backends.numba.native.pointers import Pointer, at, call, row
from dpsgym.model.objective import PARTS

ERROR_PART = PARTS.index("error_loss")


@inlined
def _largest(profile: Pointer, nodes: int) -> float:
    """NaN if any is."""
    largest = profile[0]
    for n in range(1, nodes):
        largest = largest if profile[n] <= largest or math.isnan(largest) else profile[n]
    return largest


@inner
def integrate(
    config: EpisodeConfig, batch: BatchState, copy: int, thread: int
) -> tuple[float, float, float, float]:
    """Integrate each term over the sample, once the moves are among the signals.

    Gives the integrals of the squared and of the absolute errors, the largest error, and the mean
    sum of the constraints' excesses.
    """
    stepper = config.stepper
    eq = config.stepper.equations
    loss = config.loss
    signals = row(batch.signals, thread)
    penalties = row(batch.penalties, thread)
    setpoints = at(row(batch.values, copy), config.schedules.first_setpoint)
    times_over = at(row(batch.totals, copy), TOTALS_HEAD)
    terms = len(loss.weights)
    peaks = at(times_over, eq.constraints)
    amounts = at(penalties, terms)
    spent = at(peaks, eq.constraints)
    first_cost = eq.outputs + eq.inputs + eq.constraints
    ism = iae = peak = cost = 0.0
    for k in range(terms):
        amounts[k] = 0.0
    for substep in range(stepper.substeps + 1):
        readings = at(row(batch.traces, thread), substep * eq.readings)
        time = stepper.time_weights[substep]
        for k in range(eq.outputs):
            signals[k] = error = readings[k] - setpoints[k]
            ism += time * loss.weights[k] * error**2
            iae += time * config.error_scales[k] * abs(error)
            peak = max(peak, config.error_scales[k] * abs(error))
        for k in range(eq.constraints):
            profile = at(readings, eq.readings - (eq.constraints - k) * eq.stride)
            signals[eq.outputs + eq.inputs + k] = excess = _largest(profile, eq.nodes)
            cost += time * max(excess, 0.0) if math.isfinite(excess) else math.nan
            if math.isfinite(cost):
                times_over[k] += time * (excess > 0)
                peaks[k] = max(peaks[k], excess)
        for k in range(eq.costs):
            signals[first_cost + k] = rate = readings[eq.outputs + k]
            if math.isfinite(rate):
                spent[k] += time * max(rate, 0.0)
            else:
                iae = math.nan
        call(loss.penalties, (signals, signals, signals, penalties, 0, 0))
        for k in range(terms):
            amounts[k] += time * loss.weights[k] * penalties[k]
    return ism, iae, peak, cost / config.schedules.sample_time


@inlined
def charge(
    config: EpisodeConfig, batch: BatchState, copy: int, thread: int, left: int, worst: float
) -> float:
    """Add the step's terms to the episode's loss, and give their sum.

    An episode that has run away with some steps `left` pays for them all, so that failing early
    never pays.
    """
    loss = config.loss
    losses = row(batch.losses, copy)
    time_left = left * config.schedules.sample_time
    total = worst**2 * time_left
    losses[ERROR_PART] += total
    for k in range(len(loss.weights)):
        amount = batch.penalties[thread, len(loss.weights) + k]
        if left:
            amount = amount if loss.parts[k] != ERROR_PART and math.isfinite(amount) else 0.0
            amount *= left if loss.persists[k] else 1
            amount += loss.weights[k] * loss.worsts[k] * time_left
        losses[loss.parts[k]] += amount
        total += amount
    return total
