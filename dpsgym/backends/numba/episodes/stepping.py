"""The episode logic, compiled once for every plant and for any number of copies."""

import math

from dpsgym._support.arrays import Array
from dpsgym.backends.numba.episodes.layout import (
    ALERTED,
    BAD_ACTION,
    COST,
    IAE,
    ISM,
    LOSS,
    MOVEMENT,
    PEAK_ERROR,
    REPORT_HEAD,
    REWARD,
    STEPPED,
    SUSPECT,
    TERMINATED,
    TIME,
    TOTAL_COST,
    TOTALS_HEAD,
    TRUNCATED,
    UNRESOLVED,
    BatchState,
    EpisodeConfig,
)
from dpsgym.backends.numba.episodes.loss import charge, integrate
from dpsgym.backends.numba.episodes.randomness import LAGS, START, between, uniform
from dpsgym.backends.numba.episodes.schedules import (
    begin_ramps,
    begin_schedules,
    coming_at,
    corner_of,
    draw_parameters,
    follow_schedules,
    level,
)
from dpsgym.backends.numba.episodes.sensing import draw_instruments, noise, observe
from dpsgym.backends.numba.equations import evaluate
from dpsgym.backends.numba.monitor import is_unresolved
from dpsgym.backends.numba.native.algebra import combine
from dpsgym.backends.numba.native.algebra import copy as copy_rows
from dpsgym.backends.numba.native.jit import inlined, inner, kernel, pasted
from dpsgym.backends.numba.native.pointers import Pointer, at, row
from dpsgym.backends.numba.stepper import NOT_FINITE, OVER_LIMIT, RUNNING, advance, condition_of

WATCH_PERIOD = 4  # steps between tests of the resolution
_ROUNDING = 2.0**-23  # of a float32 action, which is no movement


@inlined
def _work(batch: BatchState, copy: int, thread: int) -> Pointer:
    return row(batch.works, copy if len(batch.works) == len(batch.states) else thread)


@inlined
def _rows(batch: BatchState, copy: int) -> tuple[Pointer, Pointer, Pointer]:
    return row(batch.states, copy), row(batch.values, copy), row(batch.reports, copy)


@inner
def _interpolate_start(config: EpisodeConfig, key: int, state: Pointer, values: Pointer) -> None:
    size = config.stepper.state_size
    inputs = config.stepper.equations.inputs
    combine(0.0, row(config.start_states, 0), 0.0, row(config.start_states, 0), size, state)
    for k in range(inputs):
        values[k] = 0.0
    for corner in range(1 << len(config.start_shape)):
        entry, weight = corner_of(config.start_shape, corner, key, START, 0)
        if not len(config.start_shape):
            entry = int(uniform(key, START, 0) * len(config.start_states))
        combine(1.0, state, weight, row(config.start_states, entry), size, state)
        for k in range(inputs):
            values[k] += weight * config.start_inputs[entry, k]


@inner
def _report(
    config: EpisodeConfig, batch: BatchState, copy: int, outputs: Pointer, is_finite: bool
) -> None:
    eq = config.stepper.equations
    plan = config.schedules
    _, values, report = _rows(batch, copy)
    report[TIME] = batch.steps[copy] * plan.sample_time
    for k in range(eq.outputs):
        if is_finite:
            report[REPORT_HEAD + k] = outputs[k]
        report[REPORT_HEAD + eq.outputs + k] = values[plan.first_setpoint + k]
    for k in range(eq.inputs):
        report[REPORT_HEAD + 2 * eq.outputs + k] = values[k]
    observe(config, batch, copy, is_finite)


@inner
def _draw_lags(config: EpisodeConfig, batch: BatchState, copy: int) -> None:
    for k in range(len(config.lags)):
        lag = between(config.lags[k, 0], config.lags[k, 1], batch.keys[copy], LAGS, k)
        batch.lags[copy, k] = lag
        batch.approaches[copy, k] = -math.expm1(-config.schedules.sample_time / lag) if lag else 1.0


@pasted
def _begin(config: EpisodeConfig, batch: BatchState, copy: int, thread: int, given: Array) -> None:
    stepper = config.stepper
    plan = config.schedules
    eq = stepper.equations
    trace = row(batch.traces, thread)
    state, values, report = _rows(batch, copy)
    batch.steps[copy] = batch.pending[copy] = batch.alerts[copy] = 0
    for k in range(REPORT_HEAD):
        report[k] = 0.0
    for k in range(batch.totals.shape[1]):
        is_peak = 0 <= k - TOTALS_HEAD - eq.constraints < eq.constraints
        batch.totals[copy, k] = -math.inf if is_peak else 0.0
    for k in range(batch.losses.shape[1]):
        batch.losses[copy, k] = 0.0
    draw_parameters(plan, batch, copy)
    draw_instruments(config.sensing, batch, copy)
    _draw_lags(config, batch, copy)
    _interpolate_start(config, batch.keys[copy], state, values)
    nominal = row(batch.last_steps, copy)
    for k in range(plan.first_setpoint):
        nominal[k] = values[k] if k < eq.inputs else plan.nominal[k]
    evaluate(eq.measure, eq, state, nominal, trace)
    begin_ramps(plan, batch, copy, trace)
    for _ in range(config.settling_steps):
        advance(stepper, state, values, _work(batch, copy, thread), trace)
    if config.settling_steps and condition_of(eq, state, values, trace) != RUNNING:
        _interpolate_start(config, batch.keys[copy], state, values)  # this plant does not settle
    for n in range(len(given)):
        if not math.isnan(given[n]):
            state[n] = given[n]
    evaluate(eq.measure, eq, state, values, trace)
    begin_schedules(plan, batch, copy, eq.inputs, trace)
    _report(config, batch, copy, trace, True)


@inlined
def _actuate(config: EpisodeConfig, batch: BatchState, copy: int, moves: Pointer) -> None:
    """Move the inputs toward their commands, and note by how many half-ranges."""
    plan = config.schedules
    values = row(batch.values, copy)
    for k in range(len(config.reaches)):
        applied = level(plan, k, 0.5 + 0.5 * min(max(batch.actions[copy, k], -1.0), 1.0))
        approach = batch.approaches[copy, k]
        reach = config.reaches[k]
        if approach < 1 or abs(applied - values[k]) > reach:
            applied = values[k] + min(max(approach * (applied - values[k]), -reach), reach)
        moves[k] = 2 * (applied - values[k]) / (plan.highs[k] - plan.lows[k])
        batch.totals[copy, MOVEMENT] += abs(moves[k]) if abs(moves[k]) > _ROUNDING else 0.0
        values[k] = applied


@inner
def _review(
    config: EpisodeConfig, batch: BatchState, copy: int, thread: int, condition: int
) -> None:
    """Keep a last step that left no smooth state near the one before, for a finer solver to try."""
    eq = config.stepper.equations
    size = config.stepper.state_size
    state = row(batch.states, copy)
    before = row(batch.spares, thread)
    kept = row(batch.last_steps, copy)
    is_suspect = condition == NOT_FINITE or is_unresolved(config.monitor, state)
    for field in range(eq.fields):
        for n in range(field * eq.stride, field * eq.stride + eq.nodes):
            is_suspect |= abs(state[n] - before[n]) > 2 * config.monitor.ranges[field]
    if is_suspect:
        batch.alerts[copy] = SUSPECT + UNRESOLVED * is_unresolved(config.monitor, before)
        copy_rows(before, size, kept)
        for k in range(batch.values.shape[1]):
            kept[size + k] = batch.values[copy, k]


@pasted
def _step(config: EpisodeConfig, batch: BatchState, copy: int, thread: int) -> None:
    stepper = config.stepper
    plan = config.schedules
    eq = stepper.equations
    trace = row(batch.traces, thread)
    state, values, report = _rows(batch, copy)
    _actuate(config, batch, copy, at(row(batch.signals, thread), eq.outputs))
    copy_rows(state, stepper.state_size, row(batch.spares, thread))
    advance(stepper, state, values, _work(batch, copy, thread), trace)
    ism, iae, peak, cost = integrate(config, batch, copy, thread)
    condition = condition_of(eq, state, values, at(trace, stepper.trace_size))
    if not math.isfinite(iae * peak + cost):
        condition = NOT_FINITE
        cost = cost if math.isfinite(cost) else 0.0
    worst = config.worst_error
    if condition == RUNNING and peak > config.error_limit:
        condition = OVER_LIMIT
        worst = config.error_limit
    is_watched = batch.steps[copy] % WATCH_PERIOD == WATCH_PERIOD - 1
    batch.alerts[copy] = UNRESOLVED * (is_watched and is_unresolved(config.monitor, state))
    left = 0
    if condition != RUNNING:
        _review(config, batch, copy, thread, condition)
        left = max(plan.steps - batch.steps[copy], 1)
        peak = worst
        iae = worst * left * plan.sample_time
        cost = cost * left
        ism = worst * iae
    batch.steps[copy] += 1
    batch.totals[copy, IAE] += iae
    batch.totals[copy, TOTAL_COST] += cost
    batch.totals[copy, PEAK_ERROR] = max(batch.totals[copy, PEAK_ERROR], peak)
    loss = charge(config, batch, copy, thread, left, worst)
    report[ISM] = report[ISM] + ism
    report[LOSS] = 0.0
    for part in range(batch.losses.shape[1]):
        report[LOSS] += batch.losses[copy, part]
    report[COST], report[REWARD] = cost, -loss / config.reward_scale
    report[TERMINATED] = condition != RUNNING
    report[TRUNCATED] = condition == RUNNING and batch.steps[copy] >= plan.steps
    follow_schedules(plan, batch, copy, eq.inputs)
    _report(config, batch, copy, at(trace, stepper.substeps * eq.readings), condition != NOT_FINITE)


@kernel
def begin_pending(
    config: EpisodeConfig, batch: BatchState, first: int, stop: int, thread: int, given: Array
) -> None:
    """Start the episodes of the copies marked pending, from `given` wherever that is not NaN."""
    for copy in range(first, stop):
        if batch.pending[copy]:
            _begin(config, batch, copy, thread, given)


@kernel
def step_running(
    config: EpisodeConfig, batch: BatchState, first: int, stop: int, thread: int
) -> int:
    """Step the copies not marked pending. On a bad action it does nothing."""
    for copy in range(first, stop):
        for k in range(batch.actions.shape[1]):
            if not math.isfinite(batch.actions[copy, k]):
                return BAD_ACTION
    status = STEPPED
    for copy in range(first, stop):
        if not batch.pending[copy]:
            _step(config, batch, copy, thread)
            status = ALERTED if batch.alerts[copy] else status
    return status


@kernel
def skip_steps(
    config: EpisodeConfig, batch: BatchState, setpoints: Array, coming: Array, noises: Array
) -> None:
    """Take copy 0's schedules through some steps with no plant, and note what each has drawn."""
    plan = config.schedules
    for step in range(len(setpoints)):
        if step:
            batch.steps[0] += 1
            follow_schedules(plan, batch, 0, config.stepper.equations.inputs)
        for k in range(setpoints.shape[1]):
            setpoints[step, k] = batch.values[0, plan.first_setpoint + k]
        for later in range(step + plan.lead if step else 0, step + plan.lead + 1):
            for k in range(coming.shape[1]):
                coming[later, k] = coming_at(plan, batch, 0, later)[k]
        for instrument in range(noises.shape[1]):
            noises[step, instrument] = noise(config.sensing, batch, 0, instrument)
