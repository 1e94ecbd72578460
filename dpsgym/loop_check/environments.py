"""The environments that an agent is checked and tuned in. They follow from its `Problem` alone."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dpsgym._support.arrays import Array, Interval
from dpsgym.backends.numba.solver import Solver
from dpsgym.envs.env import PlantEnv
from dpsgym.nominal.scales import output_spreads
from dpsgym.tasks import Benchmark, Problem, Scenario
from dpsgym.tasks.equipment import EquipmentLayer
from dpsgym.tasks.margins import EpisodeKind
from dpsgym.tasks.setup import Setup, parameter_extremes
from dpsgym.tasks.starts import AtRest, StartTable

BUMP = 0.1  # half-ranges of each field


@dataclass(frozen=True)
class _Bumped(AtRest):
    """A steady state with a bump on every field, to stir a plant whose setpoints are fixed."""

    def tabulate(self, solver: Solver) -> StartTable:
        table = super().tabulate(solver)
        grid = solver.grid
        bump = BUMP * solver.plant.field_spreads * np.sin(np.pi * grid.nodes / grid.length) ** 2
        return replace(table, profiles=table.profiles + bump)


def by_output(problem: Problem, low: Array, high: Array) -> dict[str, Interval]:
    spans = zip(low.tolist(), high.tolist(), strict=True)
    return dict(zip(problem.plant.output_names, spans, strict=True))


def start_between(problem: Problem, low: Array, high: Array) -> AtRest:
    """Return a start at rest between two sets of outputs, each with the shape (outputs,)."""
    setpoints_vary = np.ptp(problem.setpoint_ranges, axis=1).any()
    start_type = AtRest if setpoints_vary else _Bumped
    return start_type(by_output(problem, low, high))


def environment_for(
    problem: Problem,
    scenario: Scenario,
    hidden: tuple[EquipmentLayer, ...] = (),
    kinds: tuple[EpisodeKind, ...] = (),
) -> PlantEnv:
    """Return an environment that runs a scenario on the problem's plant and equipment.

    Args:
        hidden, kinds: the hidden equipment, and the kinds of design episode, as in a `Setup`.
    """
    middle = np.mean(problem.setpoint_ranges, axis=1)
    spreads = output_spreads(problem)
    ranges = by_output(problem, middle - spreads, middle + spreads)
    benchmark = Benchmark(
        problem.name, problem.plant, problem.sample_time, problem.settling_time, {}, ranges
    )
    steps = math.ceil(scenario.duration / problem.sample_time)
    bounds, parameter_sets = parameter_extremes(problem, scenario, (), kinds)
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
        hidden=hidden,
        design_kinds=kinds,
    )
    return PlantEnv(setup)
