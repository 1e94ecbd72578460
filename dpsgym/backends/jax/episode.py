"""An episode as pure functions of its draw, which JAX can compile, batch and differentiate.

`Episode.step` goes through the stages of `backends/numba/episodes/stepping.py`, under the same
names: `actuate`, `advance_plant`, `integrate_loss`, `check_runaway`, `charge_loss`, `sense` and
`report`. It needs no `advance_schedules`, because the `EpisodeDraw` holds every step's parameters,
setpoints and noise, and `dpsgym.jax` watches the solver.

A traced value cannot choose a branch, so both cases are computed and `jnp.where` picks one.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from dpsgym.backends.jax.equations import JaxEquations, Values, gated
from dpsgym.backends.jax.equipment import (
    ActuatorsState,
    InstrumentsState,
    JaxActuators,
    JaxInstruments,
    row_at,
)
from dpsgym.backends.jax.schemes import STEPPERS
from dpsgym.backends.jax.stepper import Envelope
from dpsgym.discretise.grids import reading_matrix
from dpsgym.discretise.lowering import lower_objective, lower_plant, tables_of
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.discretise.scheme import Discretisation, time_weights
from dpsgym.tasks.draw import EpisodeDraw
from dpsgym.tasks.runaway import error_limit, error_scales, worst_error
from dpsgym.tasks.sensors import CLIP
from dpsgym.tasks.setup import Setup

jax.tree_util.register_dataclass(EpisodeDraw)

P = ParamSpec("P")
T = TypeVar("T")
Info: TypeAlias = dict[str, jax.Array | dict[str, jax.Array]]


def _in_full_precision(method: Callable[P, T]) -> Callable[P, T]:
    """Keep a recent GPU from rounding the factors of the method's matrix products to ten bits."""

    @functools.wraps(method)
    def in_full_precision(*arguments: P.args, **keywords: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return method(*arguments, **keywords)

    return in_full_precision


class EpisodeState(NamedTuple):
    """Everything in an episode that the actions have changed.

    Attributes:
        step: the steps taken so far.
        profiles: the plant's state, with the shape (fields, nodes).
        actuators, instruments: the state of the equipment.
        outputs: the true outputs.
        ism: the integral of the weighted squared errors so far.
        loss: the loss so far.
        terminated: whether the episode has run away.
    """

    step: jax.Array
    profiles: jax.Array
    actuators: ActuatorsState
    instruments: InstrumentsState
    outputs: jax.Array
    ism: jax.Array
    loss: jax.Array
    terminated: jax.Array

    @property
    def positions(self) -> jax.Array:
        """The declared actuators' positions, which are the inputs as an agent sees them."""
        return self.actuators.positions[0]


class Transition(NamedTuple):
    """The state after a step, the step's reward, and its cost of broken constraints."""

    state: EpisodeState
    reward: jax.Array
    cost: jax.Array


class JaxTrace(NamedTuple):
    """The plant's course through one sample, at its start and after each substep."""

    outputs: jax.Array  # with the shape (substeps + 1, outputs)
    excesses: jax.Array  # each constraint's largest, with the shape (substeps + 1, constraints)
    running_costs: jax.Array  # their rates, with the shape (substeps + 1, costs)
    final_profiles: jax.Array  # with the shape (fields, nodes)


class JaxFigures(NamedTuple):
    """What `integrate_loss` measures over one sample."""

    errors: jax.Array  # with the shape (substeps + 1, outputs)
    term_losses: jax.Array  # the integral of each of the objective's terms
    cost: jax.Array  # the constraints' excesses, summed and integrated over the sample


class JaxOutcome(NamedTuple):
    """What `check_runaway` decides."""

    is_finite: jax.Array
    has_run_away: jax.Array
    charged_steps: jax.Array  # 1, or after a runaway all the steps that were left
    charged_error: jax.Array  # the error at which a runaway pays for those steps


class JaxCharge(NamedTuple):
    """What `charge_loss` charges for one step."""

    loss: jax.Array
    ism: jax.Array
    cost: jax.Array


class Episode:
    """A task's episode on one discretisation. It keeps no state of its own."""

    def __init__(self, setup: Setup, discretisation: Discretisation, envelope: Envelope) -> None:
        problem = setup.problem
        plant = discretisation.plant
        grid = discretisation.grid
        self.setup = setup
        self.problem = problem
        self.plant = plant

        self._stepper = _in_full_precision(STEPPERS[discretisation.scheme.name])(
            discretisation, envelope
        )
        self._equations = JaxEquations(lower_plant(plant), tables_of(lower_plant(plant), grid))
        self._objective = JaxEquations(lower_objective(problem.objective), np.ones((1, 1)))
        self._time_weights = time_weights(problem.sample_time, discretisation.substeps)
        self._worst_error = worst_error(setup, Pointwise(plant, grid))

        self._sensor_weights = reading_matrix(problem.sensors.points, len(plant.fields), grid)
        self._actuators = JaxActuators(setup)
        self._instruments = JaxInstruments(setup)

    @_in_full_precision
    def begin(self, draw: EpisodeDraw) -> EpisodeState:
        """Return the state at the start of a draw's episode."""
        profiles = jnp.asarray(draw.start, float)
        actuators = self._actuators.begin(draw)
        values = [*actuators.inputs, *jnp.asarray(draw.parameters[0])]
        outputs = self._equations.numbers("outputs", profiles, values)
        step = jnp.zeros((), int)
        true_values = self._true_values(draw, step, profiles, outputs)
        return EpisodeState(
            step=step,
            profiles=profiles,
            actuators=actuators,
            instruments=self._instruments.begin(draw, true_values),
            outputs=outputs,
            ism=jnp.zeros(()),
            loss=jnp.zeros(()),
            terminated=jnp.zeros((), bool),
        )

    def has_room_for(self, draw: EpisodeDraw) -> jax.Array:
        """Return whether the state remembers far enough back for every delay of a draw."""
        commands_fit = jnp.all(draw.actuator_delays <= self._actuators.longest_delay)
        ages = self._instruments.oldest_ages(draw)
        return commands_fit & jnp.all(ages <= self._instruments.oldest_age)

    @_in_full_precision
    def step(self, draw: EpisodeDraw, state: EpisodeState, action: jax.Array) -> Transition:
        """Take one step. Once an episode has run away it stays as it is, with rewards of 0."""
        actuators = self.actuate(draw, state, action)

        # After a runaway the plant may give NaN, which must not reach the gradients.
        is_running = ~state.terminated
        values = [
            *gated(is_running, actuators.inputs),
            *gated(is_running, row_at(draw.parameters, state.step)),
        ]
        trace = self.advance_plant(gated(is_running, state.profiles), values)

        figures = self.integrate_loss(draw, state, actuators.positions[0], trace)
        outcome = self.check_runaway(state, values, trace, figures)
        charge = self.charge_loss(figures, outcome)
        stepped = EpisodeState(
            step=state.step + 1,
            profiles=jnp.where(outcome.is_finite, trace.final_profiles, state.profiles),
            actuators=actuators,
            instruments=state.instruments,
            outputs=jnp.where(outcome.is_finite, trace.outputs[-1], state.outputs),
            ism=state.ism + charge.ism,
            loss=state.loss + charge.loss,
            terminated=outcome.has_run_away,
        )
        stepped = self.sense(draw, stepped)
        transition = self.report(state, stepped, charge)
        # Under jit nothing can be raised, as Gymnasium does for an action that is no number.
        is_no_number = jnp.isnan(action).any()
        return transition._replace(reward=jnp.where(is_no_number, jnp.nan, transition.reward))

    # The stages of a step, in order.

    def actuate(self, draw: EpisodeDraw, state: EpisodeState, action: jax.Array) -> ActuatorsState:
        """Return the actuators once they have moved toward the action's commands."""
        return self._actuators.step(draw, state.actuators, state.step, action)

    def advance_plant(self, profiles: jax.Array, values: Values) -> JaxTrace:
        """Solve the equations over one sample, with the inputs and the parameters held."""
        substeps = self._stepper(profiles, values)
        outputs, excesses, running_costs = jax.vmap(self._measure, (0, None))(substeps, values)
        measurements = self._equations.rows("measurements", substeps[-1], values)
        final_profiles = jnp.vstack([substeps[-1, : self.plant.state_count], *measurements])
        return JaxTrace(outputs, excesses, running_costs, final_profiles)

    def integrate_loss(
        self, draw: EpisodeDraw, state: EpisodeState, positions: jax.Array, trace: JaxTrace
    ) -> JaxFigures:
        """Integrate each term of the objective along the trace of a step from `state`."""
        problem = self.problem
        errors = trace.outputs - row_at(draw.setpoints, state.step)
        moves = (positions - state.positions) / self.plant.input_spreads

        def penalties_of(errors: jax.Array, excesses: jax.Array, costs: jax.Array) -> jax.Array:
            return self._objective.numbers("penalties", (), [*errors, *moves, *excesses, *costs])

        penalties = jax.vmap(penalties_of)(errors, trace.excesses, trace.running_costs)
        weights = np.outer(self._time_weights, [term.weight for term in problem.objective.terms])
        term_losses = jnp.sum(weights * penalties, axis=0)
        total_excesses = jnp.maximum(trace.excesses, 0).sum(axis=1)
        cost = (
            self._time_weights @ total_excesses / problem.sample_time * problem.relative_sample_time
        )
        return JaxFigures(errors, term_losses, jnp.asarray(cost))

    def check_runaway(
        self, state: EpisodeState, values: Values, trace: JaxTrace, figures: JaxFigures
    ) -> JaxOutcome:
        """Return whether a step from `state` has ended the episode, and what it then pays for.

        An episode has run away if its state or one of the step's figures is not finite, if the
        plant has broken one of its limits, or if an error has passed the error limit.
        """
        over_limits, state_sum = self._equations.numbers("excess", trace.final_profiles, values)
        is_finite = jnp.isfinite(state_sum + figures.term_losses.sum() + figures.cost)
        limit = error_limit(self.setup, self._worst_error)
        peak_error = (error_scales(self.problem) * jnp.abs(figures.errors)).max()
        has_diverged = is_finite & (over_limits <= 0) & (peak_error > limit)
        has_run_away = ~is_finite | (over_limits > 0) | has_diverged
        steps_left = jnp.maximum(self.setup.steps - state.step, 1)
        return JaxOutcome(
            is_finite=is_finite,
            has_run_away=has_run_away,
            charged_steps=jnp.where(has_run_away, steps_left, 1),
            charged_error=jnp.where(has_diverged, limit, self._worst_error),
        )

    def charge_loss(self, figures: JaxFigures, outcome: JaxOutcome) -> JaxCharge:
        """Return what the step is charged.

        An episode that has run away pays for all the steps that were left, so that failing early
        never pays.
        """
        problem = self.problem
        terms = problem.objective.terms
        dt = problem.sample_time
        has_run_away = outcome.has_run_away
        steps = outcome.charged_steps
        is_error_term = np.array([term.part == "error_loss" for term in terms])
        persists = np.array([term.persists for term in terms])

        term_losses = jnp.where(jnp.isfinite(figures.term_losses), figures.term_losses, 0)
        term_losses *= jnp.where(persists, steps, 1)
        # Both of these are 0 unless the episode has run away. The first then takes the place of
        # the errors' own terms.
        runaway_ism = jnp.where(has_run_away, outcome.charged_error, 0) ** 2 * steps * dt
        worst_rate = sum(term.weight * term.worst for term in terms)
        runaway_costs = has_run_away * worst_rate * steps * dt

        step_ism = self._time_weights @ figures.errors**2 @ np.array(problem.weights)
        terms_loss = jnp.where(has_run_away & is_error_term, 0, term_losses).sum()
        return JaxCharge(
            loss=terms_loss + runaway_ism + runaway_costs,
            ism=jnp.where(has_run_away, runaway_ism, step_ism),
            cost=jnp.where(jnp.isfinite(figures.cost), figures.cost * steps, 0),
        )

    def sense(self, draw: EpisodeDraw, state: EpisodeState) -> EpisodeState:
        """Return the state once the instruments have read it."""
        true_values = self._true_values(draw, state.step, state.profiles, state.outputs)
        instruments = self._instruments.step(draw, state.instruments, state.step, true_values)
        return state._replace(instruments=instruments)

    def report(self, before: EpisodeState, after: EpisodeState, charge: JaxCharge) -> Transition:
        """Return the step's transition. An episode that had already ended only counts the step."""
        is_running = ~before.terminated
        state = jax.tree.map(lambda new, old: jnp.where(is_running, new, old), after, before)
        return Transition(
            state=state._replace(step=after.step),
            reward=jnp.where(is_running, -charge.loss / self.problem.reward_scale, 0),
            cost=jnp.where(is_running, charge.cost, 0),
        )

    # What the environment returns.

    def observe(self, draw: EpisodeDraw, state: EpisodeState) -> jax.Array:
        """Return the scaled and clipped observation of a state."""
        problem = self.problem
        sensors = problem.sensors
        step = state.step
        shown = state.instruments.shown
        ages = self._instruments.declared_ages(draw, step)
        setpoints = jax.lax.dynamic_slice_in_dim(draw.setpoints, step, 1 + sensors.preview)
        first_output = sensors.parts.parameters.stop
        parts = [
            shown[:first_output],  # the point sensors and the measured parameters
            setpoints[0],
            setpoints[0, np.array(sensors.measured_outputs, int)] - shown[first_output:],
            state.positions,
            ages[np.array(problem.aged_instruments, int)] * problem.sample_time,
            setpoints[1:].T.ravel(),  # the preview, output by output
        ]
        # A forecast's error is how far a random walk moves from now until then.
        for forecast, walk in zip(sensors.forecasts, draw.forecast_walks.T, strict=True):
            true_values = draw.parameters[:, self.plant.parameter_names.index(forecast.name)]
            coming = jax.lax.dynamic_slice_in_dim(true_values + walk, step + 1, forecast.samples)
            parts.append(coming - row_at(walk, step))
        scaled = (jnp.concatenate(parts) - np.array(sensors.centres)) / np.array(sensors.scales)
        return jnp.clip(scaled, -CLIP, CLIP)

    def info(self, draw: EpisodeDraw, state: EpisodeState, cost: jax.Array) -> Info:
        """Return the `info` of a state, with the `cost` of the step that led to it."""
        return {
            "time": state.step * self.problem.sample_time,
            "outputs": state.outputs,
            "setpoints": row_at(draw.setpoints[: self.setup.steps + 1], state.step),
            "inputs": state.positions,
            "ism": state.ism,
            "cost": cost,
            "loss": state.loss,
            "state": {
                "profiles": state.profiles,
                "parameters": row_at(draw.parameters, state.step),
                "inputs": state.actuators.inputs,
            },
        }

    def _measure(
        self, profiles: jax.Array, values: Values
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Return a state's outputs, each constraint's largest excess, and the running costs."""
        rows = self._equations.rows("profiles", profiles, values)
        excess_rows = rows[len(rows) - len(self.plant.constraints) :]
        excesses = [row.max() for row in excess_rows]
        outputs = self._equations.numbers("outputs", profiles, values)
        running_costs = self._equations.numbers("costs", profiles, values)
        return outputs, jnp.array(excesses, float), running_costs

    def _true_values(
        self, draw: EpisodeDraw, step: jax.Array, profiles: jax.Array, outputs: jax.Array
    ) -> jax.Array:
        """Return the true value of what each instrument reads."""
        sensors = self.problem.sensors
        measured = np.array(sensors.parameters, int) - len(self.plant.inputs)
        parts = [
            jnp.tensordot(self._sensor_weights, profiles),
            row_at(draw.parameters, step)[measured],
            outputs[np.array(sensors.measured_outputs, int)],
        ]
        return jnp.concatenate(parts)
