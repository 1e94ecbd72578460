"""What a controller knows of the declared actuators.

An observation shows an actuator's position, and the plant feels that position through a curve and a
gain. A command reaches the actuator only after its dead time. Stiction is not modelled.
"""

from collections.abc import Sequence

import numpy as np

from dpsgym._support.arrays import Array, Integers
from dpsgym.tasks.equipment import Actuator
from dpsgym.tasks.problem import Problem, Reading


def positions_for(inputs: Array, start: Array, gains: Array) -> Array:
    """Return the positions that give some inputs, through gains that act about `start`."""
    return inputs + (1 / gains - 1) * (inputs - start)


def through_actuators(problem: Problem, response: Array) -> Array:
    """Return a step response with each input's column delayed and multiplied by its gain.

    The response has the shape (samples, columns, readings), and its first columns are the inputs'.
    """
    response = response.copy()
    for k, actuator in enumerate(problem.actuators):
        since_arrival = np.maximum(np.arange(len(response)) - actuator.delay_samples, 0)
        response[:, k] = actuator.gain * response[since_arrival, k]
    return response


class InputMap:
    """The curves and the gains, which turn the actuators' positions into the plant's inputs.

    Both act about the position at which the episode started, so call `felt` with the first reading
    before anything else.

    Attributes:
        is_identity: whether every input is its actuator's position.
    """

    def __init__(self, problem: Problem, actuators: Sequence[Actuator]) -> None:
        self.is_identity = all(actuator.is_proportional for actuator in actuators)
        self._bounds = problem.plant.bounds
        self._centres = self._bounds.mean(axis=0)
        self._spreads = problem.plant.input_spreads
        self._gains = np.array([actuator.gain for actuator in actuators])
        self._curves = np.array([actuator.curve for actuator in actuators])
        self.reset()

    def reset(self) -> None:
        """Forget where the episode started."""
        self._start = np.empty(0)

    def felt(self, reading: Reading) -> Reading:
        """Return the reading with the plant's inputs in place of the positions."""
        if self.is_identity:
            return reading
        if not len(self._start):
            self._start = self._scaled(reading.inputs)
        inputs = self.inputs(reading.inputs)
        values = np.append(inputs, reading.values[len(inputs) :])
        return reading._replace(inputs=inputs, values=values)

    def inputs(self, positions: Array, loads: Array | float = 0.0) -> Array:
        """Return the inputs that some positions give under some loads."""
        if self.is_identity:
            return np.clip(positions + loads, *self._bounds)
        scaled = self._scaled(positions)
        curved = scaled + self._curves * (scaled**2 - self._start**2) / 2
        gained = self._start + self._gains * (curved - self._start)
        return np.clip(self._centres + self._spreads * gained + loads, *self._bounds)

    def positions(self, inputs: Array, loads: Array | float = 0.0) -> Array:
        """Return the positions that give some inputs under some loads."""
        if self.is_identity:
            return inputs - loads
        curved = self._start + (self._scaled(inputs - loads) - self._start) / self._gains
        # This is the root of q + curve q² / 2 = level that is the level if there is no curve.
        level = curved + self._curves * self._start**2 / 2
        scaled = 2 * level / (1 + np.sqrt(np.maximum(1 + 2 * self._curves * level, 0.0)))
        return self._centres + self._spreads * scaled

    def _scaled(self, values: Array) -> Array:
        return (values - self._centres) / self._spreads


class Pipeline:
    """The way from the commands to the actuators' positions: dead times, lags and rate limits.

    Pending commands are those that have been given and have not yet arrived. They are kept with the
    shape (longest dead time, inputs), and row k arrives k samples from now.

    Attributes:
        delays: each dead time, in samples.
        longest: the longest of them.
    """

    def __init__(self, problem: Problem, actuators: Sequence[Actuator]) -> None:
        self.delays: Integers = np.array([actuator.delay_samples for actuator in actuators])
        self.longest = int(self.delays.max())
        self._bounds = problem.plant.bounds
        self.approaches = np.array([actuator.approach for actuator in actuators])
        self.reaches = np.array([actuator.rate * problem.sample_time for actuator in actuators])

    def at_rest(self, positions: Array) -> Array:
        """Return the pending commands of actuators that are resting at these positions."""
        return np.tile(positions, (self.longest, 1))

    def coming_positions(self, positions: Array, pending: Array) -> Array:
        """Return the present positions, and then those after each row of pending commands."""
        coming = [positions]
        for commands in pending:
            gap = np.clip(commands, *self._bounds) - coming[-1]
            coming.append(coming[-1] + np.clip(self.approaches * gap, -self.reaches, self.reaches))
        return np.array(coming)

    def committed(self, positions: Array, pending: Array) -> Array:
        """Return where each actuator will be when a command that is given now reaches it."""
        return self.coming_positions(positions, pending)[self.delays, range(len(positions))]

    def sent(self, pending: Array, commands: Array) -> Array:
        """Return the pending commands a sample after these commands have been given."""
        queue = np.vstack([pending, commands])
        queue[self.delays, range(len(commands))] = commands
        return queue[1:]

    def overridden(self, pending: Array, gap: Array) -> Array:
        """Return the pending commands if the last ones that were given were changed by `gap`."""
        is_newest = np.arange(1, self.longest + 1)[:, None] == self.delays
        return pending + is_newest * gap
