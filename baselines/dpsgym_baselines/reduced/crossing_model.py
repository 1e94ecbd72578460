"""The few-node model of `moc-adp`."""

from typing import Any

import numpy as np

from dpsgym.analysis.steady import SteadySolver
from dpsgym.arrays import Array
from dpsgym.digests import digest
from dpsgym.scenarios import Problem
from dpsgym.solvers.grids import Grid
from dpsgym.solvers.native.lanes import pad
from dpsgym.solvers.solver import Runner
from dpsgym_baselines.predictive.flows import crossing_stepper
from dpsgym_baselines.predictive.mpc import make_predictor

TABLE_SIZE = 97
# The inputs that are tried, as shares of the way from the steady one to a bound.
SHARES = np.array([-1, -0.55, -0.25, -0.08, -0.02, 0, 0.02, 0.08, 0.25, 0.55, 1])


def model_name(problem: Problem, points: int, approximation: str, lookahead: int) -> str:
    """It tells a plant with changed parameters from the one that a file was fitted to."""
    facts = problem.plant.values().tolist(), problem.setpoint_ranges, problem.settling_time
    return f"{problem.name}-{points}-{approximation}-{lookahead}-{digest(repr(facts))[:6]}"


class CrossingModel:
    """The plant at the nodes where its families of characteristics cross.

    A step carries the output's family over one cell. Along it the other families' values are
    either "frozen" at the step's start or "interpolated" between its ends.
    """

    def __init__(self, problem: Problem, points: int, approximation: str, lookahead: int) -> None:
        plant = self.plant = problem.plant
        self.name = model_name(problem, points, approximation, lookahead)
        self.problem, self.grid = problem, Grid(plant.length, points)
        corrected = approximation == "interpolated"
        self.step, self.stepper = crossing_stepper(plant, self.grid, corrected=corrected)
        self.predictor = make_predictor(problem, self.stepper, [lookahead])
        self.stage_time = lookahead * self.step
        self.entries = np.flatnonzero(pad(np.ones((len(plant.fields), points + 1))))
        self._bounds = np.where(SHARES < 0, *plant.bounds[:, 0])

    def look_ahead(
        self, state: Array, values: Array, steady: Array, tried: Any = slice(None)
    ) -> tuple[Array, ...]:
        """For each input tried: the input, the stage's cost, and the state and output after it."""
        inputs = (steady[0] + np.abs(SHARES) * (self._bounds - steady[0]))[tried]
        start = np.zeros(self.stepper.state_size)
        finals = np.empty((len(inputs), self.stepper.state_size))
        start[self.entries] = state
        outputs = self.predictor.predict(start, values, inputs[:, None, None], finals)[..., 0]
        return (
            inputs,
            self.step * ((outputs - steady[1]) ** 2).sum(axis=1),
            finals[:, self.entries],
            outputs[:, -1],
        )

    def steady_table(self) -> tuple[Array, Array]:
        """Rising true outputs; and for each the input, this model's output, and both's states."""
        (low,), (high,) = self.plant.bounds
        solver, runner, rows = SteadySolver(self.plant, 15), Runner(self.stepper), []
        for u in (np.geomspace if low > 0 else np.linspace)(high, low, TABLE_SIZE):
            true = solver.for_inputs(np.array([u]))
            exact = true.at(self.grid.nodes)
            state = pad(exact)
            runner.hold(
                state, self.plant.values([u]), round(5 * self.problem.settling_time / self.step)
            )
            rows.append(
                [*true.outputs, u, runner.trace[-1, 0], *state.flat[self.entries], *exact.flat]
            )
        table = np.array(sorted(rows))
        return table[:, 0].copy(), table[:, 1:].copy()
