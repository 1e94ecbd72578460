"""An episode as pure functions of its draw: the actuators, the loss and the instruments."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from dpsgym.backends.jax.equations import Equations, Values, gated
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


class EpisodeState(NamedTuple):
    """All that the actions have changed.

    Attributes:
        readings: what each instrument would have read at the latest steps, the newest first.
        ism, loss: so far.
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
    state: EpisodeState
    reward: jax.Array
    cost: jax.Array


def _row(table: jax.typing.ArrayLike, step: jax.Array) -> jax.Array:
    """Past the end, the last one holds."""
    return jax.lax.dynamic_index_in_dim(jnp.asarray(table), step, keepdims=False)


class Episode:
    def __init__(self, setup: Setup, discretisation: Discretisation, envelope: Envelope) -> None:
        problem = setup.problem
        plant = discretisation.plant
        grid = discretisation.grid
        self.setup = setup
        self.problem = problem
        self.plant = plant
        self._advance = STEPPERS[discretisation.scheme.name](discretisation, envelope)
        self._equations = Equations(lower_plant(plant), tables_of(lower_plant(plant), grid))
        self._objective = Equations(lower_objective(problem.objective), np.ones((1, 1)))
        self._times = time_weights(problem.sample_time, discretisation.substeps)
        self._worst_error = worst_error(setup, Pointwise(plant, grid))
        self._sensors = reading_matrix(problem.sensors.points, len(plant.fields), grid)
        self._periods = np.array([gauge.period or 1 for gauge in setup.true_instruments], int)
        longest = np.array([gauge.delays[1] for gauge in setup.true_instruments], int)
        self._depth = (longest + self._periods).max(initial=1)

    def _read(self, draw: EpisodeDraw, state: EpisodeState) -> jax.Array:
        """What each instrument reads if it takes a reading now."""
        sensors = self.problem.sensors
        values = jnp.concatenate([state.inputs, _row(draw.parameters, state.step)])
        true = [
            jnp.tensordot(self._sensors, state.profiles),
            values[np.array(sensors.parameters, int)],
            state.outputs[np.array(sensors.measured_outputs, int)],
        ]
        return jnp.concatenate(true) + draw.biases + _row(draw.noise, state.step)

    def begin(self, draw: EpisodeDraw) -> EpisodeState:
        profiles = jnp.asarray(draw.start, float)
        inputs = jnp.asarray(draw.inputs, float)
        values = [*inputs, *jnp.asarray(draw.parameters[0])]
        zero = jnp.zeros(())
        outputs = self._equations.numbers("outputs", profiles, values)
        state = EpisodeState(
            jnp.zeros((), int), profiles, inputs, outputs, zero, zero, zero, zero > 0
        )
        return state._replace(readings=jnp.tile(self._read(draw, state), (self._depth, 1)))

    def observe(self, draw: EpisodeDraw, state: EpisodeState) -> jax.Array:
        problem = self.problem
        sensors = self.problem.sensors
        step = state.step
        ages = step - jnp.maximum(step - draw.delays, 0) // self._periods * self._periods
        shown = jnp.where(np.arange(self._depth)[:, None] == ages, state.readings, 0).sum(axis=0)
        setpoints = jax.lax.dynamic_slice_in_dim(draw.setpoints, step, 1 + sensors.preview)
        first_output = sensors.parts.parameters.stop
        physical = [
            shown[:first_output],
            setpoints[0],
            setpoints[0, np.array(sensors.measured_outputs, int)] - shown[first_output:],
            state.inputs,
            ages[np.array(problem.aged_instruments, int)] * problem.sample_time,
            setpoints[1:].T.ravel(),
        ]
        for forecast, walk in zip(sensors.forecasts, draw.forecast_walks.T, strict=True):
            column = draw.parameters[:, self.plant.parameter_names.index(forecast.name)]
            coming = jax.lax.dynamic_slice_in_dim(column + walk, step + 1, forecast.samples)
            physical.append(coming - _row(walk, step))
        scaled = (jnp.concatenate(physical) - np.array(sensors.centres)) / np.array(sensors.scales)
        return jnp.clip(scaled, -CLIP, CLIP)

    def info(self, draw: EpisodeDraw, state: EpisodeState, cost: jax.Array) -> Info:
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

    def _actuate(self, draw: EpisodeDraw, inputs: jax.Array, action: jax.Array) -> jax.Array:
        plant = self.plant
        time = self.problem.sample_time
        # Unlike a clip, this leaves an action that is on its bound its whole gradient.
        action = jnp.where(jnp.abs(action) > 1, jnp.sign(action), action)
        command = plant.bounds.mean(axis=0) + plant.input_spreads * action
        approach = -jnp.expm1(-time / jnp.maximum(draw.lags, time / 50))
        reach = np.array([valve.rate * time for valve in self.setup.true_actuators])
        return inputs + jnp.clip(approach * (command - inputs), -reach, reach)

    def _measure(self, profiles: jax.Array, values: Values) -> tuple[jax.Array, ...]:
        """The outputs, each constraint's largest excess, and the running costs."""
        rows = self._equations.rows("profiles", profiles, values)
        excesses = [row.max() for row in rows[len(rows) - len(self.plant.constraints) :]]
        outputs, costs = (
            self._equations.numbers(g, profiles, values) for g in ("outputs", "costs")
        )
        return outputs, jnp.array(excesses, float), costs

    def _terms(
        self, errors: jax.Array, moves: jax.Array, excesses: jax.Array, costs: jax.Array
    ) -> jax.Array:
        """Each term of the objective, integrated over the sample."""

        def penalties(errors: jax.Array, excesses: jax.Array, costs: jax.Array) -> jax.Array:
            return self._objective.numbers("penalties", (), [*errors, *moves, *excesses, *costs])

        weights = np.outer(self._times, [term.weight for term in self.problem.objective.terms])
        return jnp.sum(weights * jax.vmap(penalties)(errors, excesses, costs), axis=0)

    def step(self, draw: EpisodeDraw, state: EpisodeState, action: jax.Array) -> Transition:
        """Once an episode has run away it stays as it is, with rewards of 0."""
        problem = self.problem
        plant = self.plant
        terms = self.problem.objective.terms
        is_running = ~state.terminated
        time = problem.sample_time
        inputs = self._actuate(draw, state.inputs, action)
        values = [*gated(is_running, inputs), *gated(is_running, _row(draw.parameters, state.step))]
        trace = self._advance(gated(is_running, state.profiles), values)
        outputs, excesses, costs = jax.vmap(self._measure, (0, None))(trace, values)
        errors = outputs - _row(draw.setpoints, state.step)
        moves = (inputs - state.inputs) / plant.input_spreads
        amounts = self._terms(errors, moves, excesses, costs)
        cost = self._times @ jnp.maximum(excesses, 0).sum(axis=1) / time
        measured = self._equations.rows("measurements", trace[-1], values)
        profiles = jnp.vstack([trace[-1, : plant.state_count], *measured])

        over, everything = self._equations.numbers("excess", profiles, values)
        is_finite = jnp.isfinite(everything + amounts.sum() + cost)
        limit = error_limit(self.setup, self._worst_error)
        diverges = (
            is_finite & (over <= 0) & ((error_scales(problem) * jnp.abs(errors)).max() > limit)
        )
        runs_away = ~is_finite | (over > 0) | diverges
        # It then pays for all the steps that were left, so that failing early never pays.
        left = jnp.where(runs_away, jnp.maximum(self.setup.steps - state.step, 1), 1)
        is_error = np.array([term.part == "error_loss" for term in terms])
        amounts = jnp.where(jnp.isfinite(amounts), amounts, 0)
        amounts *= jnp.where(np.array([term.persists for term in terms]), left, 1)
        worst = jnp.where(diverges, limit, self._worst_error)
        forfeit = jnp.where(runs_away, worst, 0) ** 2 * left * time
        ism = jnp.where(runs_away, forfeit, self._times @ errors**2 @ np.array(problem.weights))
        worst_rate = sum(term.weight * term.worst for term in terms)
        charged = jnp.where(runs_away & is_error, 0, amounts).sum()
        loss = charged + forfeit + runs_away * worst_rate * left * time

        new = EpisodeState(
            step=state.step + 1,
            profiles=jnp.where(is_finite, profiles, state.profiles),
            inputs=inputs,
            outputs=jnp.where(is_finite, outputs[-1], state.outputs),
            readings=state.readings,
            ism=state.ism + ism,
            loss=state.loss + loss,
            terminated=runs_away,
        )
        new = new._replace(readings=jnp.vstack([self._read(draw, new), state.readings[:-1]]))
        kept = jax.tree.map(lambda now, before: jnp.where(is_running, now, before), new, state)
        return Transition(
            kept._replace(step=new.step),
            jnp.where(is_running, -loss / problem.reward_scale, 0),
            jnp.where(is_running & jnp.isfinite(cost), cost * left, 0),
        )
