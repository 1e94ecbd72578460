"""The array form of `discretise.volumes`: a conservative method of lines on finite volumes.

It takes as many steps and stages as its envelope needs. Both of its Runge-Kutta methods have the
stages Y(j), with the rates F(j), of the form

    Y(j) = Y(0) + μ (Y(j-1) - Y(0)) + ν (Y(j-2) - Y(0)) + h (α F(j-1) + γ F(0)).

So a method is a table with a row of μ, ν, α and γ for each stage.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Chebyshev

from dpsgym._support.arrays import Array
from dpsgym.backends.jax.closure import Closure, EndSolver
from dpsgym.backends.jax.equations import JaxEquations, Values
from dpsgym.backends.jax.reconstruction import reconstruct
from dpsgym.backends.jax.stepper import MARGIN, Envelope, JaxStepper, run_substeps
from dpsgym.backends.numba.volumes.layout import lay_out
from dpsgym.backends.numba.volumes.stability import USE_SSP, steps_for
from dpsgym.discretise.scheme import Discretisation
from dpsgym.discretise.volumes import (
    AHEAD,
    BEHIND,
    CHEBYSHEV_DAMPING,
    CURVATURE,
    DAMPING,
    GRADIENT,
    ROWS,
    SLOPE,
    Stencils,
)

# The third-order strong-stability-preserving method with four stages.
SSP_METHOD = np.array(
    [
        [1, 0, 1 / 2, 0],
        [1, 0, 1 / 2, 0],
        [1 / 3, 0, 1 / 6, 0],
        [1, 0, 1 / 2, 0],
    ]
)


def _chebyshev_method(stages: int) -> Array:
    """Return the second-order Runge-Kutta-Chebyshev method of Verwer, Sommeijer and Hundsdorfer."""
    w0 = 1 + CHEBYSHEV_DAMPING / stages**2
    # The Chebyshev polynomials T(0) to T(stages) at w0, and their first two derivatives.
    polynomials = [Chebyshev.basis(j) for j in range(stages + 1)]
    t = np.array([polynomial(w0) for polynomial in polynomials])
    dt = np.array([polynomial.deriv(1)(w0) for polynomial in polynomials])
    ddt = np.array([polynomial.deriv(2)(w0) for polynomial in polynomials])
    w1 = dt[-1] / ddt[-1]
    b = np.pad(ddt[2:] / dt[2:] ** 2, (2, 0), "edge")  # b(0) and b(1) are set to b(2)
    a = 1 - b * t

    first_stage = [0, 0, b[1] * w1, 0]
    mu = 2 * w0 * b[2:] / b[1:-1]
    nu = -b[2:] / b[:-2]
    alpha = 2 * w1 * b[2:] / b[1:-1]
    gamma = -alpha * a[1:-1]
    return np.vstack([first_stage, np.column_stack([mu, nu, alpha, gamma])])


def plan(discretisation: Discretisation[Stencils], envelope: Envelope) -> tuple[int, Array]:
    """Return the number of steps in a substep, and their method, with the shape (stages, 4)."""
    scheme = lay_out(discretisation)
    steps, stages = steps_for(scheme, envelope.profiles, envelope.values, MARGIN)
    if stages == USE_SSP:
        return steps, SSP_METHOD
    return steps, _chebyshev_method(stages)


def _divergence(stencils: Stencils, at_faces: jax.Array) -> jax.Array:
    """Return a row of nodes with each cell's difference of face values over its width."""
    return jnp.pad(jnp.diff(at_faces), 1) * stencils.per_width


def _transport_rows(
    stencils: Stencils, field: int, q: jax.Array, speeds: jax.Array
) -> dict[int, jax.Array]:
    """Return a field's values at the faces, and its slope and upwind damping in the cells.

    The slope and the damping together make the local Lax-Friedrichs flux.
    """
    spread = stencils.spreads[field]
    smooth = stencils.limiting**2
    scaled = reconstruct(q / spread, stencils.break_faces, stencils.directions[field], smooth)
    behind = spread * scaled.behind
    ahead = spread * scaled.ahead
    node_speeds = jnp.abs(speeds)
    face_speeds = jnp.maximum(node_speeds[:-1], node_speeds[1:])
    return {
        BEHIND: behind,
        AHEAD: ahead,
        SLOPE: _divergence(stencils, (behind + ahead) / 2),
        DAMPING: _divergence(stencils, face_speeds * (ahead - behind) / 2),
    }


def _diffusion_rows(stencils: Stencils, q: jax.Array) -> dict[int, jax.Array]:
    """Return a field's gradient at the faces, and its curvature in the cells."""
    # The outer faces take one-sided differences of three nodes, counted from the end inward.
    end_nodes = jnp.stack([q[:3], q[:-4:-1]])
    left, right = jnp.sum(stencils.end_gradients * end_nodes, axis=1)
    inside = jnp.diff(q[1:-1]) * stencils.per_gap[1:-2]
    gradients = jnp.concatenate([left[None], inside, right[None]])
    return {GRADIENT: gradients, CURVATURE: _divergence(stencils, gradients)}


def _rates(
    stencils: Stencils, equations: JaxEquations, q: list[jax.Array], values: Values
) -> jax.Array:
    """Return the time derivative of a state with closed ends, with the shape (fields, nodes).

    The rates at the two end nodes mean nothing.
    """
    fields = len(q)
    nodes = len(q[0])
    speeds = equations.rows("speeds", q, values)
    rows = dict(enumerate(q))
    for field in range(fields):
        derived: dict[int, jax.Array] = {}
        if stencils.carried[field]:
            derived |= _transport_rows(stencils, field, q[field], speeds[field])
        if stencils.needs_gradients[field]:
            derived |= _diffusion_rows(stencils, q[field])
        for quantity, row in derived.items():
            # A row of faces is one entry short of a row of nodes.
            rows[quantity * fields + field] = jnp.pad(row, (0, nodes - len(row)), "edge")
    for k, flux in enumerate(equations.rows("fluxes", rows, values)):
        rows[ROWS * fields + k] = _divergence(stencils, flux[:-1])
    return jnp.stack(equations.rows("rates", rows, values))


class _StageState(NamedTuple):
    """What one Runge-Kutta stage hands to the next."""

    latest: jax.Array  # Y(j-1)
    older: jax.Array  # Y(j-2)
    start: jax.Array  # Y(0)
    start_rates: jax.Array  # F(0)
    closure: Closure


class _ClosedState(NamedTuple):
    """What one substep hands to the next: profiles whose ends are closed, and their closure."""

    profiles: jax.Array
    closure: Closure


def stepper(discretisation: Discretisation[Stencils], envelope: Envelope) -> JaxStepper:
    """Return the finite-volume stepper of a plant."""
    stencils = discretisation.constants
    equations = JaxEquations(discretisation.equations, discretisation.tables)
    end_solver = EndSolver(discretisation.plant, stencils, equations)
    steps, method = plan(discretisation, envelope)
    h = discretisation.step / steps
    # One loop runs over all the stages of all the steps in a substep.
    all_stages = np.tile(method, (steps, 1))
    starts_a_step = np.arange(len(all_stages)) % len(method) == 0

    def advance(profiles: jax.Array, values: Values) -> jax.Array:
        def closed(q: jax.Array, closure: Closure) -> _ClosedState:
            rows, closure = end_solver.close(q, values, closure)
            return _ClosedState(jnp.stack(rows), closure)

        @jax.checkpoint  # so that a gradient need not store each stage's intermediate rows
        def stage(
            state: _StageState, scheduled: tuple[jax.Array, jax.Array]
        ) -> tuple[_StageState, None]:
            (mu, nu, alpha, gamma), is_first = scheduled
            rows, closure = end_solver.close(state.latest, values, state.closure)
            rates = _rates(stencils, equations, rows, values)
            start = jnp.where(is_first, state.latest, state.start)
            start_rates = jnp.where(is_first, rates, state.start_rates)
            q = start + mu * (state.latest - start) + nu * (state.older - start)
            q += h * (alpha * rates + gamma * start_rates)
            return _StageState(q, state.latest, start, start_rates, closure), None

        def substep(state: _ClosedState) -> tuple[_ClosedState, jax.Array]:
            q = state.profiles
            # The first stage reads only `latest`, so the other arrays just give the shapes.
            first = _StageState(q, q, q, q, state.closure)
            last, _ = jax.lax.scan(stage, first, (all_stages, starts_a_step))
            state = closed(last.latest, last.closure)
            return state, state.profiles

        initial = closed(profiles, end_solver.solve(profiles, values))
        return run_substeps(substep, initial, initial.profiles, discretisation.substeps)

    return advance
