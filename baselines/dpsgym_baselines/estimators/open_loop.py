"""An estimate from no sensor at all."""

import numpy as np

from dpsgym.backends.numba.simulator import DiscreteModel, Simulator
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.estimators.estimate import Estimate
from dpsgym_baselines.estimators.first_guess import FirstGuess


class OpenLoopEstimator:
    """A simulation of the nominal plant under the inputs that were applied, on `model`'s grid."""

    def __init__(self, problem: Problem, model: DiscreteModel, first_guess: object) -> None:
        self._guess = FirstGuess(problem, model.grid, first_guess)
        self._simulator = Simulator(model)
        self._pointwise = Pointwise(model.plant, model.grid)
        self._nominal_values = model.plant.values()
        self._measured_outputs = list(problem.sensors.measured_outputs)
        self.cost = model.operations
        self.reset()

    def reset(self) -> None:
        """Forget the episode."""
        self._state = np.empty(0)  # until the first reading

    def update(self, reading: Reading) -> Estimate:
        """Run the model for one sample under the reading's inputs, and return its state."""
        values = np.append(reading.inputs, self._nominal_values[len(reading.inputs) :])
        if len(self._state):
            self._state = self._simulator.step(self._state, values)
        else:
            steady = self._guess.steady(reading)
            self._state = self._simulator.step(steady, values, self._guess.settling_samples)
            self._guess.override(self._state)
        profiles = self._state.reshape(self._pointwise.shape)
        outputs = self._pointwise.outputs(profiles, values)[self._measured_outputs]
        return Estimate(profiles, values, outputs, known_values=values)
