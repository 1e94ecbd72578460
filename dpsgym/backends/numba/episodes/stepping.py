"""The episode logic, compiled once for every plant and for any number of copies."""

import math

from dpsgym._support.arrays import Array
from dpsgym.backends.numba.episodes.layout import (
    ALERT,
    ALERTED,
    BAD_ACTION,
    COST,
    COST_LOSS,
    IAE,
    ISM,
    KEY,
    LOSS,
    MOVE_LOSS,
    MOVEMENT,
    PEAK_ERROR,
    PENDING,
    REPORT_HEAD,
    REWARD,
    STEP,
    STEPPED,
    SUSPECT,
    TERMINATED,
    TIME,
    TOTALS_HEAD,
    TRUNCATED,
    UNRESOLVED,
    BatchState,
    EpisodeConfig,
)
from dpsgym.backends.numba.episodes.randomness import START, uniform
from dpsgym.backends.numba.episodes.schedules import (
    begin_ramps,
    begin_schedules,
    draw_parameters,
    follow_schedules,
    level,
)
from dpsgym.backends.numba.episodes.sensing import draw_biases, observe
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
def _rows(batch: BatchState, copy: int) -> tuple[Pointer, Pointer, Pointer, Pointer]:
    return (
        row(batch.states, copy),
        row(batch.values, copy),
        row(batch.reports, copy),
        row(batch.totals, copy),
    )


@inner
def _interpolate_start(config: EpisodeConfig, key: int, state: Pointer, values: Pointer) -> None:
    size, inputs = config.stepper.state_size, config.stepper.equations.inputs
    combine(0.0, row(config.start_states, 0), 0.0, row(config.start_states, 0), size, state)
    for k in range(inputs):
        values[k] = 0.0
    for corner in range(1 << len(config.start_shape)):
        weight, entry = 1.0, 0
        for axis in range(len(config.start_shape)):
            points, upper = config.start_shape[axis], (corner >> axis) & 1
            position = uniform(key, START, axis) * (points - 1)
            weight *= position % 1 if upper else 1 - position % 1
            entry = entry * points + min(int(position) + upper, points - 1)
        combine(1.0, state, weight, row(config.start_states, entry), size, state)
        for k in range(inputs):
            values[k] += weight * config.start_inputs[entry, k]


@inner
def _report(
    config: EpisodeConfig, batch: BatchState, copy: int, outputs: Pointer, is_finite: bool
) -> None:
    eq, plan = config.stepper.equations, config.schedules
    _, values, report, _ = _rows(batch, copy)
    report[TIME] = batch.counters[copy, STEP] * plan.sample_time
    for k in range(eq.outputs):
        if is_finite:
            report[REPORT_HEAD + k] = outputs[k]
        report[REPORT_HEAD + eq.outputs + k] = values[plan.first_setpoint + k]
    for k in range(eq.inputs):
        report[REPORT_HEAD + 2 * eq.outputs + k] = values[k]
    observe(config, batch, copy, is_finite)


@pasted
def _begin(config: EpisodeConfig, batch: BatchState, copy: int, thread: int, given: Array) -> None:
    stepper, plan, counters = config.stepper, config.schedules, batch.counters[copy]
    eq, trace = stepper.equations, row(batch.traces, thread)
    state, values, report, totals = _rows(batch, copy)
    counters[STEP] = counters[PENDING] = counters[ALERT] = 0
    for k in range(REPORT_HEAD):
        report[k] = 0.0
    for k in range(batch.totals.shape[1]):
        totals[k] = 0.0 if k < TOTALS_HEAD + eq.constraints else -math.inf
    draw_parameters(plan, batch, copy)
    draw_biases(config.sensing, batch, copy)
    _interpolate_start(config, counters[KEY], state, values)
    nominal = row(batch.last_steps, copy)
    for k in range(plan.first_setpoint):
        nominal[k] = values[k] if k < eq.inputs else plan.nominal[k]
    evaluate(eq.measure, eq, state, nominal, trace)
    begin_ramps(plan, batch, copy, trace)
    for _ in range(config.settling_steps):
        advance(stepper, state, values, _work(batch, copy, thread), trace)
    if config.settling_steps and condition_of(eq, state, values, trace) != RUNNING:
        _interpolate_start(config, counters[KEY], state, values)  # this plant does not settle
    for n in range(len(given)):
        if not math.isnan(given[n]):
            state[n] = given[n]
    evaluate(eq.measure, eq, state, values, trace)
    begin_schedules(plan, batch, copy, eq.inputs, trace)
    _report(config, batch, copy, trace, True)


@inlined
def _actuate(config: EpisodeConfig, actions: Pointer, values: Pointer, totals: Pointer) -> float:
    """Move the inputs toward their commands. Gives the squared move, in half-ranges."""
    plan, moved = config.schedules, 0.0
    for k in range(len(config.approaches)):
        applied, reach = (
            level(plan, k, 0.5 + 0.5 * min(max(actions[k], -1.0), 1.0)),
            config.reaches[k],
        )
        if config.approaches[k] < 1 or abs(applied - values[k]) > reach:
            applied = values[k] + min(
                max(config.approaches[k] * (applied - values[k]), -reach), reach
            )
        change = 2 * (applied - values[k]) / (plan.highs[k] - plan.lows[k])
        moved += change * change
        totals[MOVEMENT] += abs(change) if abs(change) > _ROUNDING else 0.0
        values[k] = applied
    return moved


@inlined
def _errors(
    config: EpisodeConfig, trace: Pointer, setpoints: Pointer
) -> tuple[float, float, float]:
    """The sample's integrals of the squared and the absolute error, and its largest error."""
    stepper, eq = config.stepper, config.stepper.equations
    ism = iae = peak = 0.0
    for substep in range(stepper.substeps + 1):
        for k in range(eq.outputs):
            error = abs(trace[substep * eq.readings + k] - setpoints[k])
            ism += stepper.time_weights[substep] * (error * error)
            iae += stepper.time_weights[substep] * error
            peak = max(peak, error)
    return ism, iae, peak


@inner
def _cost(config: EpisodeConfig, trace: Pointer, totals: Pointer) -> float:
    """Each constraint's largest excess along the plant, averaged over the sample and summed."""
    stepper, eq, cost = config.stepper, config.stepper.equations, 0.0
    times_over, peaks = at(totals, TOTALS_HEAD), at(totals, TOTALS_HEAD + eq.constraints)
    for substep in range(stepper.substeps + 1):
        for k in range(eq.constraints):
            profile = at(trace, (substep + 1) * eq.readings - (eq.constraints - k) * eq.stride)
            excess, weight = profile[0], stepper.time_weights[substep]
            for n in range(1, eq.nodes):
                excess = excess if profile[n] <= excess or math.isnan(excess) else profile[n]
            if not math.isfinite(excess):
                return math.nan
            cost += weight * max(excess, 0.0)
            times_over[k] += weight * (excess > 0)
            peaks[k] = max(peaks[k], excess)
    return cost / config.schedules.sample_time


@inner
def _review(
    config: EpisodeConfig, batch: BatchState, copy: int, thread: int, condition: int
) -> None:
    """Keep a last step that left no smooth state near the one before, for a finer solver to try."""
    eq, size = config.stepper.equations, config.stepper.state_size
    state, before, kept = (
        row(batch.states, copy),
        row(batch.spares, thread),
        row(batch.last_steps, copy),
    )
    is_suspect = condition == NOT_FINITE or is_unresolved(config.monitor, state)
    for field in range(eq.fields):
        for n in range(field * eq.stride, field * eq.stride + eq.nodes):
            is_suspect |= abs(state[n] - before[n]) > 2 * config.monitor.ranges[field]
    if is_suspect:
        batch.counters[copy, ALERT] = SUSPECT + UNRESOLVED * is_unresolved(config.monitor, before)
        copy_rows(before, size, kept)
        for k in range(batch.values.shape[1]):
            kept[size + k] = batch.values[copy, k]


@pasted
def _step(config: EpisodeConfig, batch: BatchState, copy: int, thread: int) -> None:
    stepper, plan, counters = config.stepper, config.schedules, batch.counters[copy]
    eq, trace = stepper.equations, row(batch.traces, thread)
    state, values, report, totals = _rows(batch, copy)
    move_charge = config.move_penalty * _actuate(config, row(batch.actions, copy), values, totals)
    copy_rows(state, stepper.state_size, row(batch.spares, thread))
    advance(stepper, state, values, _work(batch, copy, thread), trace)
    ism, iae, peak = _errors(config, trace, at(values, plan.first_setpoint))
    cost = _cost(config, trace, totals) if eq.constraints else 0.0
    condition = condition_of(eq, state, values, at(trace, stepper.trace_size))
    if not math.isfinite(ism + cost):
        condition, cost = NOT_FINITE, cost if math.isfinite(cost) else 0.0
    worst = config.worst_error
    if condition == RUNNING and peak > config.error_limit:
        condition, worst = OVER_LIMIT, config.error_limit
    is_watched = counters[STEP] % WATCH_PERIOD == WATCH_PERIOD - 1
    counters[ALERT] = UNRESOLVED * (is_watched and is_unresolved(config.monitor, state))
    if condition != RUNNING:  # charged for all the time left, so that failing early never pays
        _review(config, batch, copy, thread, condition)
        left, peak = max(plan.steps - counters[STEP], 1), worst
        ism, iae = peak**2 * left * plan.sample_time, peak * left * plan.sample_time
        cost *= left
    counters[STEP] += 1
    totals[MOVE_LOSS] += config.reward_scale * move_charge
    totals[COST_LOSS] += config.reward_scale * config.constraint_penalty * cost
    totals[IAE] += iae
    totals[PEAK_ERROR] = max(totals[PEAK_ERROR], peak)
    report[ISM] += ism
    report[COST], report[LOSS] = cost, report[ISM] + totals[MOVE_LOSS] + totals[COST_LOSS]
    report[REWARD] = -ism / config.reward_scale - move_charge - config.constraint_penalty * cost
    report[TERMINATED] = condition != RUNNING
    report[TRUNCATED] = condition == RUNNING and counters[STEP] >= plan.steps
    follow_schedules(plan, batch, copy, eq.inputs)
    _report(config, batch, copy, at(trace, stepper.substeps * eq.readings), condition != NOT_FINITE)


@kernel
def begin_pending(
    config: EpisodeConfig, batch: BatchState, first: int, stop: int, thread: int, given: Array
) -> None:
    """Start the episodes of the copies marked pending, from `given` wherever that is not NaN."""
    for copy in range(first, stop):
        if batch.counters[copy, PENDING]:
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
        if not batch.counters[copy, PENDING]:
            _step(config, batch, copy, thread)
            status = ALERTED if batch.counters[copy, ALERT] else status
    return status
