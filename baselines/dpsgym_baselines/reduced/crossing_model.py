"""The few-node model of `moc-adp`."""

from typing import NamedTuple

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
from dpsgym_baselines.reduced.cost_to_go import TabulatedTarget

# The table of steady states.
TABLE_ROWS = 97
TRUE_INTERVALS = 15  # of the smooth grid on which the true steady states are found
SETTLING_TIMES = 5  # for which the few-node model runs, to reach its own steady state

# The inputs that are tried, as fractions of the way from the steady input to a bound.
FRACTIONS = np.array([-1, -0.55, -0.25, -0.08, -0.02, 0, 0.02, 0.08, 0.25, 0.55, 1])


def model_name(problem: Problem, points: int, approximation: str, lookahead: int) -> str:
    """Return the name of a model, which is also that of its cost-to-go's file.

    Its digest tells a plant with changed parameters from the one that a file was fitted to.
    """
    facts = problem.plant.values().tolist(), problem.setpoint_ranges, problem.settling_time
    fingerprint = digest(repr(facts))[:6]
    return f"{short_id(problem.env_id)}-{points}-{approximation}-{lookahead}-{fingerprint}"


class StageOutcomes(NamedTuple):
    """What one stage leads to, with a row for each input that was tried."""

    inputs: Array
    costs: Array  # the integral of the squared error over the stage
    states: Array  # at the stage's end, with the shape (tried, states)
    outputs: Array  # at the stage's end


class CrossingModel:
    """The plant at the nodes where its families of characteristics cross.

    A step carries the output's family over one cell. Along it the other families' values are
    either "frozen" at the step's start or "interpolated" between its ends. A stage is `lookahead`
    steps under one input.

    Attributes:
        step, stage_time: the lengths of a step and of a stage, in the plant's time unit.
    """

    def __init__(self, problem: Problem, points: int, approximation: str, lookahead: int) -> None:
        plant = problem.plant
        self.plant = plant
        self.problem = problem
        self.name = model_name(problem, points, approximation, lookahead)
        self.grid = Grid(plant.length, points)
        self.step = crossing_time(plant, self.grid)
        self.stage_time = lookahead * self.step
        self.scheme = crossing_model(plant, self.grid, corrected=approximation == "interpolated")
        self.predictor = Predictor(self.scheme, [lookahead], output_limits=output_limits(problem))
        low, high = plant.bounds[:, 0]
        self._bound_of_fraction = np.where(FRACTIONS < 0, low, high)

    def look_ahead(
        self,
        state: Array,
        values: Array,
        target: TabulatedTarget,
        tried: slice | Integers = slice(None),
    ) -> StageOutcomes:
        """Simulate one stage from a state, for the inputs that `tried` picks from `FRACTIONS`."""
        all_inputs = target.input + np.abs(FRACTIONS) * (self._bound_of_fraction - target.input)
        inputs = all_inputs[tried]
        plans = inputs[:, None, None]
        readings, states = self.predictor.predict_states(Origin(state, values), plans)
        outputs = readings[..., 0]
        costs = self.step * ((outputs - target.model_output) ** 2).sum(axis=1)
        return StageOutcomes(inputs, costs, states, outputs[:, -1])

    def steady_table(self) -> tuple[Array, Array]:
        """Return the `outputs` and the `table` of a `CostToGo`, over the input's whole range."""
        low, high = self.plant.bounds[:, 0]
        if low > 0:
            inputs = np.geomspace(high, low, TABLE_ROWS)
        else:
            inputs = np.linspace(high, low, TABLE_ROWS)
        solver = SteadySolver(self.plant, TRUE_INTERVALS)
        simulator = Simulator(self.scheme)
        steps = round(SETTLING_TIMES * self.problem.settling_time / self.step)
        rows = []
        for u in inputs:
            true = solver.for_inputs(np.array([u]))
            true_state = true.at(self.grid.nodes).ravel()
            held = np.full((steps, 1), u)
            model_state, readings = simulator.run(true_state, self.plant.values(), held)
            rows.append([*true.outputs, u, readings[-1, 0], *model_state, *true_state])
        table = np.array(sorted(rows))
        return table[:, 0].copy(), table[:, 1:].copy()
