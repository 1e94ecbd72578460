"""The profiles that an estimate starts from, before the point sensors have corrected it."""

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.discretise.flows import pure_delay
from dpsgym.discretise.grids import Grid, grid_change
from dpsgym.nominal.scales import settling_samples
from dpsgym.nominal.stability import is_stable
from dpsgym.nominal.targets import Targets
from dpsgym.tasks.problem import Problem, Reading
from dpsgym.tasks.user_profiles import from_points


class FirstGuess:
    """A nominal steady state, in which the user may override some fields.

    An estimator takes `steady`, runs its model for `settling_samples`, and then calls `override`.

    Args:
        first_guess: the setting of that name, which is checked here, or None.

    Attributes:
        given: the user's guess as a flat state, with NaN in the fields left out, or None.
        may_be_steady: whether the episode may well start from a steady state.
        settling_samples: for how long to run the model, since the table's nearest entry is a little
            off the inputs' own steady state. It is 0 unless the plant is stable.
    """

    def __init__(self, problem: Problem, grid: Grid, first_guess: object) -> None:
        plant = problem.plant
        self._targets = Targets(problem)
        self._to_grid = grid_change(self._targets.grid, grid)
        stable = is_stable(problem)
        # What is on its way through a dead time was fed in by the input, stable plant or not.
        self._follows_input = stable or pure_delay(plant) > 0
        self._read_outputs = [] if plant.is_local else list(problem.sensors.measured_outputs)
        self.may_be_steady = stable or problem.starts_at_rest or not plant.is_local
        self.settling_samples = settling_samples(problem) if stable else 0
        self.given = None if first_guess is None else from_points(plant, grid, first_guess).ravel()

    def steady(self, reading: Reading) -> Array:
        """Return a flat steady state: near the inputs', or the setpoints' if the plant is unstable.

        An unstable plant that is not local is taken to be steady at the outputs that are read. It
        may be too nonlinear for a filter to find its way from another steady state.
        """
        if self._follows_input:
            steady = self._targets.nearest(reading.inputs)
        else:
            outputs = reading.setpoints.copy()
            if self._read_outputs:
                outputs[self._read_outputs] -= reading.errors
            steady = self._targets.at(outputs)
        return (steady.profiles @ self._to_grid).ravel()

    def override(self, state: Array) -> None:
        """Write the fields that the user has guessed into a flat state."""
        if self.given is not None:
            np.copyto(state, self.given, where=~np.isnan(self.given))
