"""An update of a recurrent policy, by the gradient of its episodes' loss through the plant.

Past three times the median, an episode's loss counts by its logarithm. On an unstable plant,
gradients fade wherever the error is over a half-range or so, since there they would explode. Very
steep ones are shortened on any plant.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from dpsgym.backends.jax.episode import Transition
from dpsgym.jax import JaxEnv
from dpsgym.tasks.draw import EpisodeDraw
from dpsgym_baselines.learned import recurrent
from dpsgym_baselines.learned.recurrent import Memory, Scaling, Weights
from dpsgym_baselines.nominal.stability import linearisation

KNEE = 3.0  # times the median loss, past which an episode's counts by its logarithm
STEEPEST = 300.0  # slope of that logarithm by the state, in half-ranges, that is passed back
NEAR = 1.5  # the error in half-ranges, past which gradients are cut
CUT = 2.0  # times the plant's rate of growth, at which they then fade
RELAPSE = 4.0  # times the least loss so far, at which a run goes back
_ADAM = optax.scale_by_adam(b2=0.99)


class Guard(NamedTuple):
    """One long step can lose an unstable plant for good. A run then goes back, and steps shorter.

    Attributes:
        level, best: a running average of the logarithm of the median loss, and its least so far.
        weights: those of that time.
    """

    level: jax.Array
    best: jax.Array
    weights: Weights
    rate_factor: jax.Array

    def after(self, weights: Weights, median: jax.Array) -> tuple["Guard", jax.Array]:
        """Also gives whether to go back."""
        level = jnp.where(
            jnp.isfinite(self.level), 0.9 * self.level + 0.1 * jnp.log(median), jnp.log(median)
        )
        is_lost = level > self.best + math.log(RELAPSE)
        return Guard(
            level=jnp.where(is_lost, self.best, level),
            best=jnp.minimum(level, self.best),
            weights=optax.tree.where(level < self.best, weights, self.weights),
            rate_factor=jnp.where(is_lost, self.rate_factor / 2, self.rate_factor),
        ), is_lost


class Checkpoint(NamedTuple):
    updates: jax.Array
    weights: Weights
    moments: optax.OptState
    guard: Guard

    @classmethod
    def first(cls, weights: Weights) -> "Checkpoint":
        unknown = jnp.full((), jnp.inf, float)
        guard = Guard(unknown, unknown, weights, jnp.ones((), jnp.float32))
        return cls(jnp.zeros((), int), weights, _ADAM.init(weights), guard)


@jax.custom_vjp
def _cut(value: jax.Array, kept: ArrayLike = 1.0, steepness: ArrayLike = 0.0) -> jax.Array:
    """The value itself. The fraction `kept` of its gradient passes back, unless that is not finite.

    It is shortened until its product with `steepness` sums to at most 1.
    """
    return value


def _cut_backward(
    given: tuple[ArrayLike, ArrayLike], slope: jax.Array
) -> tuple[jax.Array, None, None]:
    kept, steepness = given
    size = jnp.abs(slope * steepness).sum()
    return jnp.where(jnp.isfinite(size), slope * kept / jnp.maximum(size, 1), 0), None, None


_cut.defvjp(lambda value, *given: (value, given), _cut_backward)


def episode_loss(
    env: JaxEnv, increment: float, weights: Weights, scaling: Scaling, draw: EpisodeDraw
) -> jax.Array:
    episode = env.episode
    problem = env.problem
    parts = env.problem.sensors.parts
    growth = max(linearisation(problem).growth_rate, 0.0) * problem.sample_time

    def step(carry: tuple[Transition, Memory], _: None) -> tuple[tuple[Transition, Memory], None]:
        (state, reward, _cost), memory = carry
        obs = episode.observe(draw, state).astype(jnp.float32)
        memory, output = recurrent.act(weights, scaling, memory, obs)
        action = obs[parts.inputs] + increment * output if increment else output
        # Where a policy has lost hold of an unstable plant, gradients explode and tell nothing.
        distance = 1 + jax.lax.stop_gradient(-reward) / NEAR**2
        kept = jnp.exp(-CUT * growth * (1 - 1 / distance))
        steepness = problem.plant.field_spreads * jnp.sqrt(distance) / STEEPEST
        state = state._replace(
            profiles=_cut(state.profiles, kept, steepness), inputs=_cut(state.inputs)
        )
        return (episode.step(draw, state, _cut(action.astype(float))), memory), None

    first = Transition(episode.begin(draw), jnp.zeros(()), jnp.zeros(()))
    present = episode.observe(draw, first.state)[: parts.preview.start].astype(jnp.float32)
    memory = recurrent.first_memory(weights, scaling, present)
    (last, _), _ = jax.lax.scan(step, (first, memory), length=problem.steps)
    return last.state.loss


def updater(
    env: JaxEnv, increment: float
) -> Callable[[Checkpoint, Scaling, EpisodeDraw, float], Checkpoint]:
    def objective(
        weights: Weights, scaling: Scaling, draws: EpisodeDraw
    ) -> tuple[jax.Array, jax.Array]:
        losses = jax.vmap(functools.partial(episode_loss, env, increment, weights, scaling))(draws)
        median = jax.lax.stop_gradient(jnp.median(losses)) + 1e-12 * env.problem.reward_scale
        return (1 + KNEE) * jnp.log(losses + KNEE * median).sum(), median

    @jax.jit
    def update(last: Checkpoint, scaling: Scaling, draws: EpisodeDraw, rate: float) -> Checkpoint:
        slopes, median = jax.grad(objective, has_aux=True)(last.weights, scaling, draws)
        size = optax.tree.norm(slopes)  # which falls by decades as the policy improves
        slopes = jax.tree.map(lambda slope: jnp.where(size > 0, slope / size, 0), slopes)
        steps, moments = _ADAM.update(slopes, last.moments, last.weights)
        guard, is_lost = last.guard.after(last.weights, median)
        weights = optax.tree.add_scale(last.weights, -rate * guard.rate_factor, steps)
        return Checkpoint(
            last.updates + 1, optax.tree.where(is_lost, guard.weights, weights), moments, guard
        )

    return update
