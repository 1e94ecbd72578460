"""Advancing the finite volumes by one sample, in steps that adapt to the state.

The steps are those of the third-order strong-stability-preserving (SSP) Runge-Kutta method with
four stages. Where diffusion or a fast reaction would make that slow, they are damped
Runge-Kutta-Chebyshev steps (Verwer, Sommeijer and Hundsdorfer), whose stability limit grows with
the square of their stages. Each step changes the state in the workspace's rows.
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
from dpsgym.backends.numba.volumes.closure import close_ends, load_closed_state
from dpsgym.backends.numba.volumes.layout import Volumes, lay_out, update_coefficients
from dpsgym.backends.numba.volumes.rates import evaluate_rates
from dpsgym.backends.numba.volumes.stability import (
    SSP_STAGES,
    USE_SSP,
    fastest_rates,
    plan_steps,
    typical_operations,
)
from dpsgym.discretise.scheme import Discretisation
from dpsgym.discretise.volumes import CHEBYSHEV_DAMPING, Stencils

MARGIN = 1.25  # the factor by which the rates may rise within a sample before it is done again
NEARBY = 0.05  # the change of state, in half-ranges, within which the rates count as unchanged
MOST_TRIES = 6  # of one sample
MOST_EVALUATIONS = 200_000  # of the rates in one try
# The largest factors by which the planned rates grow from one try to the next.
CROSSING_GROWTH = 2
STIFFNESS_GROWTH = 10


def stepper(discretisation: Discretisation[Stencils]) -> Stepper:
    """Return the finite-volume stepper of a plant."""
    scheme = lay_out(discretisation)
    operations = typical_operations(discretisation.plant, scheme)
    return make_stepper(_advance, scheme, discretisation.sample_time, scheme.work_size, operations)


@inlined
def _ssp_step(scheme: Volumes, values: Pointer, work: Pointer, h: float) -> None:
    """Take four Euler steps of h / 2, and after the third go two thirds back to the start."""
    size = scheme.equations.fields * scheme.equations.stride
    q = at(work, scheme.rows)
    start = at(work, scheme.stages)
    rates = at(start, size)
    copy(q, size, start)
    for stage in range(SSP_STAGES):
        evaluate_rates(scheme, values, work, scheme.limiting, rates)
        combine(1.0, q, 0.5 * h, rates, size, q)
        if stage == 2:
            combine(1 / 3, q, 2 / 3, start, size, q)


@inlined
def _chebyshev_step(scheme: Volumes, values: Pointer, work: Pointer, h: float, stages: int) -> None:
    """Take a second-order Runge-Kutta-Chebyshev step of s stages.

    With the stages Y(j) and their rates F(j),

        Y(1) = Y(0) + b(1) w1 h F(0)
        Y(j) = Y(0) + μ (Y(j-1) - Y(0)) + ν (Y(j-2) - Y(0)) + α h (F(j-1) - a(j-1) F(0))

    where μ = 2 w0 b(j) / b(j-1), ν = -b(j) / b(j-2) and α = 2 w1 b(j) / b(j-1). With the Chebyshev
    polynomials T(j) at w0, b(j) = T''(j) / T'(j)², a(j) = 1 - b(j) T(j) and w1 = T'(s) / T''(s).
    """
    size = scheme.equations.fields * scheme.equations.stride
    q = at(work, scheme.rows)
    start = at(work, scheme.stages)
    rates = at(start, size)
    start_rates = at(start, 2 * size)
    older = at(start, 3 * size)

    # w1 has a closed form, since T(s) = cosh(s angle).
    w0 = 1 + CHEBYSHEV_DAMPING / stages**2
    angle = math.acosh(w0)
    root = math.sqrt(w0 * w0 - 1)
    final_dt = stages * math.sinh(stages * angle) / root
    w1 = final_dt * root * root / (stages**2 * math.cosh(stages * angle) - w0 * final_dt)

    # T, T' and T'' of the latest stage and of the stage before it, starting from T(1) and T(0).
    t = w0
    dt = 1.0
    ddt = 0.0
    older_t = 1.0
    older_dt = 0.0
    older_ddt = 0.0
    b = older_b = 0.25 / (w0 * w0)  # b(0) and b(1) are set to b(2)

    evaluate_rates(scheme, values, work, scheme.limiting, start_rates)
    copy(q, size, start)
    copy(q, size, older)
    combine(1.0, q, b * w1 * h, start_rates, size, q)
    for _ in range(stages - 1):
        a = 1 - b * t
        # The recurrence T(j) = 2 w0 T(j-1) - T(j-2), and its derivatives.
        new_ddt = 4 * dt + 2 * w0 * ddt - older_ddt
        new_dt = 2 * t + 2 * w0 * dt - older_dt
        new_t = 2 * w0 * t - older_t
        new_b = new_ddt / (new_dt * new_dt)
        mu = 2 * new_b * w0 / b
        nu = -new_b / older_b
        alpha_h = 2 * new_b * w1 / b * h

        evaluate_rates(scheme, values, work, scheme.limiting, rates)
        for n in range(0, size, WIDTH):
            latest = load(q, n)
            origin = load(start, n)
            moved = mu * (latest - origin) + nu * (load(older, n) - origin)
            store(q, n, origin + moved + alpha_h * (load(rates, n) - a * load(start_rates, n)))
            store(older, n, latest)

        older_t, t = t, new_t
        older_dt, dt = dt, new_dt
        older_ddt, ddt = ddt, new_ddt
        older_b, b = b, new_b


@inner
def _try_sample(
    scheme: Volumes, values: Pointer, work: Pointer, trace: Pointer, steps: int, stages: int
) -> bool:
    """Integrate over a sample with one plan of steps. Return whether the state stayed finite."""
    eq = scheme.equations
    q = at(work, scheme.rows)
    scratch = at(work, scheme.stages)
    h = scheme.step / steps
    # With shocks, each evaluation of the rates renews the speeds itself.
    renews_speeds = scheme.speeds_vary != 0 and scheme.shocks == 0
    for substep in range(scheme.substeps + 1):
        if substep > 0:  # row 0 of the trace has the readings at the sample's start
            for step in range(steps):
                if renews_speeds:
                    if step > 0:  # the first step finds the ends closed already
                        close_ends(scheme, values, work, scheme.limiting)
                    update_coefficients(scheme, values, work)
                if stages == USE_SSP:
                    _ssp_step(scheme, values, work, h)
                else:
                    _chebyshev_step(scheme, values, work, h, stages)
        close_ends(scheme, values, work, scheme.limiting)
        if condition_of(eq, q, values, scratch) == NOT_FINITE:
            return False
        evaluate(eq.measure, eq, q, values, at(trace, substep * eq.readings))
    return True


@inlined
def _has_moved(scheme: Volumes, before: Pointer, after: Pointer) -> bool:
    """Return whether any cell has changed by more than `NEARBY`."""
    eq = scheme.equations
    has_moved = False
    for field in range(scheme.state_count):
        for n in range(field * eq.stride + 1, field * eq.stride + eq.nodes - 1):
            has_moved |= abs(after[n] - before[n]) > NEARBY * scheme.spreads[field]
    return has_moved


@scheme_routine(Volumes)
def _advance(
    scheme: Volumes, state: Pointer, values: Pointer, work: Pointer, trace: Pointer
) -> None:
    """Advance the state by one sample.

    The steps are planned for the rates at the sample's start. If the rates at its end are much
    higher, it is done again in shorter steps. A sample that needs too much work ends in NaN.
    """
    eq = scheme.equations
    size = eq.fields * eq.stride
    q = at(work, scheme.rows)
    load_closed_state(scheme, state, values, work, scheme.limiting)
    crossing, stiffness = fastest_rates(scheme, values, work)
    for _ in range(MOST_TRIES):
        steps, stages = plan_steps(scheme.step, crossing, stiffness)
        evaluations_per_step = SSP_STAGES if stages == USE_SSP else stages
        if steps * evaluations_per_step * scheme.substeps > MOST_EVALUATIONS:
            break
        is_finite = _try_sample(scheme, values, work, trace, steps, stages)

        # A step is never longer than a substep, so every plan is stable at these rates.
        crossing = max(crossing, 0.5 / scheme.step)
        stiffness = max(stiffness, 1 / scheme.step)
        if not is_finite:
            final_crossing = math.inf
            final_stiffness = math.inf
        elif not scheme.is_linear and _has_moved(scheme, state, q):
            final_crossing, final_stiffness = fastest_rates(scheme, values, work)
        else:
            final_crossing = crossing
            final_stiffness = stiffness
        if final_crossing <= MARGIN * crossing and final_stiffness <= MARGIN * stiffness:
            copy(q, size, state)
            return

        crossing = min(max(crossing, final_crossing), CROSSING_GROWTH * crossing)
        stiffness = min(max(stiffness, final_stiffness), STIFFNESS_GROWTH * stiffness)
        load_closed_state(scheme, state, values, work, scheme.limiting)

    for n in range(size):
        state[n] = math.nan
    for substep in range(scheme.substeps + 1):
        evaluate(eq.measure, eq, state, values, at(trace, substep * eq.readings))
