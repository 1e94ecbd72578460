"""The thesis's observer (Shang, 3.52 and 3.59): a copy of the model, corrected at the sensors."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dpsgym.analysis.shapes import smoothest_fit
from dpsgym.arrays import Array
from dpsgym.scenarios.problem import Problem, Reading
from dpsgym.scenarios.starts import from_points
from dpsgym.solvers.grids import Grid, reading_matrix
from dpsgym.solvers.native.lanes import pad
from dpsgym.solvers.resolution import default_grid
from dpsgym.solvers.solver import Runner
from dpsgym.solvers.stepper import Stepper
from dpsgym_baselines.shared.baseline import Baseline, setting
from dpsgym_baselines.shared.nominal import Targets, coarse_solver, is_stable, settling_samples

INTERVALS = 23


@dataclass(eq=False)
class Observing(Baseline):
    """An agent with an observer.

    Attributes:
        observer_gain: the share of the sensors' disagreement with the model that one sample
            removes. By default 0.3, or 1 on an unstable plant.
        first_guess: values at evenly spaced points, by field. By default the steady state of
            the first input, bent through the first readings.
    """

    observer_gain: float | None = setting(None, 0.0, 1.0)
    first_guess: Any = field(default=None, kw_only=True)

    def make_observer(self, grid: Grid) -> "Observer":
        """An observer whose estimates are on `grid`."""
        model = coarse_solver(self.plant, self.sample_time, INTERVALS)
        return Observer(self.problem, *model, grid, self.observer_gain, self.first_guess)


class Instruments:
    """The point sensors, and after them each measured output that is a point value of its own."""

    def __init__(self, problem: Problem) -> None:
        plant, sensors = problem.plant, problem.sensors
        places = [plant.output_point(output) for output in sensors.measured_outputs]
        own = [k for k, place in enumerate(places) if place and place not in sensors.points]
        self.points = [*sensors.points, *(place for k in own if (place := places[k]))]
        self._errors = np.array(own, int)
        self._outputs = np.array(sensors.measured_outputs, int)[self._errors]

    def read(self, reading: Reading) -> Array:
        if not len(self._errors):
            return reading.points
        outputs = reading.setpoints[self._outputs] - reading.errors[self._errors]
        return np.concatenate([reading.points, outputs])


class FirstGuess:
    """The profiles to start an estimate from, before any reading is used."""

    def __init__(self, problem: Problem, grid: Grid, given: Any) -> None:
        self.targets, self.is_stable = Targets(problem), is_stable(problem)
        self.given = None if given is None else from_points(problem.plant, grid, given)
        self._to_grid = grid_change(self.targets.grid, grid)
        # The table's nearest entry is a little off the input's own steady state.
        self.settling_samples = settling_samples(problem) if self.is_stable else 0

    def steady(self, reading: Reading) -> Array:
        """Padded profiles: steady near the input, or at the setpoint if the plant is unstable."""
        if self.is_stable:
            return pad(self.targets.nearest(reading.inputs).profiles @ self._to_grid)
        return pad(self.targets.at(reading.setpoints).profiles @ self._to_grid)

    def override(self, state: Array) -> None:
        if self.given is not None:
            np.copyto(state[:, : self.given.shape[1]], self.given, where=~np.isnan(self.given))


def grid_change(source: Grid, target: Grid) -> Array:
    """The matrix that takes rows of values on one grid to rows on another."""
    return source.interpolation(target.nodes).T.copy()


class Observer:
    """Runs `stepper` on `grid`, and gives padded profiles on `out`. Full sensors need no model."""

    def __init__(
        self,
        problem: Problem,
        grid: Grid,
        stepper: Stepper,
        out: Grid,
        gain: float | None,
        first_guess: Any,
    ) -> None:
        plant, self.is_full = problem.plant, problem.sensors.is_full
        self.guess, self.runner = FirstGuess(problem, grid, first_guess), Runner(stepper)
        self.gain = (0.3 if self.guess.is_stable else 1.0) if gain is None else gain
        self.instruments, self.fields = Instruments(problem), len(plant.fields)
        self.grid, self._nodes = grid, grid.intervals + 1
        self._to_out = pad(grid_change(default_grid(plant) if self.is_full else grid, out))
        self.cost = 2.0 * self.fields * len(self._to_out) * (out.intervals + 1)
        if not self.is_full:
            points = self.instruments.points
            self._read = pad(reading_matrix(points, self.fields, grid)).reshape(
                -1, stepper.state_size
            )
            self._spread = pad(smoothest_fit(plant, grid, points)).reshape(-1, stepper.state_size)
            self._to_out = pad(self._to_out.T).T.copy()
            self.cost += stepper.operations + 4 * len(points) * (grid.intervals + 1)
        self.reset()

    def reset(self) -> None:
        self.state: Any = None

    def update(self, reading: Reading) -> Array:
        if self.is_full:
            return reading.points.reshape(self.fields, -1) @ self._to_out
        gain, samples = self.gain, 1
        if is_first := self.state is None:
            self.state, samples = self.guess.steady(reading), self.guess.settling_samples
        self.runner.hold(self.state, reading.values, samples)
        self.state[:, self._nodes :] = 0.0  # the solver is free to leave anything in the padding
        if is_first:
            self.guess.override(self.state)
            gain = float(self.guess.given is None and gain > 0)
        flat = self.state.reshape(-1)
        flat += (gain * (self.instruments.read(reading) - self._read.dot(flat))).dot(self._spread)
        return self.state.dot(self._to_out)
