"""The thesis's observer (Shang, 3.52 and 3.59): a copy of the model, corrected at the sensors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dpsgym._support.arrays import Array
from dpsgym.analysis.shapes import smoothest_fit
from dpsgym.backends.numba.simulator import DiscreteModel, Simulator
from dpsgym.discretise.grids import Grid, grid_change, reading_matrix
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.discretise.schemes import default_grid
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.estimators.estimate import Estimate
from dpsgym_baselines.estimators.first_guess import FirstGuess
from dpsgym_baselines.estimators.instruments import Instruments
from dpsgym_baselines.estimators.lateness import Lookback
from dpsgym_baselines.shared.nominal import nominal_model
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
    """Runs `model`, and gives profiles on `grid`. Full sensors that are prompt need no model.

    A late reading is compared with what the model gave when it was taken.
    """

    def __init__(
        self,
        problem: Problem,
        settings: ObserverSettings,
        grid: Grid,
        model: DiscreteModel | None = None,
    ) -> None:
        plant, self.instruments = problem.plant, Instruments(problem)
        self._is_late = any(instrument.is_late for instrument in problem.instruments)
        self.is_full = problem.sensors.is_full and not self._is_late
        model = self.model = model or nominal_model(problem, INTERVALS)
        self.guess = FirstGuess(problem, model.grid, settings.first_guess)
        gain, usual = settings.observer_gain, 0.3 if self.guess.is_stable else 1.0
        self.gain = usual if gain is None else gain
        self.fields = len(plant.fields)
        self._simulator = Simulator(model)
        self._to_grid = grid_change(default_grid(plant) if self.is_full else model.grid, grid)
        self.cost = 2.0 * self.fields * self._to_grid.size
        if not self.is_full:
            points, flat = self.instruments.points, (-1, model.state_size)
            self._read = reading_matrix(points, self.fields, model.grid).reshape(flat)
            self._spread = smoothest_fit(plant, model.grid, points).reshape(flat)
            self.cost += model.operations + 4 * len(points) * (model.grid.intervals + 1)
        self._usual_cost = self.cost
        self._pointwise, self._measured = (
            Pointwise(plant, model.grid),
            [*problem.sensors.measured_outputs],
        )
        self._points = Lookback(problem, self.instruments.indices)
        self._outputs = Lookback(problem, self.instruments.output_indices)
        # Readings that are still under way will tell of the same disagreement again.
        self._repeats = 1 + self._points.arrivals.delays // self._points.arrivals.periods
        self.reset()

    def reset(self) -> None:
        self.state: Array | None = None
        self._points.reset()
        self._outputs.reset()

    def _correct(self, reading: Reading) -> Array:
        guess, gain, repeats = self.guess, self.gain, self._repeats if self.state is not None else 1
        if self.state is None:
            state = self._simulator.step(
                guess.steady(reading), reading.values, guess.settling_samples
            )
            guess.override(state)
            gain = float(guess.given is None and gain > 0)
        else:
            state = self._simulator.step(self.state, reading.values)
        shown, expected = self.instruments.read(reading), self._read.dot(state)
        if self._is_late:
            expected, is_new = self._points.then(reading, expected)
            state += (gain * is_new / repeats * (shown - expected)).dot(self._spread)
            self._points.note(self._read.dot(state))
        else:
            state += (gain * (shown - expected)).dot(self._spread)
        self.state, self.cost = state, self._usual_cost + self._simulator.extra_operations()
        return state

    def update(self, reading: Reading) -> Estimate:
        state = (reading.points if self.is_full else self._correct(reading)).reshape(
            self.fields, -1
        )
        outputs = self.instruments.outputs(reading)
        if self._is_late:
            now = self._pointwise.outputs(state, reading.values)[self._measured]
            outputs += now - self._outputs.then(reading, now)[0]
        return Estimate(state.dot(self._to_grid), reading.values, outputs, reading.values)
