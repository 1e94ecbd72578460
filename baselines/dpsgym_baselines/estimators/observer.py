"""The thesis's observer (Shang, 3.52 and 3.59): a copy of the model, corrected at the sensors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dpsgym.analysis.shapes import smoothest_fit
from dpsgym.arrays import Array
from dpsgym.scenarios.problem import Problem, Reading
from dpsgym.solvers.coarse import coarse_model
from dpsgym.solvers.grids import Grid, grid_change, reading_matrix
from dpsgym.solvers.resolution import default_grid
from dpsgym.solvers.simulator import DiscreteModel, Simulator
from dpsgym_baselines.estimators.estimate import Estimate
from dpsgym_baselines.estimators.first_guess import FirstGuess
from dpsgym_baselines.estimators.instruments import Instruments
from dpsgym_baselines.shared.settings import Settings, setting

INTERVALS = 23


@dataclass(frozen=True, kw_only=True)
class ObserverSettings(Settings):
    """
    Attributes:
        observer_gain: the fraction of the sensors' disagreement with the model that one sample
            removes. By default 0.3, or 1 on an unstable plant.
        first_guess: values at evenly spaced points, by field. By default the steady state of
            the first input, bent through the first readings.
    """

    observer_gain: float | None = setting(None, 0.0, 1.0)
    first_guess: Mapping[str, Sequence[float]] | None = None


class Observer:
    """Runs `model`, and gives profiles on `grid`. Full sensors need no model."""

    def __init__(
        self,
        problem: Problem,
        settings: ObserverSettings,
        grid: Grid,
        model: DiscreteModel | None = None,
    ) -> None:
        plant, self.is_full = problem.plant, problem.sensors.is_full
        model = self.model = model or coarse_model(plant, problem.sample_time, INTERVALS)
        self.guess = FirstGuess(problem, model.grid, settings.first_guess)
        gain, usual = settings.observer_gain, 0.3 if self.guess.is_stable else 1.0
        self.gain = usual if gain is None else gain
        self.instruments, self.fields = Instruments(problem), len(plant.fields)
        self._simulator = Simulator(model)
        self._to_grid = grid_change(default_grid(plant) if self.is_full else model.grid, grid)
        self.cost = 2.0 * self.fields * self._to_grid.size
        if not self.is_full:
            points, flat = self.instruments.points, (-1, model.state_size)
            self._read = reading_matrix(points, self.fields, model.grid).reshape(flat)
            self._spread = smoothest_fit(plant, model.grid, points).reshape(flat)
            self.cost += model.operations + 4 * len(points) * (model.grid.intervals + 1)
        self.reset()

    def reset(self) -> None:
        self.state: Array | None = None

    def _correct(self, reading: Reading) -> Array:
        guess, gain = self.guess, self.gain
        if self.state is None:
            state = self._simulator.step(
                guess.steady(reading), reading.values, guess.settling_samples
            )
            guess.override(state)
            gain = float(guess.given is None and gain > 0)
        else:
            state = self._simulator.step(self.state, reading.values)
        state += (gain * (self.instruments.read(reading) - self._read.dot(state))).dot(self._spread)
        self.state = state
        return state

    def update(self, reading: Reading) -> Estimate:
        state = reading.points if self.is_full else self._correct(reading)
        profiles = state.reshape(self.fields, -1).dot(self._to_grid)
        return Estimate(profiles, reading.values, self.instruments.outputs(reading), reading.values)
