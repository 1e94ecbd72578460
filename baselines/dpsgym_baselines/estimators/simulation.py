"""An estimate from no sensor at all: the nominal model, under the inputs that were applied."""

import numpy as np

from dpsgym.backends.numba.simulator import DiscreteModel, Simulator
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.estimators.estimate import Estimate
from dpsgym_baselines.estimators.first_guess import FirstGuess


class Simulation:
    def __init__(self, problem: Problem, model: DiscreteModel, first_guess: object) -> None:
        self._guess = FirstGuess(problem, model.grid, first_guess)
        self._simulator = Simulator(model)
        self._pointwise = Pointwise(model.plant, model.grid)
        self._nominal = model.plant.values()
        self._measured = [*problem.sensors.measured_outputs]
        self.cost = model.operations
        self.reset()

    def reset(self) -> None:
        self._state = np.empty(0)

    def update(self, reading: Reading) -> Estimate:
        values = np.append(reading.inputs, self._nominal[len(reading.inputs) :])
        guess = self._guess
        if len(self._state):
            self._state = self._simulator.step(self._state, values)
        else:
            self._state = self._simulator.step(
                guess.steady(reading), values, guess.settling_samples
            )
            guess.override(self._state)
        profiles = self._state.reshape(self._pointwise.shape)
        outputs = self._pointwise.outputs(profiles, values)[self._measured]
        return Estimate(profiles, values, outputs, values)
