"""The environments that an agent is tuned in. They follow from its `Problem` alone."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dpsgym._support.arrays import Array, Interval
from dpsgym.backends.numba.solver import Solver
from dpsgym.envs.env import PlantEnv
from dpsgym.tasks import Benchmark, Problem, Scenario
from dpsgym.tasks.benchmark import SETTLING_TIMES_PER_EPISODE
from dpsgym.tasks.extremes import bounds_of, extremes
from dpsgym.tasks.setup import Setup
from dpsgym.tasks.starts import AtRest, StartTable
from dpsgym_baselines.nominal.economic_targets import economic_targets
from dpsgym_baselines.nominal.scales import output_spreads

USUAL_SHARE = 0.6  # The usual episodes draw from this middle share of the setpoints' ranges.
START_BACK_OFF = 0.3  # A start keeps this fraction of each constraint's scale inside it.
BUMP = 0.1  # half-ranges of each field


@dataclass(frozen=True)
class _Bumped(AtRest):
    """A steady state with a bump on every field, to stir a plant whose setpoints are fixed."""

    def tabulate(self, solver: Solver) -> StartTable:
        table = super().tabulate(solver)
        grid = solver.grid
        bump = BUMP * solver.plant.field_spreads * np.sin(np.pi * grid.nodes / grid.length) ** 2
        return replace(table, profiles=table.profiles + bump)


def _by_output(problem: Problem, low: Array, high: Array) -> dict[str, Interval]:
    spans = zip(low.tolist(), high.tolist(), strict=True)
    return dict(zip(problem.plant.output_names, spans, strict=True))


def start_between(problem: Problem, low: Array, high: Array) -> AtRest:
    """Return a start at rest between two sets of outputs, each with the shape (outputs,)."""
    setpoints_vary = np.ptp(problem.setpoint_ranges, axis=1).any()
    start_type = AtRest if setpoints_vary else _Bumped
    return start_type(_by_output(problem, low, high))


def environment_for(problem: Problem, scenario: Scenario) -> PlantEnv:
    """Return an environment that runs a scenario on the problem's plant and equipment."""
    middle = np.mean(problem.setpoint_ranges, axis=1)
    spreads = output_spreads(problem)
    ranges = _by_output(problem, middle - spreads, middle + spreads)
    benchmark = Benchmark(
        problem.name, problem.plant, problem.sample_time, problem.settling_time, {}, ranges
    )
    steps = math.ceil(scenario.duration / problem.sample_time)
    bounds = bounds_of(problem, scenario, ())
    parameter_sets = extremes(problem, scenario, bounds)
    problem = replace(problem, starts_at_rest=not isinstance(scenario.start, _Bumped))
    setup = Setup(
        benchmark=benchmark,
        name="autotuning",
        problem=problem,
        scenario=scenario,
        steps=steps,
        refine=1,
        shifted_parameters=(),
        parameter_sets=parameter_sets,
        bounds=bounds,
    )
    return PlantEnv(setup)


def usual_environment(problem: Problem) -> PlantEnv:
    """Return random episodes with the stated drift, noise and equipment.

    The setpoints ramp if the agent has a preview of them, and jump otherwise.
    """
    middle = np.mean(problem.setpoint_ranges, axis=1)
    half_ranges = np.ptp(problem.setpoint_ranges, axis=1) / 2
    low = middle - USUAL_SHARE * half_ranges
    high = middle + USUAL_SHARE * half_ranges
    if problem.is_economic and problem.plant.constraints:
        # A start at a setpoint might break a constraint.
        safe = economic_targets(problem, START_BACK_OFF).outputs(np.array([low, high]))
        start = start_between(problem, safe.min(axis=0), safe.max(axis=0))
    else:
        start = start_between(problem, low, high)
    scenario = Scenario(
        SETTLING_TIMES_PER_EPISODE * problem.settling_time,
        start,
        random_setpoints=_by_output(problem, low, high),
        ramps=bool(problem.preview),
    )
    return environment_for(problem, scenario)
