"""An episode as pure functions of its draw, which JAX can compile, batch and differentiate.

`Episode.step` goes through the stages of `backends/numba/episodes/stepping.py`, under the same
names: `actuate`, `advance_plant`, `integrate_loss`, `check_runaway`, `charge_loss`, `sense` and
`report`. It needs no `advance_schedules`, because the `EpisodeDraw` holds every step's parameters,
setpoints and noise, and it does not watch the solver.

A traced value cannot choose a branch, so both cases are computed and `jnp.where` picks one.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from dpsgym.backends.jax.equations import JaxEquations, Values, gated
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

Info: TypeAlias = dict[str, jax.Array | dict[str, jax.Array]]

# A lag is at least a sample over this. That avoids dividing by 0, and 1 - exp(-50) rounds to 1.
_MOST_LAGS_IN_A_SAMPLE = 50


class EpisodeState(NamedTuple):
    """Everything in an episode that the actions have changed.

    Attributes:
        step: the steps taken so far.
        profiles: the plant's state, with the shape (fields, nodes).
        inputs: the inputs that were last applied.
        outputs: the true outputs.
        readings: what each instrument would have read at the latest steps, with the shape
            (steps kept, instruments). The newest is first.
        ism: the integral of the weighted squared errors so far.
        loss: the loss so far.
        terminated: whether the episode has run away.
    """

    step: jax.Array
    profiles: jax.Array
    inputs: jax.Array
    outputs: jax.Array
    readings: jax.Array
    ism: jax.Array
    loss: jax.Array
    terminated: jax.Array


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
    cost: jax.Array  # the mean over the sample of the sum of the constraints' excesses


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


def _row(table: jax.typing.ArrayLike, step: jax.Array) -> jax.Array:
    """Return a table's row for a step. Past the table's end, its last row holds."""
    return jax.lax.dynamic_index_in_dim(jnp.asarray(table), step, keepdims=False)


class Episode:
    """A task's episode on one discretisation. It keeps no state of its own."""

    def __init__(self, setup: Setup, discretisation: Discretisation, envelope: Envelope) -> None:
        problem = setup.problem
        plant = discretisation.plant
        grid = discretisation.grid
        self.setup = setup
        self.problem = problem
        self.plant = plant

        self._stepper = STEPPERS[discretisation.scheme.name](discretisation, envelope)
        self._equations = JaxEquations(lower_plant(plant), tables_of(lower_plant(plant), grid))
        self._objective = JaxEquations(lower_objective(problem.objective), np.ones((1, 1)))
        self._time_weights = time_weights(problem.sample_time, discretisation.substeps)
        self._worst_error = worst_error(setup, Pointwise(plant, grid))

        instruments = setup.true_instruments
        self._sensor_weights = reading_matrix(problem.sensors.points, len(plant.fields), grid)
        self._periods = np.array([instrument.period or 1 for instrument in instruments], int)
        longest_delays = np.array([instrument.delays[1] for instrument in instruments], int)
        self._readings_kept = (longest_delays + self._periods).max(initial=1)

    def begin(self, draw: EpisodeDraw) -> EpisodeState:
        """Return the state at the start of a draw's episode."""
        profiles = jnp.asarray(draw.start, float)
        inputs = jnp.asarray(draw.inputs, float)
        values = [*inputs, *jnp.asarray(draw.parameters[0])]
        zero = jnp.zeros(())
        state = EpisodeState(
            step=jnp.zeros((), int),
            profiles=profiles,
            inputs=inputs,
            outputs=self._equations.numbers("outputs", profiles, values),
            readings=zero,  # replaced below, since a reading needs the rest of the state
            ism=zero,
            loss=zero,
            terminated=jnp.zeros((), bool),
        )
        return state._replace(readings=jnp.tile(self._read(draw, state), (self._readings_kept, 1)))

    def step(self, draw: EpisodeDraw, state: EpisodeState, action: jax.Array) -> Transition:
        """Take one step. Once an episode has run away it stays as it is, with rewards of 0."""
        inputs = self.actuate(draw, state.inputs, action)

        # After a runaway the plant may give NaN, which must not reach the gradients.
        is_running = ~state.terminated
        values = [*gated(is_running, inputs), *gated(is_running, _row(draw.parameters, state.step))]
        trace = self.advance_plant(gated(is_running, state.profiles), values)

        figures = self.integrate_loss(draw, state, inputs, trace)
        outcome = self.check_runaway(state, values, trace, figures)
        charge = self.charge_loss(figures, outcome)
        stepped = EpisodeState(
            step=state.step + 1,
            profiles=jnp.where(outcome.is_finite, trace.final_profiles, state.profiles),
            inputs=inputs,
            outputs=jnp.where(outcome.is_finite, trace.outputs[-1], state.outputs),
            readings=state.readings,
            ism=state.ism + charge.ism,
            loss=state.loss + charge.loss,
            terminated=outcome.has_run_away,
        )
        stepped = self.sense(draw, stepped)
        return self.report(state, stepped, charge)

    # The stages of a step, in order.

    def actuate(self, draw: EpisodeDraw, inputs: jax.Array, action: jax.Array) -> jax.Array:
        """Return the inputs once they have moved toward the action's commands.

        Over a sample of length dt, an input u with the lag τ and the rate limit r moves toward its
        command c by clip((1 - exp(-dt / τ)) (c - u), -r dt, r dt).
        """
        plant = self.plant
        dt = self.problem.sample_time
        # Unlike a clip, this leaves an action that is on its bound its whole gradient.
        action = jnp.where(jnp.abs(action) > 1, jnp.sign(action), action)
        command = plant.bounds.mean(axis=0) + plant.input_spreads * action
        approach = -jnp.expm1(-dt / jnp.maximum(draw.lags, dt / _MOST_LAGS_IN_A_SAMPLE))
        largest_moves = np.array([actuator.rate * dt for actuator in self.setup.true_actuators])
        return inputs + jnp.clip(approach * (command - inputs), -largest_moves, largest_moves)

    def advance_plant(self, profiles: jax.Array, values: Values) -> JaxTrace:
        """Solve the equations over one sample, with the inputs and the parameters held."""
        substeps = self._stepper(profiles, values)
        outputs, excesses, running_costs = jax.vmap(self._measure, (0, None))(substeps, values)
        measurements = self._equations.rows("measurements", substeps[-1], values)
        final_profiles = jnp.vstack([substeps[-1, : self.plant.state_count], *measurements])
        return JaxTrace(outputs, excesses, running_costs, final_profiles)

    def integrate_loss(
        self, draw: EpisodeDraw, state: EpisodeState, inputs: jax.Array, trace: JaxTrace
    ) -> JaxFigures:
        """Integrate each term of the objective along the trace of a step from `state`."""
        problem = self.problem
        errors = trace.outputs - _row(draw.setpoints, state.step)
        moves = (inputs - state.inputs) / self.plant.input_spreads

        def penalties_of(errors: jax.Array, excesses: jax.Array, costs: jax.Array) -> jax.Array:
            return self._objective.numbers("penalties", (), [*errors, *moves, *excesses, *costs])

        penalties = jax.vmap(penalties_of)(errors, trace.excesses, trace.running_costs)
        weights = np.outer(self._time_weights, [term.weight for term in problem.objective.terms])
        term_losses = jnp.sum(weights * penalties, axis=0)
        total_excesses = jnp.maximum(trace.excesses, 0).sum(axis=1)
        cost = self._time_weights @ total_excesses / problem.sample_time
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
        """Return the state with a new row of readings. `observe` picks the ones that show."""
        return state._replace(readings=jnp.vstack([self._read(draw, state), state.readings[:-1]]))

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

        # Each instrument shows the last reading that it took at least its delay ago.
        taken_at = jnp.maximum(step - draw.delays, 0) // self._periods * self._periods
        ages = step - taken_at
        is_shown = np.arange(self._readings_kept)[:, None] == ages
        shown = jnp.where(is_shown, state.readings, 0).sum(axis=0)

        setpoints = jax.lax.dynamic_slice_in_dim(draw.setpoints, step, 1 + sensors.preview)
        first_output = sensors.parts.parameters.stop
        parts = [
            shown[:first_output],  # the point sensors and the measured parameters
            setpoints[0],
            setpoints[0, np.array(sensors.measured_outputs, int)] - shown[first_output:],
            state.inputs,
            ages[np.array(problem.aged_instruments, int)] * problem.sample_time,
            setpoints[1:].T.ravel(),  # the preview, output by output
        ]
        # A forecast's error is how far a random walk moves from now until then.
        for forecast, walk in zip(sensors.forecasts, draw.forecast_walks.T, strict=True):
            true_values = draw.parameters[:, self.plant.parameter_names.index(forecast.name)]
            coming = jax.lax.dynamic_slice_in_dim(true_values + walk, step + 1, forecast.samples)
            parts.append(coming - _row(walk, step))
        scaled = (jnp.concatenate(parts) - np.array(sensors.centres)) / np.array(sensors.scales)
        return jnp.clip(scaled, -CLIP, CLIP)

    def info(self, draw: EpisodeDraw, state: EpisodeState, cost: jax.Array) -> Info:
        """Return the `info` of a state, with the `cost` of the step that led to it."""
        return {
            "time": state.step * self.problem.sample_time,
            "outputs": state.outputs,
            "setpoints": _row(draw.setpoints[: self.setup.steps + 1], state.step),
            "inputs": state.inputs,
            "ism": state.ism,
            "cost": cost,
            "loss": state.loss,
            "state": {"profiles": state.profiles, "parameters": _row(draw.parameters, state.step)},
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

    def _read(self, draw: EpisodeDraw, state: EpisodeState) -> jax.Array:
        """Return what each instrument reads if it takes a reading now."""
        sensors = self.problem.sensors
        values = jnp.concatenate([state.inputs, _row(draw.parameters, state.step)])
        true_values = [
            jnp.tensordot(self._sensor_weights, state.profiles),
            values[np.array(sensors.parameters, int)],
            state.outputs[np.array(sensors.measured_outputs, int)],
        ]
        return jnp.concatenate(true_values) + draw.biases + _row(draw.noise, state.step)
