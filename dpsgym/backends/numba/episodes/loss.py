"""Integrating a step's loss, and charging it to the episode.

The loss is the sum over the objective's terms of ∫ weight × penalty dt. `model/objective.py`
declares the terms, and the routine that computes their penalties is generated from that. The first
terms are the outputs' errors, in order, so their weights are the outputs' weights.

A *running cost* is a priced rate, such as that of steam. A plain *cost* is `info["cost"]`: how far
the constraints were broken, which is what the literature on safe RL calls by that name.
"""

import math

from dpsgym.backends.numba.episodes.layout import (
    IAE,
    PEAK_ERROR,
    TOTAL_COST,
    TOTALS_HEAD,
    BatchState,
    EpisodeConfig,
    Loss,
    StepCharge,
    StepFigures,
    StepOutcome,
)
from dpsgym.backends.numba.native.algebra import largest
from dpsgym.backends.numba.native.jit import inlined, inner, pasted
from dpsgym.backends.numba.native.pointers import Pointer, at, call, row
from dpsgym.backends.numba.stepper import RUNNING
from dpsgym.model.objective import PARTS

ERROR_PART = PARTS.index("error_loss")


@inlined
def _compute_penalties(loss: Loss, signals: Pointer, penalties: Pointer) -> None:
    """Run the generated routine. It reads no state and no tables, so any pointer serves there."""
    unused = signals
    call(loss.penalties, (unused, signals, unused, penalties, 0, 0))


@inner
def integrate_loss(config: EpisodeConfig, batch: BatchState, copy: int, thread: int) -> StepFigures:
    """Integrate each term of the objective along the step's trace, and return the step's figures.

    `actuate` must have put the moves among the signals. Each term's integral is left in
    `batch.penalties` for `charge_loss`. The totals of the constraints and of the running costs are
    brought up to date here, since they need every substep.
    """
    stepper = config.stepper
    equations = stepper.equations
    loss = config.loss
    term_count = len(loss.weights)
    setpoints = at(row(batch.values, copy), config.schedules.first_setpoint)

    signals = row(batch.signals, thread)
    excess_signals = at(signals, equations.outputs + equations.inputs)
    cost_signals = at(excess_signals, equations.constraints)
    penalties = row(batch.penalties, thread)
    term_losses = at(penalties, term_count)

    times_over = at(row(batch.totals, copy), TOTALS_HEAD)
    peak_excesses = at(times_over, equations.constraints)
    running_costs = at(peak_excesses, equations.constraints)

    ism = 0.0
    iae = 0.0
    peak_error = 0.0
    excess_integral = 0.0
    for k in range(term_count):
        term_losses[k] = 0.0

    for substep in range(stepper.substeps + 1):
        readings = at(row(batch.traces, thread), substep * equations.readings)
        dt = stepper.time_weights[substep]

        for k in range(equations.outputs):
            error = readings[k] - setpoints[k]
            signals[k] = error
            ism += dt * loss.weights[k] * error**2
            iae += dt * config.error_scales[k] * abs(error)
            peak_error = max(peak_error, config.error_scales[k] * abs(error))

        excess_profiles = at(
            readings, equations.readings - equations.constraints * equations.stride
        )
        for k in range(equations.constraints):
            excess = largest(at(excess_profiles, k * equations.stride), equations.nodes)
            excess_signals[k] = excess
            excess_integral += dt * max(excess, 0.0) if math.isfinite(excess) else math.nan
            if math.isfinite(excess_integral):
                if excess > 0:
                    times_over[k] += dt
                peak_excesses[k] = max(peak_excesses[k], excess)

        for k in range(equations.costs):
            rate = readings[equations.outputs + k]
            cost_signals[k] = rate
            if math.isfinite(rate):
                running_costs[k] += dt * max(rate, 0.0)
            else:
                iae = math.nan  # so that `check_runaway` ends the episode

        _compute_penalties(loss, signals, penalties)
        for k in range(term_count):
            term_losses[k] += dt * loss.weights[k] * penalties[k]

    return StepFigures(ism, iae, peak_error, excess_integral / config.cost_time)


@pasted
def _charge_terms(loss: Loss, term_losses: Pointer, losses: Pointer) -> float:
    """Add each term to its part of the episode's `losses`, and return the sum of the terms."""
    total = 0.0
    for k in range(len(loss.weights)):
        losses[loss.parts[k]] += term_losses[k]
        total += term_losses[k]
    return total


@pasted
def _charge_runaway(
    config: EpisodeConfig, term_losses: Pointer, losses: Pointer, outcome: StepOutcome
) -> float:
    """Add the loss of all the steps that were left to the episode's `losses`, and return it."""
    loss = config.loss
    time_left = outcome.steps_left * config.schedules.sample_time
    total = outcome.charged_error**2 * time_left  # in place of the errors' own terms
    losses[ERROR_PART] += total
    for k in range(len(loss.weights)):
        amount = term_losses[k]
        if loss.parts[k] == ERROR_PART or not math.isfinite(amount):
            amount = 0.0
        if loss.persists[k]:
            amount *= outcome.steps_left
        amount += loss.weights[k] * loss.worst_penalties[k] * time_left
        losses[loss.parts[k]] += amount
        total += amount
    return total


@pasted
def charge_loss(
    config: EpisodeConfig,
    batch: BatchState,
    copy: int,
    thread: int,
    figures: StepFigures,
    outcome: StepOutcome,
) -> StepCharge:
    """Add the step to the episode's losses and totals, and return what the step is charged.

    An episode that has run away pays for all the steps that were left, so that failing early never
    pays.
    """
    term_losses = at(row(batch.penalties, thread), len(config.loss.weights))
    losses = row(batch.losses, copy)
    if outcome.condition == RUNNING:
        loss = _charge_terms(config.loss, term_losses, losses)
        peak_error = figures.peak_error
        iae = figures.iae
        ism = figures.ism
        cost = figures.cost
    else:
        loss = _charge_runaway(config, term_losses, losses, outcome)
        peak_error = outcome.charged_error
        iae = peak_error * outcome.steps_left * config.schedules.sample_time
        ism = peak_error * iae
        cost = figures.cost * outcome.steps_left if math.isfinite(figures.cost) else 0.0

    totals = row(batch.totals, copy)
    totals[IAE] += iae
    totals[TOTAL_COST] += cost
    totals[PEAK_ERROR] = max(totals[PEAK_ERROR], peak_error)
    return StepCharge(loss, ism, cost)
