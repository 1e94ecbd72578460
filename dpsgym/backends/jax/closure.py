"""The values at both ends of the finite volumes, from the cells and the boundary conditions.

Each end value is first extrapolated from the cells. Newton's method then finds the amount of each
free end (see `model.ends`) that must be added to meet the conditions. Whatever flows out of the
plant is therefore left as the cells have it. Amounts are in half-ranges.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import sympy

from dpsgym._support.arrays import Array
from dpsgym.backends.jax.equations import JaxEquations, Values
from dpsgym.backends.jax.reconstruction import extrapolate
from dpsgym.discretise.volumes import Stencils
from dpsgym.model import Plant
from dpsgym.model.boundary import LEFT, RIGHT
from dpsgym.model.symbols import Nonlocal, point

MOST_ITERATIONS = 50
ACCEPTED_TOLERANCES = 100  # if Newton's last step is longer than this many, the ends become NaN


class Closure(NamedTuple):
    """The solution of the boundary conditions, from which the next one is sought.

    Attributes:
        amounts: how much of each free end meets the conditions, with the shape (free ends,).
        inverse_jacobian: the inverse of the residuals' Jacobian by the amounts.
    """

    amounts: jax.Array
    inverse_jacobian: jax.Array


class _NewtonIterate(NamedTuple):
    """The state of Newton's method, with the 1-norm of its last step and its count of steps."""

    closure: Closure
    step_length: jax.Array
    iterations: int


def _has_affine_ends(plant: Plant) -> bool:
    """Return whether the conditions are affine in the ends, with factors fixed for a sample."""
    lumped = {field.symbol for field in plant.fields if field.is_lumped}
    for equation in plant.boundary:
        end_values = [value for value in equation.atoms(point) if value.args[0] not in lumped]
        unknowns = {value: sympy.Dummy(real=True) for value in end_values}
        residual = (equation.lhs - equation.rhs).xreplace(unknowns)
        for unknown in unknowns.values():
            if residual.diff(unknown).has(Nonlocal, *unknowns.values()):
                return False
    return True


class EndSolver:
    """A solver of a plant's boundary conditions for the end values of its finite volumes.

    States `q` have the shape (fields, nodes). Closed states are lists with a row for each field.
    """

    def __init__(self, plant: Plant, stencils: Stencils, equations: JaxEquations) -> None:
        self._stencils = stencils
        self._equations = equations
        self._is_affine = _has_affine_ends(plant) and not stencils.waves_turn

    def _extrapolated(self, q: jax.Array) -> list[jax.Array]:
        """Return the rows with each end extrapolated from the cells beside it."""
        stencils = self._stencils
        smooth = stencils.limiting**2
        rows = list(q)
        for field in np.flatnonzero(~stencils.lumped):
            cells = q[field, 1:-1]
            spread = stencils.spreads[field]
            left = spread * extrapolate(cells[:4] / spread, smooth)
            right = spread * extrapolate(cells[::-1][:4] / spread, smooth)
            rows[field] = jnp.concatenate([left[None], cells, right[None]])
        return rows

    def _moved(
        self, rows: list[jax.Array], amounts: jax.Array, directions: jax.Array | Array
    ) -> list[jax.Array]:
        """Return the rows with each end moved by the free ends on its side.

        `directions` says how each free end changes each field, with the shape (free ends, fields).
        """
        stencils = self._stencils
        moved = list(rows)
        for field in np.flatnonzero(~stencils.lumped):
            # Terms that are known to be 0 are left out of the traced program.
            changes_field = stencils.waves_turn | (stencils.free_changes[:, field] != 0)
            on_left = np.flatnonzero(changes_field & (stencils.free_sides == LEFT))
            on_right = np.flatnonzero(changes_field & (stencils.free_sides == RIGHT))
            row = rows[field]
            left = row[0] + sum(amounts[k] * directions[k, field] for k in on_left)
            right = row[-1] + sum(amounts[k] * directions[k, field] for k in on_right)
            moved[field] = jnp.concatenate([left[None], row[1:-1], right[None]])
        return moved

    def _rows_by_amounts(
        self, q: jax.Array, values: Values
    ) -> Callable[[jax.Array], list[jax.Array]]:
        """Return the function from the free ends' amounts to the rows with those amounts added."""
        rows = self._extrapolated(q)
        fixed_directions = self._stencils.free_changes
        if not self._stencils.waves_turn:
            return lambda amounts: self._moved(rows, amounts, fixed_directions)

        def directions_at(rows: list[jax.Array]) -> jax.Array:
            return self._equations.numbers("waves", rows, values).reshape(fixed_directions.shape)

        tangents = directions_at(rows)

        def along_curves(amounts: jax.Array) -> list[jax.Array]:
            """Follow each wave's curve by the midpoint rule."""
            midpoint = self._moved(rows, amounts / 2, tangents)
            return self._moved(rows, amounts, directions_at(midpoint))

        return along_curves

    def solve(self, q: jax.Array, values: Values) -> Closure:
        """Return the closure from which `close` starts in a sample.

        Affine conditions need only their Jacobian. Others are solved by Newton's method, which
        carries no gradient: that comes from the steps of `close`.
        """
        no_amounts = jnp.zeros(len(self._stencils.free_sides))
        if not self._is_affine:
            q, values = jax.lax.stop_gradient((q, values))
        rows_with = self._rows_by_amounts(q, values)

        def residuals_twice(amounts: jax.Array) -> tuple[jax.Array, jax.Array]:
            """Return one copy for `jacfwd` to differentiate, and one for it to hand back."""
            residuals = self._equations.numbers("residuals", rows_with(amounts), values)
            return residuals, residuals

        linearise = jax.jacfwd(residuals_twice, has_aux=True)
        if self._is_affine:
            jacobian, _ = linearise(no_amounts)
            return Closure(no_amounts, jnp.linalg.inv(jacobian))

        tolerance = jnp.finfo(no_amounts.dtype).eps ** 0.5

        def is_unfinished(iterate: _NewtonIterate) -> jax.Array:
            return (iterate.step_length > tolerance) & (iterate.iterations < MOST_ITERATIONS)

        def newton_step(iterate: _NewtonIterate) -> _NewtonIterate:
            jacobian, residuals = linearise(iterate.closure.amounts)
            inverse = jnp.linalg.inv(jacobian)
            step = inverse @ residuals
            length = jnp.abs(step).sum()
            # No step is longer than one half-range.
            amounts = iterate.closure.amounts - step / jnp.maximum(length, 1)
            return _NewtonIterate(Closure(amounts, inverse), length, iterate.iterations + 1)

        guess = Closure(no_amounts, jnp.eye(len(no_amounts)))
        first = _NewtonIterate(guess, step_length=jnp.array(jnp.inf, float), iterations=0)
        last = jax.lax.while_loop(is_unfinished, newton_step, first)
        has_converged = last.step_length < ACCEPTED_TOLERANCES * tolerance
        amounts = jnp.where(has_converged, last.closure.amounts, jnp.nan)
        return Closure(amounts, last.closure.inverse_jacobian)

    def close(
        self, q: jax.Array, values: Values, closure: Closure
    ) -> tuple[list[jax.Array], Closure]:
        """Return the rows with ends that meet the conditions, and the updated closure.

        This takes Newton steps that keep the closure's Jacobian. Affine conditions need only one.
        """
        rows_with = self._rows_by_amounts(q, values)

        def correct(_: int, amounts: jax.Array) -> jax.Array:
            residuals = self._equations.numbers("residuals", rows_with(amounts), values)
            return amounts - jnp.sum(closure.inverse_jacobian * residuals, axis=1)

        steps = 1 if self._is_affine else 2
        unroll = not self._stencils.waves_turn  # with turning waves, that takes minutes to compile
        amounts = jax.lax.fori_loop(0, steps, correct, closure.amounts, unroll=unroll)
        return rows_with(amounts), Closure(amounts, closure.inverse_jacobian)
