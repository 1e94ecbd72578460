"""Everything that is random in an episode. None of it depends on the actions."""

import math
from dataclasses import dataclass

import numpy as np

from dpsgym._support.arrays import Array, Integers
from dpsgym.analysis.collocation import INTERVALS
from dpsgym.analysis.linear import linearise
from dpsgym.analysis.steady import NoSteadyState, held_state
from dpsgym.analysis.steady_table import reachable_outputs, steady_table
from dpsgym.discretise.grids import ChebyshevGrid
from dpsgym.tasks.setup import Setup

# A mismatched plant gets this many settling times to reach its own steady state.
SETTLING_TIMES = 5
MAX_SETTLING_STEPS = 20_000
# So coarse a grid is enough to tell whether a plant with smooth profiles is stable.
_STABILITY_INTERVALS = 12


@dataclass(frozen=True, eq=False)
class EpisodeDraw:
    """All the random values of one episode. Together with the actions, they decide the episode.

    Everything is in physical units, and row 0 of each table is the start. The noise, the biases and
    the sensors' drifts are the sums of those of the declared and the hidden instruments.

    Attributes:
        start: the first profiles, with the shape (fields, nodes).
        inputs: the inputs that were applied before the start.
        parameters: the true parameters, with the shape (steps + 1 + longest forecast,
            parameters). Each row holds for one sample.
        setpoints: the setpoints, with the shape (steps + 1 + preview, outputs).
        noise: what is added to a reading that is taken at a step, with the shape (steps + 1,
            instruments), in the order of `problem.instruments`.
        biases: what is added to every reading of each instrument.
        delays: each declared instrument's delay, in samples.
        lags: each declared actuator's lag.
        forecast_walks: a column for each forecast, with the same rows as `parameters`. The error
            of the forecast made at step s for step t is row t minus row s.
        actuator_delays, stictions, rates, curves, gains: each has the shape (layers, inputs). Layer
            0 is the declared equipment, and any others are hidden. The delays are in samples.
        offsets: the load on each input during each sample, with the shape (steps + 1, layers,
            inputs).
        hidden_lags: the hidden actuators' lags, with the shape (layers - 1, inputs).
        sensor_lags, resolutions: each has the shape (layers, instruments).
        hidden_delays: the hidden instruments' delays in samples, with the shape (layers - 1,
            instruments).
        sensor_drifts: what is added to each instrument's readings for each unit of time.
        stuck_times: the time from which each instrument's reading stays as it is, or infinity.
    """

    start: Array
    inputs: Array
    parameters: Array
    setpoints: Array
    noise: Array
    biases: Array
    delays: Integers
    lags: Array
    forecast_walks: Array
    actuator_delays: Integers
    stictions: Array
    rates: Array
    curves: Array
    gains: Array
    offsets: Array
    hidden_lags: Array
    sensor_lags: Array
    resolutions: Array
    hidden_delays: Integers
    sensor_drifts: Array
    stuck_times: Array

    def entry(self, index: int) -> "EpisodeDraw":
        """Return one draw of a batch, in which every array has a first axis over the episodes."""
        return EpisodeDraw(**{name: arrays[index] for name, arrays in vars(self).items()})


def settling_steps(setup: Setup, inputs: Array) -> int:
    """Return how many samples the true plant is left to settle before an episode starts.

    A steady start is a steady state of the nominal plant, where a mismatched plant is not at rest.
    The count is 0 if there is no mismatch, or if the plant is not stable under `inputs`.
    """
    problem = setup.problem
    if not (setup.kinds[-1].mismatch and problem.starts_at_rest):
        return 0
    plant = problem.plant
    try:
        steady = held_state(plant, inputs=inputs)
    except NoSteadyState:
        return 0
    is_smooth = steady.grid == ChebyshevGrid(plant.length, INTERVALS)
    if linearise(plant, steady, _STABILITY_INTERVALS if is_smooth else None).growth_rate >= 0:
        return 0
    steps = math.ceil(SETTLING_TIMES * problem.settling_time / problem.sample_time)
    return min(steps, MAX_SETTLING_STEPS)


def setpoint_table(setup: Setup) -> tuple[tuple[int, ...], Array]:
    """Return a table of setpoints that the inputs can hold together, if the setpoints are tied.

    Returns:
        The shape of an even grid over the scenario's ranges of setpoints, and the reachable
        setpoints for each of its points in C order, with the shape (points, outputs). Both are
        empty unless `setup.ties_setpoints`. They are also empty if the inputs can hold no steady
        state, as in a batch, and each setpoint is then drawn from its own range.
    """
    plant = setup.problem.plant
    no_table = (), np.empty((0, len(plant.outputs)))
    if not setup.ties_setpoints:
        return no_table
    ranges = tuple(setup.scenario.random_setpoints[name] for name in plant.output_names)
    try:
        shape, states = steady_table(plant, ranges)
        reachable = reachable_outputs(plant, states)
    except NoSteadyState:
        return no_table
    low, high = np.transpose(ranges)
    return shape, np.where(low < high, reachable, low)  # A fixed setpoint stays as it is.
