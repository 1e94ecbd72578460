"""All that is random in an episode. None of it depends on the actions."""

import math
from dataclasses import dataclass

import numpy as np

from dpsgym._support.arrays import Array, Integers
from dpsgym.analysis.collocation import INTERVALS
from dpsgym.analysis.linear import linearise
from dpsgym.analysis.steady import NoSteadyState, held_state
from dpsgym.analysis.steady_table import steady_table
from dpsgym.discretise.grids import ChebyshevGrid
from dpsgym.tasks.setup import Setup

SETTLING_TIMES = 5  # that a mismatched plant gets to reach its own steady state
MAX_SETTLING_STEPS = 20_000


@dataclass(frozen=True, eq=False)
class EpisodeDraw:
    """With the actions, it decides an episode. All is in physical units, and row 0 is the start.

    Attributes:
        start: the first profiles, of shape (fields, nodes).
        inputs: those that were applied before the start.
        parameters: the true ones, of shape (steps + 1 + longest forecast, parameters). Each row
            holds for a sample.
        setpoints: of shape (steps + 1 + preview, outputs).
        noise: what is added to a reading that is taken at a step, of shape (steps + 1,
            instruments), in the order of `problem.instruments`.
        biases: what is added to every reading of each instrument.
        delays: each instrument's, in samples.
        lags: each actuator's.
        forecast_walks: a column for each forecast, with rows as `parameters` has. The forecast at
            step s for step t is off by row t less row s.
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


def settling_steps(setup: Setup, inputs: Array) -> int:
    """A steady start is the nominal plant's, so a stable plant that differs is left to settle."""
    problem = setup.problem
    if not (setup.scenario.mismatch and problem.starts_at_rest):
        return 0
    plant = problem.plant
    try:
        steady = held_state(plant, inputs=inputs)
    except NoSteadyState:
        return 0
    is_smooth = steady.grid == ChebyshevGrid(plant.length, INTERVALS)
    if linearise(plant, steady, 12 if is_smooth else None).growth_rate >= 0:
        return 0
    steps = math.ceil(SETTLING_TIMES * problem.settling_time / problem.sample_time)
    return min(steps, MAX_SETTLING_STEPS)


def setpoint_table(setup: Setup) -> tuple[tuple[int, ...], Array]:
    """A shape, and the setpoints that can be held together at evenly spaced ones of the scenario's
    ranges, in C order. It is empty unless the setpoints are tied."""
    plant = setup.problem.plant
    if not setup.ties_setpoints:
        return (), np.empty((0, len(plant.outputs)))
    ranges = tuple(setup.scenario.random_setpoints[name] for name in plant.output_names)
    shape, states = steady_table(plant, ranges)
    low, high = np.transpose(ranges)
    return shape, np.where(low < high, [state.outputs for state in states], low)
