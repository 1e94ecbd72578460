"""Keeping within a plant's limits: as constraints for an MPC, and as bounds for a feedback law."""

import contextlib
import functools
from dataclasses import replace

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.analysis.steady import NoSteadyState, SteadySolver, SteadyState
from dpsgym.model.plant import MARGIN
from dpsgym.tasks import Problem
from dpsgym_baselines.nominal.corners import corners
from dpsgym_baselines.nominal.stability import grows, is_stable
from dpsgym_baselines.nominal.targets import Targets

FAR = 3.0  # scales from the middle, past which an unstable plant's limit only marks a runaway


@functools.lru_cache(maxsize=64)
def guarded(problem: Problem) -> Problem:
    """With a constraint just inside each limit."""
    plant = problem.plant
    added = []
    for limit in plant.limit_constraints():
        nearest = plant.balances().ranges.at_corners(limit.excess).max() / limit.scale - MARGIN
        if not (-nearest > FAR - 1 and grows(problem)):
            added.append(limit)
    return replace(problem, plant=plant.with_constraints(added)) if added else problem


def _farthest(solver: SteadySolver, start: SteadyState, k: int, bound: float) -> float:
    """How far toward its bound the input k can go from a steady state, and rest within limits."""
    model = solver.model
    inputs = start.inputs.copy()
    safe = start.inputs[k]
    limits = [constraint.is_limit for constraint in model.plant.constraints]
    tried = bound
    for _ in range(12):
        inputs[k] = tried
        is_safe = False
        with contextlib.suppress(NoSteadyState):
            solver.for_inputs(inputs)
            readings = model.readings(*model.split(solver.unknowns))
            is_safe = bool(model.parts.excesses(readings)[limits].max() <= 0)
        safe, bound = (tried, bound) if is_safe else (safe, tried)
        if safe == bound:
            break
        tried = (safe + bound) / 2
    return float(safe)


@functools.lru_cache(maxsize=64)
def safe_bounds(problem: Problem) -> Array:
    """The inputs' bounds, less what would take a stable plant past a limit at every corner."""
    plant = guarded(problem).plant
    bounds = problem.plant.bounds
    if plant == problem.plant or not is_stable(problem):
        return bounds
    states = Targets(problem).states
    solver = SteadySolver(plant)
    found = bounds.copy()
    for (side, k), bound in np.ndenumerate(bounds):
        start = states[np.argsort([state.inputs[k] for state in states])[len(states) // 2]]
        reached = []
        for corner in corners(problem):
            solver.model.nominal = plant.values(parameters=corner)
            reached.append(_farthest(solver, start, k, float(bound)))
        found[side, k] = (min, max)[side](reached)
    return np.clip(found, *bounds)
