"""An update of a recurrent policy, by the gradient of its episodes' loss through the plant.

Three things keep those gradients useful:

- Past three times the median, an episode's loss counts by its logarithm.
- On an unstable plant, gradients fade wherever the error is over a half-range or so, since there
  they would explode.
- On any plant, a very large gradient is clipped at each step.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from dpsgym.backends.jax.episode import Transition
from dpsgym.jax import JaxEnv
from dpsgym.nominal.stability import linearisation
from dpsgym.tasks.draw import EpisodeDraw
from dpsgym_baselines.learned import recurrent
from dpsgym_baselines.learned.recurrent import RecurrentState, RecurrentWeights, Scaling

KNEE = 3.0  # past this multiple of the median, an episode's loss counts by its logarithm
LARGEST_GRADIENT = 300.0  # the clip on that logarithm's gradient by the state, in half-ranges
FADING_ERROR = 1.5  # gradients fade past this error, in half-ranges
FADING_RATE = 2.0  # they fade at up to this multiple of the plant's rate of growth
RELAPSE = 4.0  # a run goes back when its loss reaches this multiple of its least so far
_ADAM = optax.scale_by_adam(b2=0.99)

_Carry: TypeAlias = tuple[Transition, RecurrentState]  # what one step passes to the next


class RelapseGuard(NamedTuple):
    """A guard that sends a run back to its best weights, at half the rate, if its loss soars.

    One long step can lose an unstable plant for good.

    Attributes:
        level: a running average of the logarithm of the median loss.
        best: the least `level` so far.
        weights: the weights at that time.
        rate_factor: the factor on the learning rate, which each relapse halves.
    """

    level: jax.Array
    best: jax.Array
    weights: RecurrentWeights
    rate_factor: jax.Array

    def after(
        self, weights: RecurrentWeights, median: jax.Array
    ) -> tuple["RelapseGuard", jax.Array]:
        """Return the guard after `weights` gave this `median` loss, and whether to go back."""
        has_level = jnp.isfinite(self.level)
        level = jnp.where(has_level, 0.9 * self.level + 0.1 * jnp.log(median), jnp.log(median))
        has_relapsed = level > self.best + math.log(RELAPSE)
        guard = RelapseGuard(
            level=jnp.where(has_relapsed, self.best, level),
            best=jnp.minimum(level, self.best),
            weights=optax.tree.where(level < self.best, weights, self.weights),
            rate_factor=jnp.where(has_relapsed, self.rate_factor / 2, self.rate_factor),
        )
        return guard, has_relapsed


class Checkpoint(NamedTuple):
    """All that one update passes to the next. A file holds its leaves, so their order must stay.

    Attributes:
        updates: how many updates have been made.
        moments: Adam's state.
    """

    updates: jax.Array
    weights: RecurrentWeights
    moments: optax.OptState
    guard: RelapseGuard

    @classmethod
    def first(cls, weights: RecurrentWeights) -> "Checkpoint":
        """Return the checkpoint before any update."""
        unknown = jnp.full((), jnp.inf, float)
        guard = RelapseGuard(unknown, unknown, weights, rate_factor=jnp.ones((), jnp.float32))
        return cls(jnp.zeros((), int), weights, _ADAM.init(weights), guard)


@jax.custom_vjp
def _limit_gradient(value: jax.Array, kept: ArrayLike = 1.0, scales: ArrayLike = 0.0) -> jax.Array:
    """Return the value itself, and change only the gradient g that passes back through it.

    That gradient becomes kept * g / max(sum |scales * g|, 1), or 0 if g is not finite.
    """
    return value


def _limit_forward(
    value: jax.Array, kept: ArrayLike, scales: ArrayLike
) -> tuple[jax.Array, tuple[ArrayLike, ArrayLike]]:
    return value, (kept, scales)


def _limit_backward(
    residuals: tuple[ArrayLike, ArrayLike], gradient: jax.Array
) -> tuple[jax.Array, None, None]:
    kept, scales = residuals
    size = jnp.abs(gradient * scales).sum()
    return jnp.where(jnp.isfinite(size), gradient * kept / jnp.maximum(size, 1), 0), None, None


_limit_gradient.defvjp(_limit_forward, _limit_backward)


def episode_loss(
    env: JaxEnv, increment: float, weights: RecurrentWeights, scaling: Scaling, draw: EpisodeDraw
) -> jax.Array:
    """Return the loss of one episode under the policy. Its gradient is limited at each step."""
    episode = env.episode
    problem = env.problem
    parts = problem.sensors.parts
    growth_per_step = max(linearisation(problem).growth_rate, 0.0) * problem.sample_time

    def step(carry: _Carry, _: None) -> tuple[_Carry, None]:
        (state, reward, _cost), policy_state = carry
        obs = episode.observe(draw, state).astype(jnp.float32)
        policy_state, action = recurrent.act(weights, scaling, policy_state, obs)
        if increment:
            action = obs[parts.inputs] + increment * action

        # Where a policy has lost hold of an unstable plant, gradients explode and tell nothing.
        # The last step's cost stands for the squared error, so `distance` is 1 at the setpoint.
        distance = 1 + jax.lax.stop_gradient(-reward) / FADING_ERROR**2
        kept = jnp.exp(-FADING_RATE * growth_per_step * (1 - 1 / distance))
        scales = problem.plant.field_spreads * jnp.sqrt(distance) / LARGEST_GRADIENT
        state = state._replace(
            profiles=_limit_gradient(state.profiles, kept, scales),
            actuators=state.actuators._replace(
                positions=_limit_gradient(state.actuators.positions)
            ),
        )
        transition = episode.step(draw, state, _limit_gradient(action.astype(float)))
        return (transition, policy_state), None

    first = Transition(episode.begin(draw), jnp.zeros(()), jnp.zeros(()))
    present = episode.observe(draw, first.state)[: parts.preview.start].astype(jnp.float32)
    policy_state = recurrent.first_state(weights, scaling, present)
    (last, _), _ = jax.lax.scan(step, (first, policy_state), length=problem.steps)
    return last.state.loss


def make_update(
    env: JaxEnv, increment: float
) -> Callable[[Checkpoint, Scaling, EpisodeDraw, float], Checkpoint]:
    """Return a compiled function that takes one step of Adam on a batch of episodes."""

    def objective(
        weights: RecurrentWeights, scaling: Scaling, draws: EpisodeDraw
    ) -> tuple[jax.Array, jax.Array]:
        """Return (1 + KNEE) Σ log(loss + KNEE median), and the median, which is kept above 0."""
        losses = jax.vmap(functools.partial(episode_loss, env, increment, weights, scaling))(draws)
        median = jax.lax.stop_gradient(jnp.median(losses)) + 1e-12 * env.problem.reward_scale
        return (1 + KNEE) * jnp.log(losses + KNEE * median).sum(), median

    @jax.jit
    def update(last: Checkpoint, scaling: Scaling, draws: EpisodeDraw, rate: float) -> Checkpoint:
        gradient, median = jax.grad(objective, has_aux=True)(last.weights, scaling, draws)
        # Only its direction is used, since its norm falls by decades as the policy improves.
        norm = optax.tree.norm(gradient)
        direction = jax.tree.map(lambda leaf: jnp.where(norm > 0, leaf / norm, 0), gradient)
        steps, moments = _ADAM.update(direction, last.moments, last.weights)
        guard, has_relapsed = last.guard.after(last.weights, median)
        stepped = optax.tree.add_scale(last.weights, -rate * guard.rate_factor, steps)
        weights = optax.tree.where(has_relapsed, guard.weights, stepped)
        return Checkpoint(last.updates + 1, weights, moments, guard)

    return update
