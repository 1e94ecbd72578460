"""The actuators and the instruments as pure functions of an episode's draw.

Their equations are those of `backends/numba/episodes/actuators.py` and `instruments.py`. A gradient
passes through every setting but a stiction, a resolution, and the delays, which are whole numbers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dpsgym.tasks.draw import EpisodeDraw
from dpsgym.tasks.setup import Setup

# A fraction of a sample, so that rounding does not put off a change that falls on a sample. It is
# larger than the compiled back end's, since it must also serve in single precision.
_TIME_SLACK = 1e-5


def row_at(table: jax.typing.ArrayLike, step: jax.Array) -> jax.Array:
    """Return a table's row for a step. Past the table's end, its last row holds."""
    return jax.lax.dynamic_index_in_dim(jnp.asarray(table), step, keepdims=False)


def _pick(rows: jax.Array, ages: jax.Array) -> jax.Array:
    """Return each column's entry in the row of its age. A gather's gradient would be slower."""
    return jnp.where(np.arange(len(rows))[:, None] == ages, rows, 0).sum(axis=0)


class ActuatorsState(NamedTuple):
    """The actuators of all the layers, in the inputs' units.

    Attributes:
        commands: the latest commands, newest first, with the shape (layers, steps kept, inputs).
        stuck_at: where the stiction holds each actuator, with the shape (layers, inputs).
        positions: with the shape (layers, inputs). Agents see those of layer 0.
        inputs: what the plant gets, with the shape (inputs,).
    """

    commands: jax.Array
    stuck_at: jax.Array
    positions: jax.Array
    inputs: jax.Array


class JaxActuators:
    """A task's actuators. It keeps no state of its own."""

    def __init__(self, setup: Setup) -> None:
        self._plant = setup.problem.plant
        self._sample_time = setup.problem.sample_time
        self._layers = len(setup.layers)
        self.longest_delay = int(setup.longest_actuator_delays.max())

    def begin(self, draw: EpisodeDraw) -> ActuatorsState:
        """Return the actuators at rest at the first inputs."""
        inputs = jnp.asarray(draw.inputs, float)
        by_layer = jnp.tile(inputs, (self._layers, 1))
        commands = jnp.tile(inputs, (self._layers, self.longest_delay, 1))
        return ActuatorsState(commands, by_layer, by_layer, inputs)

    def step(
        self, draw: EpisodeDraw, state: ActuatorsState, step: jax.Array, action: jax.Array
    ) -> ActuatorsState:
        """Take an action through every layer."""
        plant = self._plant
        dt = self._sample_time
        lags = jnp.vstack([draw.lags, draw.hidden_lags])
        offsets = row_at(draw.offsets, step)
        # Unlike a clip, this leaves an action that is on its bound its whole gradient.
        action = jnp.where(jnp.abs(action) > 1, jnp.sign(action), action)
        value = plant.bounds.mean(axis=0) + plant.input_spreads * action

        layers = []
        for layer in range(self._layers):
            commands = jnp.vstack([value, state.commands[layer]])
            if self.longest_delay:
                value = _pick(commands, draw.actuator_delays[layer])
            slips = jnp.abs(value - state.stuck_at[layer]) >= draw.stictions[layer]
            stuck_at = jnp.where(slips, value, state.stuck_at[layer])
            move = dt / (dt + lags[layer]) * (stuck_at - state.positions[layer])
            largest_move = draw.rates[layer] * dt
            position = state.positions[layer] + jnp.clip(move, -largest_move, largest_move)
            value = self._distorted(draw, layer, position, offsets[layer])
            layers.append((commands[:-1], stuck_at, position))
        commands, stuck_at, positions = (jnp.stack(parts) for parts in zip(*layers, strict=True))
        return ActuatorsState(commands, stuck_at, positions, value)

    def _distorted(
        self, draw: EpisodeDraw, layer: int, position: jax.Array, offset: jax.Array
    ) -> jax.Array:
        """Return the position after the curve, the gain and the offset, within the bounds."""
        low, high = self._plant.bounds
        start = draw.inputs
        bend = (position - start) * (position + start - low - high) / (high - low)
        curved = position + draw.curves[layer] * bend
        # Written so, a gain of 1 leaves the position exactly as it is.
        value = curved + (draw.gains[layer] - 1) * (curved - start) + offset
        lowest = jnp.minimum(low, position)
        highest = jnp.maximum(high, position)
        return jnp.where(value < lowest, lowest, jnp.where(value > highest, highest, value))


class InstrumentsState(NamedTuple):
    """The instruments of all the layers, in the readings' units.

    Attributes:
        lagged: the output of each layer's lag, with the shape (layers, instruments).
        readings: what each instrument would have read at the latest steps, newest first, with the
            shape (steps kept, instruments).
        shown: the readings that show, with the shape (instruments,).
    """

    lagged: jax.Array
    readings: jax.Array
    shown: jax.Array


class JaxInstruments:
    """A task's instruments. It keeps no state of its own."""

    def __init__(self, setup: Setup) -> None:
        self._sample_time = setup.problem.sample_time
        periods = [[one.period or 1 for one in layer.instruments] for layer in setup.layers]
        self._periods = np.array(periods, int)
        self.oldest_age = int(setup.longest_reading_ages.max(initial=0))

    def begin(self, draw: EpisodeDraw, true_values: jax.Array) -> InstrumentsState:
        """Return the instruments at the start, which shows until a later reading does."""
        reading = self._reading(draw, jnp.zeros((), int), true_values)
        lagged = jnp.tile(true_values, (len(self._periods), 1))
        return InstrumentsState(lagged, jnp.tile(reading, (self.oldest_age + 1, 1)), reading)

    def step(
        self, draw: EpisodeDraw, state: InstrumentsState, step: jax.Array, true_values: jax.Array
    ) -> InstrumentsState:
        """Take in the true values at the end of a sample, which is the step numbered `step`."""
        dt = self._sample_time
        value = true_values
        lagged = []
        for lags, before in zip(draw.sensor_lags, state.lagged, strict=True):
            # Written so, a lag of 0 leaves the value exactly as it is.
            value = value + lags / (dt + lags) * (before - value)
            lagged.append(value)
        readings = jnp.vstack([self._reading(draw, step, value), state.readings[:-1]])

        shown_step = step
        for layer in range(len(self._periods) - 1, 0, -1):
            shown_step = self._taken_at(shown_step, draw.hidden_delays[layer - 1], layer)
        ages = step - self._taken_at(shown_step, draw.delays, 0)
        was_stuck = (step - 1 + _TIME_SLACK) * dt >= draw.stuck_times
        shown = jnp.where(was_stuck, state.shown, _pick(readings, ages))
        return InstrumentsState(jnp.stack(lagged), readings, shown)

    def declared_ages(self, draw: EpisodeDraw, step: jax.Array) -> jax.Array:
        """Return the age in samples of each reading, as the declared instruments would have it."""
        return step - self._taken_at(step, draw.delays, 0)

    def oldest_ages(self, draw: EpisodeDraw) -> jax.Array:
        """Return the most samples by which each instrument's reading can be old in a draw."""
        return draw.delays + draw.hidden_delays.sum(axis=0) + (self._periods - 1).sum(axis=0)

    def _taken_at(self, step: jax.Array, delays: jax.typing.ArrayLike, layer: int) -> jax.Array:
        """Return the step of the last reading that a layer took at least its delay ago."""
        periods = self._periods[layer]
        return jnp.maximum(step - delays, 0) // periods * periods

    def _reading(self, draw: EpisodeDraw, step: jax.Array, values: jax.Array) -> jax.Array:
        """Return what each instrument reads if it takes a reading of `values` at a step."""
        drifts = draw.sensor_drifts * step * self._sample_time
        reading = values + draw.biases + drifts + row_at(draw.noise, step)
        for resolutions in draw.resolutions:
            is_rounded = resolutions > 0
            divisors = jnp.where(is_rounded, resolutions, 1)
            reading = jnp.where(is_rounded, jnp.round(reading / divisors) * divisors, reading)
        return reading
