"""A step's loss and its other figures, compiled. The terms themselves are generated."""

import math

from dpsgym.backends.numba.episodes.layout import TOTALS_HEAD, BatchState, EpisodeConfig
from dpsgym.backends.numba.native.jit import inlined, inner
from dpsgym.backends.numba.native.pointers import Pointer, at, call, row
from dpsgym.model.objective import PARTS

ISM_PART = PARTS.index("ism")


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
) -> tuple[float, float, float]:
    """Integrate each term over the sample, once the moves are among the signals.

    Gives the integral of the absolute errors, the largest error, and the mean sum of the
    constraints' excesses.
    """
    stepper, eq, loss = config.stepper, config.stepper.equations, config.loss
    signals, penalties = row(batch.signals, thread), row(batch.penalties, thread)
    setpoints = at(row(batch.values, copy), config.schedules.first_setpoint)
    times_over, terms = at(row(batch.totals, copy), TOTALS_HEAD), len(loss.weights)
    peaks, amounts = at(times_over, eq.constraints), at(penalties, terms)
    iae = peak = cost = 0.0
    for k in range(terms):
        amounts[k] = 0.0
    for substep in range(stepper.substeps + 1):
        readings = at(row(batch.traces, thread), substep * eq.readings)
        time = stepper.time_weights[substep]
        for k in range(eq.outputs):
            signals[k] = error = readings[k] - setpoints[k]
            iae += time * config.error_scales[k] * abs(error)
            peak = max(peak, config.error_scales[k] * abs(error))
        for k in range(eq.constraints):
            profile = at(readings, eq.readings - (eq.constraints - k) * eq.stride)
            signals[eq.outputs + eq.inputs + k] = excess = _largest(profile, eq.nodes)
            cost += time * max(excess, 0.0) if math.isfinite(excess) else math.nan
            if math.isfinite(cost):
                times_over[k] += time * (excess > 0)
                peaks[k] = max(peaks[k], excess)
        call(loss.penalties, (signals, signals, signals, penalties, 0, 0))
        for k in range(terms):
            amounts[k] += time * loss.weights[k] * penalties[k]
    return iae, peak, cost / config.schedules.sample_time


@inlined
def charge(
    config: EpisodeConfig, batch: BatchState, copy: int, thread: int, left: int, worst: float
) -> float:
    """Add the step's terms to the episode's loss, and give their sum.

    An episode that has run away with some steps `left` pays for them all, so that failing early
    never pays.
    """
    loss, losses = config.loss, row(batch.losses, copy)
    total = worst**2 * left * config.schedules.sample_time
    losses[ISM_PART] += total
    for k in range(len(loss.weights)):
        amount = batch.penalties[thread, len(loss.weights) + k]
        if left and (loss.parts[k] == ISM_PART or not math.isfinite(amount)):
            continue
        amount *= left if left and loss.persists[k] else 1
        losses[loss.parts[k]] += amount
        total += amount
    return total
