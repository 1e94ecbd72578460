"""The array form of `discretise.volumes`, with as many steps and stages as its envelope needs."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import sympy
from numpy.polynomial import Chebyshev

from dpsgym._support.arrays import Array
from dpsgym.backends.jax.equations import Equations, Values
from dpsgym.backends.jax.reconstruction import extrapolated, faces
from dpsgym.backends.jax.stepper import MARGIN, Envelope, Stepper, trace
from dpsgym.backends.numba.volumes.layout import lay_out
from dpsgym.backends.numba.volumes.stability import steps_for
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
from dpsgym.model import Plant
from dpsgym.model.symbols import Nonlocal, point

MOST_ITERATIONS = 50
# A stage is  Y(j) = Y(0) + μ (Y(j-1) - Y(0)) + ν (Y(j-2) - Y(0)) + h (α F(j-1) + γ F(0)).
# A method has a row of μ, ν, α and γ for each. This is the third-order SSP method with four.
SSP = np.array([[1, 0, 1 / 2, 0], [1, 0, 1 / 2, 0], [1 / 3, 0, 1 / 6, 0], [1, 0, 1 / 2, 0]])


def _chebyshev_method(stages: int) -> Array:
    """Verwer, Sommeijer and Hundsdorfer's, of second order."""
    w0 = 1 + CHEBYSHEV_DAMPING / stages**2
    polynomials = [Chebyshev.basis(j) for j in range(stages + 1)]
    t, slope, curvature = (np.array([p.deriv(k)(w0) for p in polynomials]) for k in range(3))
    w1 = slope[-1] / curvature[-1]
    b = np.pad(curvature[2:] / slope[2:] ** 2, (2, 0), "edge")
    alpha = 2 * w1 * b[2:] / b[1:-1]
    later = [2 * w0 * b[2:] / b[1:-1], -b[2:] / b[:-2], alpha, -alpha * (1 - b * t)[1:-1]]
    return np.vstack([[0, 0, b[1] * w1, 0], np.transpose(later)])


def _has_affine_ends(plant: Plant) -> bool:
    """Whether the conditions are linear in the fields' ends, with factors fixed for a sample."""
    lumped = {field.symbol for field in plant.fields if field.is_lumped}
    for equation in plant.boundary:
        ends = {p: sympy.Dummy(real=True) for p in equation.atoms(point) if p.args[0] not in lumped}
        residual = (equation.lhs - equation.rhs).xreplace(ends)
        if any(residual.diff(end).has(Nonlocal, *ends.values()) for end in ends.values()):
            return False
    return True


class _Closure(NamedTuple):
    """How much of each free end meets the conditions, and the inverse of their Jacobian by that."""

    amounts: jax.Array
    inverse: jax.Array


class _Stages(NamedTuple):
    """Y(j-1), Y(j-2), Y(0) and F(0)."""

    last: jax.Array
    older: jax.Array
    start: jax.Array
    first_rates: jax.Array


class _Lines:
    """The ordinary differential equations of the cells."""

    def __init__(self, discretisation: Discretisation[Stencils]) -> None:
        self.stencils = stencils = discretisation.constants
        self.equations = Equations(discretisation.equations, discretisation.tables)
        self.smooth = stencils.limiting**2
        self.fields = len(stencils.spreads)
        is_affine = _has_affine_ends(discretisation.plant) and not stencils.waves_turn
        self.iterations = 1 if is_affine else 2

    def _extrapolated(self, q: jax.Array) -> list[jax.Array]:
        """With each end from the cells beside it."""
        rows = list(q)
        for k in np.flatnonzero(~self.stencils.lumped):
            cells = q[k, 1:-1]
            spread = self.stencils.spreads[k]
            left, right = (
                spread * extrapolated(inward[:4] / spread, self.smooth)
                for inward in (cells, cells[::-1])
            )
            rows[k] = jnp.concatenate([left[None], cells, right[None]])
        return rows

    def _moved(
        self, rows: list[jax.Array], amounts: jax.Array, changes: jax.Array | Array
    ) -> list[jax.Array]:
        """With each end moved by the free ends on its side."""
        stencils = self.stencils
        rows = list(rows)
        for k in np.flatnonzero(~stencils.lumped):
            matters = stencils.waves_turn | (stencils.free_changes[:, k] != 0)
            left, right = (
                rows[k][-side]
                + sum(
                    amounts[j] * changes[j, k]
                    for j in np.flatnonzero(matters & (stencils.free_sides == side))
                )
                for side in range(2)
            )
            rows[k] = jnp.concatenate([left[None], rows[k][1:-1], right[None]])
        return rows

    def _ends(self, q: jax.Array, values: Values) -> Callable[[jax.Array], list[jax.Array]]:
        """From the free ends' amounts to the rows. Waves that turn follow the midpoint rule."""
        rows = self._extrapolated(q)
        usual = self.stencils.free_changes
        if not self.stencils.waves_turn:
            return lambda amounts: self._moved(rows, amounts, usual)

        def waves(at: list[jax.Array]) -> jax.Array:
            return self.equations.numbers("waves", at, values).reshape(usual.shape)

        tangents = waves(rows)
        return lambda a: self._moved(rows, a, waves(self._moved(rows, a / 2, tangents)))

    def closure(self, q: jax.Array, values: Values) -> _Closure:
        """By Newton's method. Only the steps of `closed`, which follow, carry a gradient."""
        amounts = jnp.zeros(len(self.stencils.free_sides))
        tolerance = jnp.finfo(amounts.dtype).eps ** 0.5
        if self.iterations > 1:
            q, values = jax.lax.stop_gradient((q, values))
        ends = self._ends(q, values)

        def missed(amounts: jax.Array) -> tuple[jax.Array, jax.Array]:
            residuals = self.equations.numbers("residuals", ends(amounts), values)
            return residuals, residuals

        def newton(state: tuple[_Closure, jax.Array, int]) -> tuple[_Closure, jax.Array, int]:
            (amounts, _), _, count = state
            jacobian, residuals = jax.jacfwd(missed, has_aux=True)(amounts)
            inverse = jnp.linalg.inv(jacobian)
            length = jnp.abs(step := inverse @ residuals).sum()
            return _Closure(amounts - step / jnp.maximum(length, 1), inverse), length, count + 1

        if self.iterations == 1:
            return _Closure(amounts, jnp.linalg.inv(jax.jacfwd(missed)(amounts)[0]))
        (amounts, inverse), length, _ = jax.lax.while_loop(
            lambda state: (state[1] > tolerance) & (state[2] < MOST_ITERATIONS),
            newton,
            (_Closure(amounts, jnp.eye(len(amounts))), jnp.array(jnp.inf, float), 0),
        )
        return _Closure(jnp.where(length < 100 * tolerance, amounts, jnp.nan), inverse)

    def closed(
        self, q: jax.Array, values: Values, closure: _Closure
    ) -> tuple[list[jax.Array], _Closure]:
        """With ends that meet the conditions, by steps that keep the closure's Jacobian."""
        ends = self._ends(q, values)

        def corrected(_: int, amounts: jax.Array) -> jax.Array:
            missed = self.equations.numbers("residuals", ends(amounts), values)
            return amounts - jnp.sum(closure.inverse * missed, axis=1)

        is_short = not self.stencils.waves_turn  # or else, unrolled, it takes minutes to compile
        amounts = jax.lax.fori_loop(0, self.iterations, corrected, closure.amounts, unroll=is_short)
        return ends(amounts), _Closure(amounts, closure.inverse)

    def _divergence(self, at_faces: jax.Array) -> jax.Array:
        return jnp.pad(jnp.diff(at_faces), 1) * self.stencils.per_width

    def rates(self, q: list[jax.Array], values: Values) -> jax.Array:
        stencils = self.stencils
        rows = dict(enumerate(q))

        def keep(kind: int, field: int, row: jax.Array) -> None:
            """A row of faces is one short of a row of nodes."""
            rows[kind * self.fields + field] = jnp.pad(row, (0, len(q[0]) - len(row)), "edge")

        speeds = self.equations.rows("speeds", q, values)
        for k in np.flatnonzero(stencils.carried).tolist():
            spread = stencils.spreads[k]
            speed = jnp.abs(speeds[k])
            seen = faces(q[k] / spread, stencils.break_faces, stencils.directions[k], self.smooth)
            behind, ahead = (spread * side for side in seen)
            keep(BEHIND, k, behind)
            keep(AHEAD, k, ahead)
            keep(SLOPE, k, self._divergence((behind + ahead) / 2))
            # The local Lax-Friedrichs flux.
            keep(
                DAMPING,
                k,
                self._divergence(jnp.maximum(speed[:-1], speed[1:]) * (ahead - behind) / 2),
            )
        for k in np.flatnonzero(stencils.sloped).tolist():
            first, last = jnp.sum(stencils.end_slopes * jnp.stack([q[k][:3], q[k][:-4:-1]]), axis=1)
            inside = jnp.diff(q[k][1:-1]) * stencils.per_gap[1:-2]
            keep(GRADIENT, k, gradients := jnp.concatenate([first[None], inside, last[None]]))
            keep(CURVATURE, k, self._divergence(gradients))
        for k, flux in enumerate(self.equations.rows("fluxes", rows, values)):
            keep(ROWS, k, self._divergence(flux[:-1]))
        return jnp.stack(self.equations.rows("rates", rows, values))


def plan(discretisation: Discretisation[Stencils], envelope: Envelope) -> tuple[int, Array]:
    """The steps in a substep, and their method."""
    steps, stages = steps_for(lay_out(discretisation), *envelope, MARGIN)
    return steps, _chebyshev_method(stages) if stages else SSP


def stepper(discretisation: Discretisation[Stencils], envelope: Envelope) -> Stepper:
    lines = _Lines(discretisation)
    (steps, method) = plan(discretisation, envelope)
    h = discretisation.step / steps
    is_first = np.arange(steps * len(method)) % len(method) == 0

    def advance(profiles: jax.Array, values: Values) -> jax.Array:
        @jax.checkpoint
        def stage(
            carry: tuple[_Stages, _Closure], row: tuple[jax.Array, jax.Array]
        ) -> tuple[tuple[_Stages, _Closure], None]:
            ((q, older, start, first_rates), closure) = carry
            ((mu, nu, alpha, gamma), begins) = row
            rows, closure = lines.closed(q, values, closure)
            rates = lines.rates(rows, values)
            start = jnp.where(begins, q, start)
            first_rates = jnp.where(begins, rates, first_rates)
            new = start + mu * (q - start) + nu * (older - start)
            new += h * (alpha * rates + gamma * first_rates)
            return (_Stages(new, q, start, first_rates), closure), None

        def substep(
            carry: tuple[jax.Array, _Closure],
        ) -> tuple[tuple[jax.Array, _Closure], jax.Array]:
            q, closure = carry
            rows = np.tile(method, (steps, 1)), is_first
            (stages, closure), _ = jax.lax.scan(stage, (_Stages(q, q, q, q), closure), rows)
            closed, closure = lines.closed(stages.last, values, closure)
            return (jnp.stack(closed), closure), jnp.stack(closed)

        closed, closure = lines.closed(profiles, values, lines.closure(profiles, values))
        first = jnp.stack(closed)
        return trace(substep, (first, closure), first, discretisation.substeps)

    return advance
