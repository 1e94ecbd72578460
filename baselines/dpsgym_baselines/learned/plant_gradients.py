"""An update of a recurrent policy, by the gradient of its episodes' loss through the plant.

The objective is the design score. Three things keep its gradients useful:

- On an unstable plant, gradients fade wherever the error is over a half-range or so, since there
  they would explode.
- On a chaotic plant they also fade a little at every step.
- On any plant, a very large gradient is clipped at each step.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from dpsgym.agents.integrator import Integrator
from dpsgym.backends.jax.episode import Transition
from dpsgym.jax import JaxEnv
from dpsgym.nominal.chaos import is_chaotic
from dpsgym.nominal.stability import linearisation
from dpsgym.tasks.batch_process import batch_scenario
from dpsgym.tasks.draw import EpisodeDraw
from dpsgym.tasks.margins import SCORE_FLOOR
from dpsgym_baselines.learned import recurrent
from dpsgym_baselines.learned.recurrent import RecurrentState, RecurrentWeights, Scaling
from dpsgym_baselines.learned.soap import scale_by_soap
from dpsgym_baselines.learned.training_episodes import UpdateEpisodes

TRIAL_WEIGHT = 0.5  # of a trial of the loop check in the objective, where a design episode has 1
TRIAL_POWER = 6  # In a trial, a step's cost is weighted by this power of the time.
SETTLED_ERROR = 0.003  # half-ranges, under which a trial gains little more
CHAOTIC_SHARE = 0.96  # of the state's gradient that passes each step on a chaotic plant
WEIGHT_DECAY = 0.03
LARGEST_GRADIENT = 300.0  # the clip on the objective's gradient by the state, in half-ranges
FADING_ERROR = 1.5  # gradients fade past this error, in half-ranges
FADING_RATE = 2.0  # they fade at up to this multiple of the plant's rate of growth
RELAPSE = 4.0  # a run goes back when its loss reaches this multiple of its least so far
_OPTIMISER = optax.chain(scale_by_soap(), optax.add_decayed_weights(WEIGHT_DECAY))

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
        moments: the optimiser's state.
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
        return cls(jnp.zeros((), int), weights, _OPTIMISER.init(weights), guard)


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


class PolicyForm(NamedTuple):
    """What a policy has beside its network: the settings `increment`, and its integrator."""

    increment: float
    integrator: Integrator | None


def step_costs(
    env: JaxEnv, form: PolicyForm, weights: RecurrentWeights, scaling: Scaling, draw: EpisodeDraw
) -> jax.Array:
    """Return minus each reward of one episode under the policy, with limits on its gradient."""
    episode = env.episode
    problem = env.problem
    parts = problem.sensors.parts
    growth_rate = 0.0 if batch_scenario(problem) else linearisation(problem).growth_rate
    growth_per_step = max(growth_rate, 0.0) * problem.sample_time
    usual_share = CHAOTIC_SHARE if is_chaotic(problem) else 1.0

    def step(carry: _Carry, _: None) -> tuple[_Carry, jax.Array]:
        (state, reward, _cost), policy_state = carry
        obs = episode.observe(draw, state).astype(jnp.float32)
        # An episode's first observation adds nothing to the trims.
        counted = jnp.where(state.step > 0, obs, 0)
        policy_state = recurrent.integrated(form.integrator, policy_state, counted)
        policy_state, action = recurrent.act(weights, scaling, form.integrator, policy_state, obs)
        if form.increment:
            action = obs[parts.inputs] + form.increment * action

        # Where a policy has lost hold of an unstable plant, gradients explode and tell nothing.
        # The last step's cost stands for the squared error, so `distance` is 1 at the setpoint.
        distance = 1 + jax.lax.stop_gradient(-reward) / FADING_ERROR**2
        kept = usual_share * jnp.exp(-FADING_RATE * growth_per_step * (1 - 1 / distance))
        scales = problem.plant.field_spreads * jnp.sqrt(distance) / LARGEST_GRADIENT
        state = state._replace(
            profiles=_limit_gradient(state.profiles, kept, scales),
            actuators=state.actuators._replace(
                positions=_limit_gradient(state.actuators.positions)
            ),
        )
        transition = episode.step(draw, state, _limit_gradient(action.astype(float)))
        return (transition, policy_state), -transition.reward

    first = Transition(episode.begin(draw), jnp.zeros(()), jnp.zeros(()))
    present = episode.observe(draw, first.state)[: parts.preview.start].astype(jnp.float32)
    policy_state = recurrent.first_state(weights, scaling, form.integrator, present)
    # Working each step out again is quicker than storing the many small arrays of its gradient.
    recomputed_step = jax.checkpoint(step, prevent_cse=False)
    _, costs = jax.lax.scan(recomputed_step, (first, policy_state), length=problem.steps)
    return costs


def objective(costs: jax.Array, is_trial: ArrayLike) -> tuple[jax.Array, jax.Array]:
    """Return what an update lowers, and the median loss of its design episodes.

    It is the sum of log(loss + SCORE_FLOOR × median) over the design episodes, plus that of the
    logarithm of each trial's costs toward its end. `costs` has the shape (episodes, steps).
    """
    losses = costs.sum(axis=1)
    median = jax.lax.stop_gradient(jnp.nanmedian(jnp.where(is_trial, jnp.nan, losses))) + 1e-12
    lateness = np.linspace(0, 1, costs.shape[1]) ** TRIAL_POWER
    late_costs = costs @ lateness / lateness.sum()
    of_trials = TRIAL_WEIGHT * jnp.log(late_costs + SETTLED_ERROR**2)
    of_design = jnp.log(losses + SCORE_FLOOR * median)
    return jnp.where(is_trial, of_trials, of_design).sum(), median


Update: TypeAlias = Callable[[Checkpoint, Scaling, UpdateEpisodes, float], Checkpoint]


def make_update(env: JaxEnv, form: PolicyForm) -> Update:
    """Return a compiled function that takes one step of SOAP on some episodes, at a given rate."""

    def objective_of(
        weights: RecurrentWeights, scaling: Scaling, episodes: UpdateEpisodes
    ) -> tuple[jax.Array, jax.Array]:
        costs_of = functools.partial(step_costs, env, form, weights, scaling)
        return objective(jax.vmap(costs_of)(episodes.draws), episodes.is_trial)

    @jax.jit
    def update(
        last: Checkpoint, scaling: Scaling, episodes: UpdateEpisodes, rate: float
    ) -> Checkpoint:
        gradient, median = jax.grad(objective_of, has_aux=True)(last.weights, scaling, episodes)
        # Only its direction is used, since its norm falls by decades as the policy improves.
        norm = optax.tree.norm(gradient)
        direction = jax.tree.map(lambda leaf: jnp.where(norm > 0, leaf / norm, 0), gradient)
        steps, moments = _OPTIMISER.update(direction, last.moments, last.weights)
        guard, has_relapsed = last.guard.after(last.weights, median)
        stepped = optax.tree.add_scale(last.weights, -rate * guard.rate_factor, steps)
        weights = optax.tree.where(has_relapsed, guard.weights, stepped)
        return Checkpoint(last.updates + 1, weights, moments, guard)

    return update
