"""Advancing the finite volumes by one sample, in steps that follow the state.

Steps are those of the third-order SSP Runge-Kutta method with four stages. Where diffusion or a
fast reaction would make that slow, they are damped Runge-Kutta-Chebyshev steps (Verwer, Sommeijer
and Hundsdorfer), whose stability grows with the square of their stages.
"""

import math

from dpsgym.backends.numba.equations import evaluate
from dpsgym.backends.numba.native.algebra import combine, copy
from dpsgym.backends.numba.native.jit import inlined, inner
from dpsgym.backends.numba.native.lanes import WIDTH, load, store
from dpsgym.backends.numba.native.pointers import Pointer, at
from dpsgym.backends.numba.stepper import (
    NOT_FINITE,
    Stepper,
    condition_of,
    make_stepper,
    scheme_routine,
)
from dpsgym.backends.numba.volumes.closure import close
from dpsgym.backends.numba.volumes.layout import Volumes, lay_out, run
from dpsgym.backends.numba.volumes.rates import evaluate_rates
from dpsgym.backends.numba.volumes.stability import (
    MOST_EVALUATIONS,
    fastest_rates,
    load_state,
    plan_steps,
    typical_cost,
)
from dpsgym.discretise.scheme import Discretisation
from dpsgym.discretise.volumes import CHEBYSHEV_DAMPING, Stencils

MARGIN = 1.25  # by which the rates may rise within a sample before that is done again
MOST_TRIES = 6
NEARBY = 0.05  # half-ranges, within which the rates are taken to stay as they are


def stepper(discretisation: Discretisation[Stencils]) -> Stepper:
    scheme = lay_out(discretisation)
    cost = typical_cost(discretisation.plant, scheme)
    return make_stepper(_advance, scheme, discretisation.sample_time, scheme.work_size, cost)


@inlined
def _ssp_step(scheme: Volumes, values: Pointer, work: Pointer, step: float) -> None:
    size = scheme.equations.fields * scheme.equations.stride
    q = at(work, scheme.rows)
    first = at(work, scheme.stages)
    rates = at(work, scheme.stages + size)
    copy(q, size, first)
    for stage in range(4):
        evaluate_rates(scheme, values, work, scheme.limiting, rates)
        combine(1.0, q, 0.5 * step, rates, size, q)
        if stage == 2:
            combine(1 / 3, q, 2 / 3, first, size, q)


@inlined
def _chebyshev_step(
    scheme: Volumes, values: Pointer, work: Pointer, step: float, stages: int
) -> None:
    size = scheme.equations.fields * scheme.equations.stride
    q = at(work, scheme.rows)
    first = at(work, scheme.stages)
    rates = at(work, scheme.stages + size)
    first_rates = at(rates, size)
    older = at(rates, 2 * size)
    # The Chebyshev polynomial T(j) and its derivatives at w0, from cosh(j angle).
    w0 = 1 + CHEBYSHEV_DAMPING / stages**2
    angle = math.acosh(w0)
    root = math.sqrt(w0 * w0 - 1)
    slope = stages * math.sinh(stages * angle) / root
    w1 = slope * root * root / (stages**2 * math.cosh(stages * angle) - w0 * slope)
    t, t_slope, t_curvature, s, s_slope, s_curvature = w0, 1.0, 0.0, 1.0, 0.0, 0.0  # T(1) and T(0)
    b = older_b = 0.25 / (w0 * w0)
    evaluate_rates(scheme, values, work, scheme.limiting, first_rates)
    copy(q, size, first)
    copy(q, size, older)
    combine(1.0, q, b * w1 * step, first_rates, size, q)
    for _ in range(stages - 1):
        a = 1 - b * t
        t_curvature, s_curvature = 4 * t_slope + 2 * w0 * t_curvature - s_curvature, t_curvature
        t_slope, s_slope = 2 * t + 2 * w0 * t_slope - s_slope, t_slope
        t, s = 2 * w0 * t - s, t
        new_b = t_curvature / (t_slope * t_slope)
        mu = 2 * new_b * w0 / b
        nu = -new_b / older_b
        push = 2 * new_b * w1 / b * step
        evaluate_rates(scheme, values, work, scheme.limiting, rates)
        for n in range(0, size, WIDTH):
            last = load(q, n)
            start = load(first, n)
            moved = mu * (last - start) + nu * (load(older, n) - start)
            store(q, n, start + moved + push * (load(rates, n) - a * load(first_rates, n)))
            store(older, n, last)
        b, older_b = new_b, b


@inner
def _sweep(
    scheme: Volumes, values: Pointer, work: Pointer, trace: Pointer, steps: int, stages: int
) -> bool:
    """Gives whether the state stayed finite."""
    eq = scheme.equations
    q = at(work, scheme.rows)
    scratch = at(work, scheme.stages)
    for substep in range(scheme.substeps + 1):
        for step in range(steps if substep else 0):
            if scheme.speeds_vary and not scheme.shocks:
                if step:
                    close(scheme, values, work, scheme.limiting)
                run(scheme, scheme.speeds, values, work, at(work, scheme.coefficients))
            if stages:
                _chebyshev_step(scheme, values, work, scheme.step / steps, stages)
            else:
                _ssp_step(scheme, values, work, scheme.step / steps)
        close(scheme, values, work, scheme.limiting)
        if condition_of(eq, q, values, scratch) == NOT_FINITE:
            return False
        evaluate(eq.measure, eq, q, values, at(trace, substep * eq.readings))
    return True


@inlined
def _has_moved(scheme: Volumes, before: Pointer, after: Pointer) -> bool:
    eq = scheme.equations
    moved = False
    for field in range(scheme.state_count):
        for n in range(field * eq.stride + 1, field * eq.stride + eq.nodes - 1):
            moved |= abs(after[n] - before[n]) > NEARBY * scheme.spreads[field]
    return moved


@scheme_routine(Volumes)
def _advance(
    scheme: Volumes, state: Pointer, values: Pointer, work: Pointer, trace: Pointer
) -> None:
    """A sample that cannot be done within the limit on work ends in NaN."""
    eq = scheme.equations
    q = at(work, scheme.rows)
    size = eq.fields * eq.stride
    load_state(scheme, state, values, work)
    crossing, stiffness = fastest_rates(scheme, values, work)
    for _ in range(MOST_TRIES):
        steps, stages = plan_steps(scheme.step, crossing, stiffness)
        if steps * (stages or 4) * scheme.substeps > MOST_EVALUATIONS:
            break
        is_finite = _sweep(scheme, values, work, trace, steps, stages)
        # Each step is at least as short as these rates ask.
        crossing = max(crossing, 0.5 / scheme.step)
        stiffness = max(stiffness, 1 / scheme.step)
        last_crossing = crossing
        last_stiffness = stiffness
        if not is_finite:
            last_crossing = last_stiffness = math.inf
        elif not scheme.is_linear and _has_moved(scheme, state, q):
            last_crossing, last_stiffness = fastest_rates(scheme, values, work)
        if last_crossing <= MARGIN * crossing and last_stiffness <= MARGIN * stiffness:
            copy(q, size, state)
            return
        crossing = min(max(crossing, last_crossing), 2 * crossing)
        stiffness = min(max(stiffness, last_stiffness), 10 * stiffness)
        load_state(scheme, state, values, work)
    for n in range(size):
        state[n] = math.nan
    for substep in range(scheme.substeps + 1):
        evaluate(eq.measure, eq, state, values, at(trace, substep * eq.readings))
