"""The JAX form of `discretise.roots`. Gradients follow from the implicit function theorem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from dpsgym.discretise import roots
from dpsgym.discretise.roots import DISTANCE, FOUND, MOST_TURNS, TRIAL, Search

_advanced = roots.stepping_rule(jnp.where)


def find_root(
    residual_of: Callable[[jax.Array], jax.Array],
    low: float,
    high: float,
    floor: float,
    ceiling: float,
    is_strict: float,
) -> jax.Array:
    """Return the root of one equation. The arguments are those of `root`."""
    first = jnp.asarray(low, float)
    limits = roots.limits_of(low, high, floor, ceiling, float(jnp.finfo(first.dtype).eps))

    def solve(function: Callable[[jax.Array], jax.Array], start: jax.Array) -> jax.Array:
        def goes_on(carry: tuple[jax.Array, Search]) -> jax.Array:
            turn, search = carry
            return (turn == 0) | (roots.goes_on(search, limits) & (turn < MOST_TURNS))

        def take_turn(carry: tuple[jax.Array, Search]) -> tuple[jax.Array, Search]:
            turn, search = carry
            return turn + 1, _advanced(search, function(search[TRIAL]), turn, limits)

        zero = jnp.zeros_like(start)
        carry = jnp.zeros((), int), (start, zero, start, zero, start, zero)
        _, search = jax.lax.while_loop(goes_on, take_turn, carry)
        return jnp.where(bool(is_strict) & (search[DISTANCE] > FOUND), jnp.nan, search[TRIAL])

    def solve_linear(linear: Callable[[jax.Array], jax.Array], right: jax.Array) -> jax.Array:
        slope = linear(jnp.ones_like(right))
        # At a double root, as of a flow that has stopped, the gradient is taken to be 0.
        return right / jnp.where(slope == 0, jnp.inf, slope)

    def residual(value: jax.Array) -> jax.Array:
        return jnp.asarray(residual_of(value), first.dtype)

    return jax.lax.custom_root(residual, first, solve, solve_linear)
