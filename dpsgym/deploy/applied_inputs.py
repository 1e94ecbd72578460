"""Following the inputs as they really are, and screening what the caller says of them.

`c/guards.c.jinja` applies the same rules, so a change here needs the same change there.
"""

import math
from dataclasses import dataclass

import numpy as np

from dpsgym._support.arrays import Array, Integers, Mask
from dpsgym.deploy.clock import Tick
from dpsgym.deploy.screening import GOOD, MISSING, OUT_OF_RANGE, PATIENCE, SPIKE
from dpsgym.tasks import Problem

# All three are in half-ranges of the input.
INPUT_REACH = 1.1  # how far from the middle of its bounds an input is believed to be
STRAY = 0.02  # by how much an input may miss its command
INPUT_JUMP = 0.2  # A larger jump away from the command is believed only once it has lasted.


def is_believable(problem: Problem, inputs: Array) -> Mask:
    """Return whether each input is a number that lies about within its bounds."""
    plant = problem.plant
    return np.abs(inputs - plant.bounds.mean(axis=0)) <= INPUT_REACH * plant.input_spreads


@dataclass
class InputFollower:
    """What is remembered of the actuators. The fields' names are keys of the saved state.

    Attributes:
        applied: the inputs as they really are, whether they were given or estimated.
        strays: the samples in a row at which each input has missed its command.
        spikes: the samples in a row at which each has been taken for a spike.
        held_back: the commands that the dead times still hold back, newest first, with the shape
            (longest dead time, inputs).
        arriving: the commands that have passed the dead times and the stiction.
    """

    applied: Array
    strays: Array
    spikes: Array
    held_back: Array
    arriving: Array

    @classmethod
    def at_rest(cls, problem: Problem, inputs: Array) -> "InputFollower":
        """Return the follower of actuators that have long been at these inputs."""
        longest_delay = max(actuator.delay_samples for actuator in problem.actuators)
        zeros = np.zeros(len(inputs))  # shared, since no field is changed in place
        return cls(inputs, zeros, zeros, np.tile(inputs, (longest_delay, 1)), inputs)

    def take(
        self, problem: Problem, given: Array, commands: Array, tick: Tick, was_manual: bool
    ) -> tuple[Integers, Array]:
        """Take the inputs that a call gives. Where one is NaN or bad, it follows its command.

        Returns:
            The code of each input's fault, and by how much each keeps missing its command.
        """
        if was_manual:  # An operator's moves are not waited for.
            self.held_back = np.tile(commands, (len(self.held_back), 1))
            self.arriving = commands
        self._pass_on(problem, commands, tick.samples)
        change = self._expected_change(problem, tick.elapsed)
        spreads = problem.plant.input_spreads
        inputs = np.clip(given, *problem.plant.bounds)

        # An input misses if it overshoots its command, or makes under half its expected change.
        low, high = np.sort([self.applied + change / 2, self.arriving], axis=0)
        miss = inputs - np.clip(inputs, low, high)
        # A move toward the command is no spike, however much the real actuator's pace differs.
        ends = [self.applied, self.arriving, commands]
        jump = abs(inputs - np.clip(inputs, np.min(ends, axis=0), np.max(ends, axis=0)))
        is_spike = (jump > INPUT_JUMP * spreads) & (self.spikes < PATIENCE) & (not was_manual)
        codes = np.select(
            [np.isnan(given), ~is_believable(problem, given), is_spike],
            [MISSING, OUT_OF_RANGE, SPIKE],
            GOOD,
        )

        is_good = codes == GOOD
        tolerance = STRAY * spreads + [actuator.stiction for actuator in problem.actuators]
        is_astray = is_good & (abs(miss) > tolerance) & (not was_manual)
        self.spikes = np.where(codes == SPIKE, self.spikes + 1, 0.0)
        self.strays = np.where(is_astray, np.minimum(self.strays + 1, PATIENCE), 0.0)
        self.applied = np.where(is_good, inputs, self.applied + change)
        # One miss may be a wrong value, which must not get into an integral.
        return codes, np.where(self.strays > 1, miss, 0.0)

    def _pass_on(self, problem: Problem, commands: Array, samples: int) -> None:
        """Take the last commands through the dead times and the stiction, for some samples."""
        delays = [actuator.delay_samples for actuator in problem.actuators]
        stictions = [actuator.stiction for actuator in problem.actuators]
        for _ in range(samples):
            queue = np.vstack([commands, self.held_back])
            delayed = queue[delays, range(len(delays))]
            slips = np.abs(delayed - self.arriving) >= stictions
            self.arriving = np.where(slips, delayed, self.arriving)
            self.held_back = queue[:-1]

    def _expected_change(self, problem: Problem, elapsed: float) -> Array:
        """Return how far the actuators' lags and rate limits let the inputs move in that time."""
        if not elapsed:
            return np.zeros(len(self.applied))
        actuators = problem.actuators
        fractions = np.array(
            [-math.expm1(-elapsed / one.decay_time) if one.lag else 1.0 for one in actuators]
        )
        reaches = np.array([actuator.rate * elapsed for actuator in actuators])
        return np.clip(fractions * (self.arriving - self.applied), -reaches, reaches)
