"""Keeping within a plant's limits: as constraints for an MPC, and as bounds for a feedback law."""

import functools
from dataclasses import replace

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.analysis.steady import NoSteadyState, SteadySolver, SteadyState
from dpsgym.model.plant import MARGIN
from dpsgym.nominal.corners import corners
from dpsgym.nominal.stability import grows, is_stable
from dpsgym.nominal.targets import Targets
from dpsgym.tasks import Problem

# On an unstable plant, a limit that lies over this many half-ranges outside the usual range only
# marks a runaway.
RUNAWAY_CLEARANCE = 2.0
BISECTIONS = 12


@functools.lru_cache(maxsize=64)
def guarded(problem: Problem) -> Problem:
    """Return the problem with a constraint just inside each limit that is not a runaway's."""
    plant = problem.plant
    constraints = []
    for limit in plant.limit_constraints():
        usual_excesses = plant.balances().ranges.at_corners(limit.excess)
        clearance = MARGIN - usual_excesses.max() / limit.scale
        marks_runaway = clearance > RUNAWAY_CLEARANCE and grows(problem)
        if not marks_runaway:
            constraints.append(limit)
    if not constraints:
        return problem
    return replace(problem, plant=plant.with_constraints(constraints))


@functools.lru_cache(maxsize=64)
def safe_bounds(problem: Problem) -> Array:
    """Return the inputs' bounds, narrowed to keep a stable plant's steady states within its limits.

    Each input is moved alone. A value is left out only if it breaks a limit at every corner of the
    uncertain parameters. The shape is (2, inputs).
    """
    plant = guarded(problem).plant
    bounds = problem.plant.bounds
    if plant == problem.plant or not is_stable(problem):
        return bounds
    states = Targets(problem).states
    solver = SteadySolver(plant)
    narrowed = bounds.copy()
    for (side, index), bound in np.ndenumerate(bounds):
        by_input = np.argsort([state.inputs[index] for state in states])
        median_state = states[by_input[len(states) // 2]]
        reached = []
        for corner in corners(problem):
            solver.model.nominal = plant.values(parameters=corner)
            reached.append(_farthest_safe_input(solver, median_state, index, float(bound)))
        narrowed[side, index] = min(reached) if side == 0 else max(reached)
    return np.clip(narrowed, *bounds)


def _farthest_safe_input(
    solver: SteadySolver, start: SteadyState, index: int, bound: float
) -> float:
    """Return how far one input can go from `start` toward `bound`, by bisection."""
    inputs = start.inputs.copy()
    safe = start.inputs[index]
    trial = bound
    for _ in range(BISECTIONS):
        inputs[index] = trial
        if _rests_within_limits(solver, inputs):
            safe = trial
        else:
            bound = trial
        if safe == bound:
            break
        trial = (safe + bound) / 2
    return float(safe)


def _rests_within_limits(solver: SteadySolver, inputs: Array) -> bool:
    """Return whether these inputs have a steady state, and it breaks no limit."""
    try:
        solver.for_inputs(inputs)
    except NoSteadyState:
        return False
    model = solver.model
    is_limit = [constraint.is_limit for constraint in model.plant.constraints]
    readings = model.readings(*model.split(solver.unknowns))
    return bool(model.parts.excesses(readings)[is_limit].max() <= 0)
