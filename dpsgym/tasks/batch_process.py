"""Plants that have no steady state, such as a batch. Agents work from the scenario's start."""

import functools

from dpsgym.analysis.steady import NoSteadyState, SteadyState
from dpsgym.analysis.steady_table import SteadyTable, steady_table
from dpsgym.backends.numba.solver import Solver
from dpsgym.tasks.problem import Problem
from dpsgym.tasks.scenario import Scenario


def batch_scenario(problem: Problem) -> Scenario | None:
    """Return the scenario's start, duration and setpoints if the plant has no steady state."""
    return problem.course.scenario if problem.course and not _can_rest(problem) else None


@functools.lru_cache(maxsize=64)
def _can_rest(problem: Problem) -> bool:
    try:
        steady_table(problem.plant, problem.setpoint_ranges, near=problem.usual_inputs)
    except NoSteadyState:
        return False
    return True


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
