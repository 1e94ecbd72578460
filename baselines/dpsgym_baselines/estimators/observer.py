"""The thesis's observer (Shang, 3.52 and 3.59): a copy of the model, corrected at the sensors.

With the model's step f, the readings y and the matrix C that reads a state at the sensors:

    x ← f(x, u)
    x ← x + observer_gain · F (y - C x)

Each column of F is the smoothest change of the profiles that keeps the boundary conditions and
moves one sensor's reading by 1. So each sample removes the fraction `observer_gain` of the
innovation y - C x.

The first guess is the steady state of the first input, or of the setpoint on an unstable plant with
no dead time.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.agents.protocol import SettingValues
from dpsgym.analysis.shapes import smoothest_fit
from dpsgym.backends.numba.simulator import DiscreteModel, Simulator
from dpsgym.discretise.grids import Grid, grid_change, reading_matrix
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.discretise.schemes import default_grid
from dpsgym.nominal.model import nominal_model
from dpsgym.nominal.stability import is_stable
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.estimators.estimate import Estimate
from dpsgym_baselines.estimators.first_guess import FirstGuess
from dpsgym_baselines.estimators.instruments import Instruments
from dpsgym_baselines.estimators.lateness import Arrivals, Timing
from dpsgym_baselines.settings import Settings, because, derived

INTERVALS = 23  # of the observer's own model, where the MPC does not lend it one


@dataclass(frozen=True, kw_only=True)
class ObserverSettings(Settings):
    """The settings of the thesis's observer.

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
        is_shown = _shows_whole_state(problem)
        return because("the sensors show the whole state", *self.names(), when=is_shown)


def _shows_whole_state(problem: Problem) -> bool:
    return problem.sensors.is_full and not problem.has_late_readings


class Observer:
    """An estimator that runs the nominal model, and pulls it toward the readings.

    A late reading is compared with what the model gave when the reading was taken. If the sensors
    show the whole state promptly, their readings are the estimate, and the model is not run.

    Args:
        grid: the grid on which it gives its profiles.
        model: the model to run, in place of its own.

    Attributes:
        state: the flat estimate on the model's grid, or None until the model has been run.
        cost: the operations of the last update.
    """

    def __init__(
        self,
        problem: Problem,
        settings: ObserverSettings,
        grid: Grid,
        model: DiscreteModel | None = None,
    ) -> None:
        plant = problem.plant
        model = model or nominal_model(problem, INTERVALS)
        self.model = model
        self._gain = settings.observer_gain
        self._fields = len(plant.fields)
        self._instruments = Instruments(problem)
        self._has_late_readings = problem.has_late_readings
        self._shows_whole_state = _shows_whole_state(problem)
        self._guess = FirstGuess(problem, model.grid, settings.first_guess)
        self._simulator = Simulator(model)
        self._pointwise = Pointwise(plant, model.grid)
        self._measured_outputs = list(problem.sensors.measured_outputs)

        state_grid = default_grid(plant) if self._shows_whole_state else model.grid
        self._to_grid = grid_change(state_grid, grid)
        self.cost = 2.0 * self._fields * self._to_grid.size
        if not self._shows_whole_state:
            points = self._instruments.points
            # C and the transpose of F, each with the shape (points, state_size).
            by_point = (-1, model.state_size)
            self._to_points = reading_matrix(points, self._fields, model.grid).reshape(by_point)
            self._corrections = smoothest_fit(plant, model.grid, points).reshape(by_point)
            self.cost += model.operations + 4 * len(points) * (model.grid.intervals + 1)
        self._usual_cost = self.cost

        self._point_timing = Timing.of(problem, self._instruments.indices)
        self._output_timing = Timing.of(problem, self._instruments.output_indices)
        # Readings that are still under way will tell of the same innovation again, so each counts
        # for only its share.
        self._repeats = 1 + self._point_timing.delays // self._point_timing.periods
        self.reset()

    def reset(self) -> None:
        """Forget the episode."""
        self.state: Array | None = None
        self._arrivals = Arrivals(self._point_timing)
        # What the model gave for each instrument at the last few samples.
        self._past_points: Array = np.empty(0)
        self._past_outputs: Array = np.empty(0)

    def update(self, reading: Reading) -> Estimate:
        """Take in one sample's reading, and return the estimate of the plant now."""
        if self._shows_whole_state:
            state = reading.points
        else:
            if self.state is None:
                state = self._first_state(reading)
            else:
                state = self._next_state(self.state, reading)
            self.state = state
            self.cost = self._usual_cost + self._simulator.extra_operations()

        outputs = self._instruments.outputs(reading)
        if self._has_late_readings:
            # A late output has since changed by as much as the model's has.
            now = self._model_outputs(state, reading)
            self._past_outputs, then = self._output_timing.delayed(self._past_outputs, now, reading)
            outputs += now - then
        profiles = state.reshape(self._fields, -1).dot(self._to_grid)
        return Estimate(profiles, reading.values, outputs, known_values=reading.values)

    def _first_state(self, reading: Reading) -> Array:
        """Return the first guess. Unless it is the user's, it is bent through the readings."""
        guess = self._guess
        state = self._simulator.step(guess.steady(reading), reading.values, guess.settling_samples)
        guess.override(state)
        if guess.given is None and self._gain:
            innovations = self._instruments.read(reading) - self._to_points.dot(state)
            state += innovations.dot(self._corrections)
        self._arrivals.update(reading)
        self._past_points = self._point_timing.buffer(self._to_points.dot(state))
        self._past_outputs = self._output_timing.buffer(self._model_outputs(state, reading))
        return state

    def _next_state(self, last_state: Array, reading: Reading) -> Array:
        """Run the model for one sample, and correct it by the readings."""
        state = self._simulator.step(last_state, reading.values)
        measured = self._instruments.read(reading)
        uncorrected = self._to_points.dot(state)
        expected = uncorrected
        if self._has_late_readings:
            self._past_points, then = self._point_timing.delayed(
                self._past_points, uncorrected, reading
            )
            _, is_new = self._arrivals.update(reading)
            # A reading that is not new has been used already, and gives no innovation.
            expected = measured + (then - measured) * is_new / self._repeats
        innovations = measured - expected
        state += (self._gain * innovations).dot(self._corrections)
        if self._has_late_readings:
            # A lag's output is corrected as much as the state that it follows.
            trailing = self._past_points[0] - uncorrected
            self._past_points[0] = self._to_points.dot(state) + trailing
        return state

    def _model_outputs(self, state: Array, reading: Reading) -> Array:
        """Return the measured outputs of a flat state."""
        outputs = self._pointwise.outputs(state.reshape(self._fields, -1), reading.values)
        return outputs[self._measured_outputs]
