"""The report on whether a plant is sound, which `dpsgym check` shows."""

from collections.abc import Mapping, Sequence

import numpy as np

from dpsgym._support import status
from dpsgym._support.arrays import Array, Interval
from dpsgym._support.corners import box_corners
from dpsgym._support.files import Json
from dpsgym.agents.applicability import unsupported_reason
from dpsgym.agents.finding import structural_misfit
from dpsgym.agents.installed import agent_names
from dpsgym.analysis.linear import linearise
from dpsgym.analysis.steady import (
    NoSteadyState,
    SteadySolver,
    SteadyState,
    is_within_bounds,
    within_bounds,
)
from dpsgym.analysis.steady_table import steady_table
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.discretise.readings import Readings
from dpsgym.envs.env import PlantEnv
from dpsgym.experiments.grid_error import grid_error
from dpsgym.model import Plant
from dpsgym.tasks import Benchmark, Problem
from dpsgym.tasks.batch_process import batch_scenario
from dpsgym.tasks.draw import setpoint_table
from dpsgym.tasks.setup import Setup

MOST_CORNERS = 64  # of a box. If it has more, this many are drawn at random.
WALK_POINTS = 12  # the steady states on the way from the middle to a corner of the inputs' bounds
NEAR_ENOUGH = 0.02  # how far a reached output may be from its setpoint, in half-ranges
RANGE_SLACK = 1.2  # half-ranges from the middle, within which a field counts as in its range
LEAST_EXCESS = 1e-6  # up to which a constraint counts as holding


def check(env: str | Benchmark, *, tuning: bool = False, **keywords: object) -> Json:
    """Report on whether a plant is sound.

    The report gives the solver and its error, the outputs that the plant can reach, and its
    stability. It says whether the setpoints' steady states keep to the fields' ranges and to the
    constraints. For each agent it has None if the agent fits, or else the reason why not.

    Args:
        env: a plant's name, `my_file.py:my_plant` or a `Benchmark`.
        tuning: whether an agent fits only if its automatic tuning succeeds, which may take minutes
            to find out. Otherwise it fits if it is made for this kind of plant.
        keywords: those of `gym.make`.
    """
    env_keywords: Json = keywords  # The environment checks their types.
    plant_env = PlantEnv(env, **env_keywords)
    with status.waiting_for("checking the plant", once=False):
        report = _report(plant_env, env_keywords)
        reason_for = unsupported_reason if tuning else structural_misfit
        report["agents"] = {name: reason_for(name, plant_env.problem) for name in agent_names()}
        return report


def _report(env: PlantEnv, keywords: Json) -> Json:
    problem = env.problem
    plant = problem.plant
    setup = env.batch.setup
    solver = env.batch.solver

    setpoint_ranges = setup.benchmark.setpoint_ranges | dict(setup.scenario.random_setpoints)
    has_steady_state = batch_scenario(problem) is None
    of_steady_states = _steady_report(setup, setpoint_ranges) if has_steady_state else {}
    return {
        "name": problem.name,
        "scenario": setup.name,
        "solver": solver.method,
        "intervals": solver.grid.intervals,
        "points_across": plant.points_across if plant.sections else None,
        "substeps": solver.model.substeps,
        "sample_time": problem.sample_time,
        "settling_time": problem.settling_time,
        "grid_error": grid_error(env, keywords, of_steady_states.get("stable", True)),
        "setpoints": {name: list(span) for name, span in setpoint_ranges.items()},
        "uncertain": {entry.name: list(entry.range) for entry in plant.parameters if entry.spread},
        "has_steady_state": has_steady_state,
        **of_steady_states,
    }


def _steady_report(setup: Setup, setpoint_ranges: Mapping[str, Interval]) -> Json:
    """Return the part of the report that only a plant with steady states has."""
    problem = setup.problem
    plant = problem.plant
    states = steady_table(plant, problem.setpoint_ranges).states
    linear_model = linearise(plant, _middle(states))
    slowest = linear_model.eigenvalues[0]
    resting_states = _resting_states(plant, setpoint_ranges)
    return {
        "reachable": _reachable_outputs(problem, states),
        "setpoints_reachable": _reaches_every_setpoint(setup, setpoint_ranges),
        "outside_ranges": _outside_ranges(plant, resting_states),
        "constraints_broken": _broken_constraints(plant, resting_states),
        "stable": linear_model.growth_rate < 0,
        "integrates": linear_model.integrators > 0,
        "slowest_eigenvalue": [linear_model.growth_rate, abs(float(slowest.imag))],
    }


def _middle(states: Sequence[SteadyState]) -> SteadyState:
    return states[len(states) // 2]


def _reachable_outputs(problem: Problem, states: Sequence[SteadyState]) -> dict[str, list[float]]:
    """Return each output's least and greatest steady value.

    They are taken over the `states` whose inputs are within their bounds, and over walks from the
    middle state to each corner of those bounds.
    """
    plant = problem.plant
    middle = _middle(states)
    outputs = [state.outputs for state in states if is_within_bounds(plant, state)]
    if not outputs:
        outputs = [middle.outputs]
    for corner in box_corners(plant.bounds.T, MOST_CORNERS):
        # A solver starts from its last solution, so each walk takes a new one to the middle first.
        solver = SteadySolver(plant)
        solver.for_outputs_or_nearest(np.mean(problem.setpoint_ranges, axis=1))
        for inputs in np.linspace(middle.inputs, corner, WALK_POINTS):
            try:
                outputs.append(solver.for_inputs(inputs).outputs)
            except NoSteadyState:
                break  # The branch of steady states has turned back.
    spans = np.column_stack([np.min(outputs, axis=0), np.max(outputs, axis=0)])
    return dict(zip(plant.output_names, spans.tolist(), strict=True))


def _extreme_setpoints(setup: Setup, ranges: Mapping[str, Interval]) -> Array:
    """Return the setpoints at the ends of their ranges, with the shape (cases, outputs)."""
    _, table = setpoint_table(setup)
    if not len(table):
        return np.unique(box_corners(list(ranges.values()), MOST_CORNERS), axis=0)
    # Tied setpoints are drawn from a table, so take its rows in which an output is at an extreme.
    return table[[*table.argmin(axis=0), *table.argmax(axis=0)]]


def _reaches_every_setpoint(setup: Setup, ranges: Mapping[str, Interval]) -> bool:
    """Return whether the inputs can hold the extreme setpoints at each corner of the mismatch."""
    plant = setup.problem.plant
    mismatch = setup.scenario.mismatch
    solver = SteadySolver(plant)
    extremes = _extreme_setpoints(setup, ranges)
    tolerances = NEAR_ENOUGH * np.ptp(setup.benchmark.scaling_ranges, axis=1) / 2
    # An output that is a norm is only brought as near to its setpoint as it can be.
    tolerances[list(solver.model.parts.norms)] = np.inf
    try:
        solver.for_outputs(np.mean(list(ranges.values()), axis=1))
        for corner in box_corners(list(mismatch.values()), MOST_CORNERS):
            true_parameters = dict(zip(mismatch, corner, strict=True))
            solver.model.nominal = plant.values(parameters=true_parameters)
            for setpoints in extremes:
                reached = within_bounds(plant, solver.for_outputs(setpoints)).outputs
                if (np.abs(reached - setpoints) > tolerances).any():
                    return False
    except NoSteadyState:
        return False
    return True


def _resting_states(plant: Plant, setpoint_ranges: Mapping[str, Interval]) -> list[SteadyState]:
    """Return the steady states over the setpoints. Spare inputs serve to keep the constraints."""
    has_spare_inputs = len(plant.inputs) > len(plant.outputs) and not Readings.of(plant, 1).norms
    ranges = tuple(setpoint_ranges[name] for name in plant.output_names)
    return steady_table(plant, ranges, central=has_spare_inputs and bool(plant.constraints)).states


def _outside_ranges(plant: Plant, states: Sequence[SteadyState]) -> dict[str, list[float]]:
    """Return the least and greatest steady value of each field that is well outside its range."""
    profiles = np.concatenate([state.profiles for state in states], axis=1)
    outside = {}
    for field, values in zip(plant.fields, profiles, strict=True):
        farthest = np.abs(values - np.mean(field.range)).max()
        if farthest > RANGE_SLACK * np.ptp(field.range) / 2:
            outside[field.name] = [float(values.min()), float(values.max())]
    return outside


def _broken_constraints(plant: Plant, states: Sequence[SteadyState]) -> dict[str, float]:
    """Return, for each constraint, the fraction of the states that break it anywhere."""
    pointwise = Pointwise(plant, states[0].grid)
    readings = [pointwise.readings(state.profiles, plant.values(state.inputs)) for state in states]
    excesses = pointwise.parts.excesses(np.array(readings))
    is_broken = (excesses > LEAST_EXCESS).any(axis=-1)  # with the shape (states, constraints)
    return {
        constraint.name: float(fraction)
        for constraint, fraction in zip(plant.constraints, is_broken.mean(axis=0), strict=True)
    }
