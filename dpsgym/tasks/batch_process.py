"""Plants that have no steady state, such as a batch. Agents work from the scenario's start."""

import functools

import numpy as np

from dpsgym._support import cache
from dpsgym._support.arrays import Array
from dpsgym._support.digests import digest
from dpsgym.analysis.steady import NoSteadyState, SteadySolver, SteadyState, is_within_bounds
from dpsgym.analysis.steady_table import SteadyTable, steady_table
from dpsgym.backends.numba.solver import Solver
from dpsgym.model import Plant
from dpsgym.tasks.problem import Problem
from dpsgym.tasks.scenario import Scenario
from dpsgym.tasks.starts import Profiles

LEAST_EFFECT = 1e-6  # of the inputs on the outputs at rest, over the distance to the setpoints


def batch_scenario(problem: Problem) -> Scenario | None:
    """Return the scenario's start, duration and setpoints if the plant has no steady state."""
    return problem.course.scenario if problem.course and not _can_rest(problem) else None


@functools.lru_cache(maxsize=64)
def _can_rest(problem: Problem) -> bool:
    plant = problem.plant
    if problem.course and isinstance(problem.course.scenario.start, Profiles):
        # A batch may well come to rest, once all is used up. But that is not at its setpoints.
        middle = np.mean(problem.setpoint_ranges, axis=1)
        name = f"resting-{digest(repr(plant.structure))}.choice"
        facts = plant.parameters, plant.resolution, plant.found, problem.setpoint_ranges
        if not cache.remembered(name, facts, lambda: _rests_at(plant, middle)):
            return False
    try:
        steady_table(plant, problem.setpoint_ranges, near=problem.usual_inputs)
    except NoSteadyState:
        return False
    return True


def _rests_at(plant: Plant, setpoints: Array) -> bool:
    """Return whether the plant rests at the setpoints, or would if its inputs had wider bounds.

    With an input of 0 a batch may stand still anywhere. That does not count if, within the bounds,
    the inputs have no lasting effect.
    """
    try:
        state = SteadySolver(plant).for_outputs(setpoints)
    except NoSteadyState:
        return False
    if is_within_bounds(plant, state):
        return True
    try:
        at_low, at_high = (SteadySolver(plant).for_inputs(bound).outputs for bound in plant.bounds)
    except NoSteadyState:
        return True
    return bool((np.abs(at_high - at_low) > LEAST_EFFECT * np.abs(setpoints - at_low)).any())


@functools.lru_cache(maxsize=64)
def reference_states(problem: Problem) -> SteadyTable:
    """Return the steady states over the setpoints. A batch has its mean start in their place."""
    scenario = batch_scenario(problem)
    if scenario is None:
        return steady_table(problem.plant, problem.setpoint_ranges, near=problem.usual_inputs)
    solver = Solver(problem.plant, problem.sample_time)
    starts = scenario.start.tabulate(solver)
    profiles = starts.profiles.mean(axis=0)
    inputs = starts.inputs.mean(axis=0)
    values = problem.plant.values(inputs)
    profiles[problem.plant.state_count :] = solver.pointwise.measurements(profiles, values)
    outputs = solver.pointwise.outputs(profiles, values)
    return SteadyTable((1,) * len(outputs), [SteadyState(solver.grid, profiles, inputs, outputs)])
