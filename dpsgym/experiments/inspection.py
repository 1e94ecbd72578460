"""What there is to run, and whether a plant is sound: `dpsgym list` and `dpsgym check`."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dpsgym._support import status
from dpsgym._support.arrays import Array, Interval
from dpsgym._support.files import Json
from dpsgym.agents.applicability import unsupported_reason
from dpsgym.agents.finding import agent_names, structural_misfit
from dpsgym.analysis.linear import linearise
from dpsgym.analysis.steady import (
    NoSteadyState,
    SteadySolver,
    SteadyState,
    is_within_bounds,
    within_bounds,
)
from dpsgym.analysis.steady_table import steady_table
from dpsgym.backends.numba.monitor import SolverError
from dpsgym.backends.numba.schemes import simulator_of
from dpsgym.discretise.accuracy import Refinement, Trial, error_between, trial_for
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.discretise.readings import Readings
from dpsgym.envs.env import PlantEnv
from dpsgym.experiments.environments import setup_of
from dpsgym.model import Plant
from dpsgym.plants.catalogue import PLANTS
from dpsgym.tasks import Benchmark, Problem
from dpsgym.tasks.draw import setpoint_table
from dpsgym.tasks.setup import Setup

MOST_CORNERS = 64  # past that, as many are drawn
NEAR_ENOUGH = 0.02  # half-ranges of a setpoint
RANGE_SLACK = 1.2  # half-ranges from the middle, within which a field counts as in its range


def list_plants() -> list[Json]:
    """Each built-in plant's id, inputs, outputs, scenarios, and the agents of its kind.

    It runs no automatic tuning, which would take minutes. `check` does that for one plant.
    """
    setups = [setup_of(name, {}) for name in PLANTS]
    return [
        {
            "name": setup.benchmark.name,
            "id": setup.benchmark.env_id,
            "inputs": list(setup.problem.plant.input_names),
            "outputs": list(setup.problem.plant.output_names),
            "scenarios": list(setup.benchmark.scenarios),
            "agents": [a for a in agent_names() if not structural_misfit(a, setup.problem)],
        }
        for setup in setups
    ]


def _response(env: PlantEnv, actions: Array) -> Array:
    outputs = [env.reset(seed=0)[1]["outputs"]]
    for action in actions:
        try:
            _, _, terminated, _, info = env.step(action)
        except SolverError:
            return np.full((len(actions) + 1, len(outputs[0])), np.nan)
        if terminated:
            break
        outputs.append(info["outputs"])
    return np.array(outputs)


def _grid_error(env: PlantEnv, keywords: Json, is_stable: bool) -> Json:
    """Under random steps of the inputs; an unstable plant gets only a short run.

    A ring, or a resolution that was searched for, gets the search's own trial.
    """
    problem = env.problem
    refine = env.batch.solver.refine
    if problem.plant.found or problem.plant.periodic:
        trial = trial_for(problem.plant, problem.sample_time, simulator_of)
        trial = trial or Trial(problem.sample_time)
        error = Refinement(problem.plant, trial, simulator_of, refine).error()
    else:
        # On `track`, since slow actuators would round off the steps.
        stated: Json = {key: keywords.get(key) for key in ("parameters", "sample_time")}
        pair = [
            PlantEnv(env.batch.setup.benchmark, scenario="track", refine=factor * refine, **stated)
            for factor in (1, 2)
        ]
        hold = max(1, round(problem.settling_time / problem.sample_time / 4))
        shape = 8 if is_stable else 2, len(problem.plant.inputs)
        steps = np.random.default_rng(0).uniform(-0.6, 0.6, shape).repeat(hold, axis=0)
        first, second = (_response(copy, steps) for copy in pair)
        shared = min(len(first), len(second))
        error = error_between(first[:shared], second[:shared], np.ptp(second, axis=0))
    return {**error._asdict(), "within_limits": error.size <= 1}


def _corners(spans: Sequence[Sequence[float]]) -> list[Sequence[float]]:
    if 2 ** len(spans) <= MOST_CORNERS:
        return [*itertools.product(*spans)]
    sides = np.random.default_rng(0).integers(0, 2, (MOST_CORNERS, len(spans)))
    return [*np.where(sides, *np.transpose(spans)).tolist()]


def _reachable(problem: Problem, states: Sequence[SteadyState]) -> Array:
    """The least and greatest steady outputs of `states` within the bounds, and on walks from their
    middle to each corner of the bounds."""
    plant = problem.plant
    start = states[len(states) // 2].inputs
    outputs = [state.outputs for state in states if is_within_bounds(plant, state)]
    outputs = outputs or [states[len(states) // 2].outputs]
    for corner in _corners(plant.bounds.T.tolist()):
        solver = SteadySolver(plant)
        solver.for_outputs_or_nearest(np.mean(problem.setpoint_ranges, axis=1))
        for inputs in np.linspace(start, corner, 12):
            try:
                outputs.append(solver.for_inputs(inputs).outputs)
            except NoSteadyState:
                break  # the branch has turned back
    return np.array([np.min(outputs, axis=0), np.max(outputs, axis=0)]).T


def _reaches_every_setpoint(setup: Setup, ranges: Mapping[str, Interval]) -> bool:
    """Whether the inputs can hold the ends of the ranges at each corner of the true parameters."""
    plant = setup.problem.plant
    drawn = setup.scenario.mismatch
    corners = _corners([*drawn.values()])
    solver = SteadySolver(plant)
    ends = np.unique(_corners([*ranges.values()]), axis=0)
    if setup.ties_setpoints:
        table = setpoint_table(setup)[1]
        ends = table[[*table.argmin(axis=0), *table.argmax(axis=0)]]
    close = NEAR_ENOUGH * np.ptp(setup.benchmark.scaling_ranges, axis=1) / 2
    close[[*solver.model.parts.norms]] = np.inf  # a norm is only brought as near as it can be
    try:
        solver.for_outputs(np.mean(list(ranges.values()), axis=1))
        for corner in corners:
            solver.model.nominal = plant.values(parameters=dict(zip(drawn, corner, strict=True)))
            for setpoints in ends:
                reached = within_bounds(plant, solver.for_outputs(setpoints)).outputs
                if (np.abs(reached - setpoints) > close).any():
                    return False
    except NoSteadyState:
        return False
    return True


def _resting_states(problem: Problem, setpoints: Mapping[str, Interval]) -> list[SteadyState]:
    """Over the setpoints. Spare inputs are used to respect the constraints."""
    plant = problem.plant
    has_spare = len(plant.inputs) > len(plant.outputs) and not Readings.of(plant, 1).norms
    ranges = tuple(setpoints[name] for name in plant.output_names)
    return steady_table(plant, ranges, has_spare and bool(plant.constraints)).states


def _outside_ranges(plant: Plant, states: Sequence[SteadyState]) -> dict[str, list[float]]:
    """The least and greatest steady values of the fields that are well outside their ranges."""
    profiles = np.concatenate([state.profiles for state in states], axis=1)
    return {
        field.name: [float(values.min()), float(values.max())]
        for field, values in zip(plant.fields, profiles, strict=True)
        if np.abs(values - np.mean(field.range)).max() > RANGE_SLACK * np.ptp(field.range) / 2
    }


def _broken_constraints(plant: Plant, states: Sequence[SteadyState]) -> dict[str, float]:
    """By constraint, the fraction of the states that break it."""
    pointwise = Pointwise(plant, states[0].grid)
    readings = [pointwise.readings(state.profiles, plant.values(state.inputs)) for state in states]
    broken = (pointwise.parts.excesses(np.array(readings)) > 1e-6).any(axis=-1).mean(axis=0)
    return {bound.name: float(part) for bound, part in zip(plant.constraints, broken, strict=True)}


def check(env: str | Benchmark, **keywords: Any) -> Json:
    """Report on a plant: its solver and that solver's error, what it can reach, its stability,
    whether the setpoints' steady states keep to the fields' ranges and to the constraints, and for
    each agent None if it fits, or else why not.

    Args:
        env: a plant's name, `my_file.py:my_plant` or a `Benchmark`.
        keywords: those of `gym.make`.
    """
    made = PlantEnv(env, **keywords)
    with status.waiting_for("checking the plant", once=False):
        return _report(made, keywords)


def _report(made: PlantEnv, keywords: Json) -> Json:
    problem = made.problem
    solver = made.batch.solver
    plant = problem.plant
    states = steady_table(problem.plant, problem.setpoint_ranges).states
    middle = states[len(states) // 2]
    model = linearise(plant, middle)
    slowest = model.eigenvalues[0]
    is_stable = model.growth_rate < 0
    setup = made.batch.setup
    setpoints = setup.benchmark.setpoint_ranges | dict(setup.scenario.random_setpoints)
    resting = _resting_states(problem, setpoints)
    return {
        "name": problem.name,
        "scenario": setup.name,
        "solver": solver.method,
        "intervals": solver.grid.intervals,
        "substeps": solver.model.substeps,
        "sample_time": problem.sample_time,
        "settling_time": problem.settling_time,
        "grid_error": _grid_error(made, keywords, is_stable),
        "reachable": dict(
            zip(plant.output_names, _reachable(problem, states).tolist(), strict=True)
        ),
        "setpoints": {name: list(span) for name, span in setpoints.items()},
        "setpoints_reachable": _reaches_every_setpoint(setup, setpoints),
        "outside_ranges": _outside_ranges(plant, resting),
        "constraints_broken": _broken_constraints(plant, resting),
        "uncertain": {entry.name: list(entry.range) for entry in plant.parameters if entry.spread},
        "stable": is_stable,
        "integrates": model.integrators > 0,
        "slowest_eigenvalue": [model.growth_rate, abs(float(slowest.imag))],
        "agents": {name: unsupported_reason(name, problem) for name in agent_names()},
    }
