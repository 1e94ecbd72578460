"""The thesis's observer (Shang, 3.52 and 3.59): a copy of the model, corrected at the sensors.

Each sample removes the fraction `observer_gain` of the disagreement at the sensors, by the
smoothest change that keeps the boundary conditions. The first guess is the steady state of the
first input, or of the setpoint on an unstable plant with no dead time.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dpsgym._support.arrays import Array
from dpsgym.agents.protocol import SettingValues
from dpsgym.analysis.shapes import smoothest_fit
from dpsgym.backends.numba.simulator import DiscreteModel, Simulator
from dpsgym.discretise.grids import Grid, grid_change, reading_matrix
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.discretise.schemes import default_grid
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.estimators.estimate import Estimate
from dpsgym_baselines.estimators.first_guess import FirstGuess
from dpsgym_baselines.estimators.instruments import Instruments
from dpsgym_baselines.estimators.lateness import Arrivals, Timing
from dpsgym_baselines.nominal.model import nominal_model
from dpsgym_baselines.nominal.stability import is_stable
from dpsgym_baselines.settings import Settings, because, derived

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

    observer_gain: float = derived(0.0, 1.0)
    first_guess: Mapping[str, Sequence[float]] | None = None

    @classmethod
    def rule(cls, problem: Problem, stated: SettingValues) -> SettingValues:
        return {"observer_gain": 0.3 if is_stable(problem) else 1.0}

    def ignored(self, problem: Problem) -> dict[str, str]:
        is_seen = problem.sensors.is_full and not problem.has_late_readings
        return because("the sensors show the whole state", *self.names(), when=is_seen)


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
        plant = problem.plant
        self.instruments = Instruments(problem)
        self._is_late = problem.has_late_readings
        self.is_full = problem.sensors.is_full and not self._is_late
        model = self.model = model or nominal_model(problem, INTERVALS)
        self.guess = FirstGuess(problem, model.grid, settings.first_guess)
        self.gain = settings.observer_gain
        self.fields = len(plant.fields)
        self._simulator = Simulator(model)
        self._to_grid = grid_change(default_grid(plant) if self.is_full else model.grid, grid)
        self.cost = 2.0 * self.fields * self._to_grid.size
        if not self.is_full:
            points = self.instruments.points
            flat = (-1, model.state_size)
            self._read = reading_matrix(points, self.fields, model.grid).reshape(flat)
            self._spread = smoothest_fit(plant, model.grid, points).reshape(flat)
            self.cost += model.operations + 4 * len(points) * (model.grid.intervals + 1)
        self._usual_cost = self.cost
        self._pointwise = Pointwise(plant, model.grid)
        self._measured = [*problem.sensors.measured_outputs]
        self._points = Timing.of(problem, self.instruments.indices)
        self._outputs = Timing.of(problem, self.instruments.output_indices)
        # Readings that are still under way will tell of the same disagreement again.
        self._repeats = 1 + self._points.delays // self._points.periods
        self.reset()

    def reset(self) -> None:
        self.state: Array | None = None
        self._arrivals = Arrivals(self._points)

    def _correct(self, reading: Reading) -> Array:
        guess = self.guess
        shown = self.instruments.read(reading)
        if self.state is None:
            state = self._simulator.step(
                guess.steady(reading), reading.values, guess.settling_samples
            )
            guess.override(state)
            if guess.given is None and self.gain:
                state += (shown - self._read.dot(state)).dot(self._spread)
            self._arrivals.update(reading)
            self._past_points = self._points.buffer(self._read.dot(state))
            self._past_outputs = self._outputs.buffer(self._expected_outputs(state, reading))
        else:
            state = self._simulator.step(self.state, reading.values)
            expected = self._read.dot(state)
            if self._is_late:
                self._past_points, expected = self._points.delayed(
                    self._past_points, expected, reading
                )
                expected = (
                    shown + (expected - shown) * self._arrivals.update(reading)[1] / self._repeats
                )
            state += (self.gain * (shown - expected)).dot(self._spread)
            if self._is_late:
                self._past_points[0] = self._read.dot(state)
        self.state, self.cost = state, self._usual_cost + self._simulator.extra_operations()
        return state

    def _expected_outputs(self, state: Array, reading: Reading) -> Array:
        return self._pointwise.outputs(state.reshape(self.fields, -1), reading.values)[
            self._measured
        ]

    def update(self, reading: Reading) -> Estimate:
        state = reading.points if self.is_full else self._correct(reading)
        outputs = self.instruments.outputs(reading)
        if self._is_late:
            now = self._expected_outputs(state, reading)
            self._past_outputs, then = self._outputs.delayed(self._past_outputs, now, reading)
            outputs += now - then
        profiles = state.reshape(self.fields, -1).dot(self._to_grid)
        return Estimate(profiles, reading.values, outputs, reading.values)
