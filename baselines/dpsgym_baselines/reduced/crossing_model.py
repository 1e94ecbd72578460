"""The few-node model of `moc-adp`."""

import numpy as np

from dpsgym._support.arrays import Array, Integers
from dpsgym._support.digests import digest
from dpsgym.analysis.steady import SteadySolver
from dpsgym.backends.numba.models.coarse import crossing_model, crossing_time
from dpsgym.backends.numba.predictor import Origin, Predictor
from dpsgym.backends.numba.simulator import Simulator
from dpsgym.discretise.grids import Grid
from dpsgym.plants.catalogue import short_id
from dpsgym.tasks import Problem
from dpsgym_baselines.mpc.prediction import output_limits

TABLE_SIZE = 97
# The inputs that are tried, as fractions of the way from the steady one to a bound.
FRACTIONS = np.array([-1, -0.55, -0.25, -0.08, -0.02, 0, 0.02, 0.08, 0.25, 0.55, 1])


def model_name(problem: Problem, points: int, approximation: str, lookahead: int) -> str:
    """It tells a plant with changed parameters from the one that a file was fitted to."""
    facts = problem.plant.values().tolist(), problem.setpoint_ranges, problem.settling_time
    return (
        f"{short_id(problem.env_id)}-{points}-{approximation}-{lookahead}-{digest(repr(facts))[:6]}"
    )


class CrossingModel:
    """The plant at the nodes where its families of characteristics cross.

    A step carries the output's family over one cell. Along it the other families' values are
    either "frozen" at the step's start or "interpolated" between its ends.
    """

    def __init__(self, problem: Problem, points: int, approximation: str, lookahead: int) -> None:
        plant = self.plant = problem.plant
        self.name = model_name(problem, points, approximation, lookahead)
        self.problem = problem
        self.grid = Grid(plant.length, points)
        corrected = approximation == "interpolated"
        self.step = crossing_time(plant, self.grid)
        self.scheme = crossing_model(plant, self.grid, corrected=corrected)
        self.predictor = Predictor(self.scheme, [lookahead], output_limits=output_limits(problem))
        self.stage_time = lookahead * self.step
        self._bounds = np.where(FRACTIONS < 0, *plant.bounds[:, 0])

    def look_ahead(
        self, state: Array, values: Array, steady: Array, tried: slice | Integers = slice(None)
    ) -> tuple[Array, ...]:
        """For each input tried: the input, the stage's cost, and the state and output after it."""
        inputs = (steady[0] + np.abs(FRACTIONS) * (self._bounds - steady[0]))[tried]
        readings, finals = self.predictor.predict_states(
            Origin(state, values), inputs[:, None, None]
        )
        outputs = readings[..., 0]
        return inputs, self.step * ((outputs - steady[1]) ** 2).sum(axis=1), finals, outputs[:, -1]

    def steady_table(self) -> tuple[Array, Array]:
        """Rising true outputs; and for each the input, this model's output, and both's states."""
        (low,), (high,) = self.plant.bounds
        solver = SteadySolver(self.plant, 15)
        simulator = Simulator(self.scheme)
        rows = []
        steps = round(5 * self.problem.settling_time / self.step)
        for u in (np.geomspace if low > 0 else np.linspace)(high, low, TABLE_SIZE):
            true = solver.for_inputs(np.array([u]))
            exact = true.at(self.grid.nodes)
            state, readings = simulator.run(
                exact.ravel(), self.plant.values(), np.full((steps, 1), u)
            )
            rows.append([*true.outputs, u, readings[-1, 0], *state, *exact.flat])
        table = np.array(sorted(rows))
        return table[:, 0].copy(), table[:, 1:].copy()
