"""Telling a failure of the solver from a runaway of the plant, as Gymnasium's twin does."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from dpsgym._support.arrays import Mask
from dpsgym.backends.jax.episode import EpisodeState
from dpsgym.backends.jax.equipment import row_at
from dpsgym.backends.numba.episodes.alerts import SUSPECT_JUMP, finer_solver_runs_away
from dpsgym.backends.numba.episodes.batch import Batch
from dpsgym.discretise.grids import Grid, grid_change
from dpsgym.tasks.draw import EpisodeDraw


def solver_has_failed(
    batch: Batch, grid: Grid, draw: EpisodeDraw, before: EpisodeState, after: EpisodeState
) -> jax.Array:
    """Return whether a step has ended its episode only through a fault of the solver.

    A runaway is suspect if its state is not finite, or has jumped. It is the solver's fault if a
    much finer solver, which runs outside JAX, does not run away from the state before it.
    """
    changes = jnp.abs(after.profiles - before.profiles) / (2 * batch.plant.field_spreads)
    was_not_finite = (changes == 0).all()  # Such a step leaves the profiles as they were.
    has_ended = after.terminated & ~before.terminated
    is_suspect = has_ended & (was_not_finite | (changes.max() > SUSPECT_JUMP))
    values = jnp.concatenate([after.actuators.inputs, row_at(draw.parameters, before.step)])
    step = jax.lax.stop_gradient((before.profiles, values, row_at(draw.setpoints, before.step)))

    def review(is_suspect: ArrayLike, *step: ArrayLike) -> Mask:
        has_failed = np.array(is_suspect)
        for index in map(tuple, np.argwhere(has_failed)):
            profiles, values, setpoints = (np.asarray(part, float)[index] for part in step)
            profiles = profiles @ grid_change(grid, batch.solver.grid)
            has_failed[index] = not finer_solver_runs_away(
                batch.solver, batch.config, profiles, values, setpoints
            )
        return has_failed

    def reviewed(_: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        answer = jax.ShapeDtypeStruct((), bool)
        has_failed = jax.pure_callback(
            review, answer, is_suspect, *step, vmap_method="broadcast_all"
        )
        return jnp.zeros((), bool), has_failed

    if not isinstance(is_suspect, jax.core.Tracer):
        return jnp.asarray(review(np.asarray(is_suspect), *step))
    # Under vmap a `cond` would call back at every step, while a loop runs only if a copy needs it.
    nothing_found: tuple[jax.Array, jax.Array] = is_suspect, jnp.zeros((), bool)
    return jax.lax.while_loop(lambda state: state[0], reviewed, nothing_found)[1]
