"""The episodes that an agent rehearses on. They follow from its `Problem` alone."""

import contextlib
import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from dpsgym._support.arrays import Array, Interval
from dpsgym.analysis.steady import NoSteadyState, SteadySolver
from dpsgym.backends.numba.solver import Solver
from dpsgym.envs.env import PlantEnv
from dpsgym.model import norm
from dpsgym.tasks import Benchmark, Problem, Scenario
from dpsgym.tasks.benchmark import HOLDS_AN_EPISODE
from dpsgym.tasks.equipment import Instrument
from dpsgym.tasks.extremes import bounds_of, extremes
from dpsgym.tasks.setup import Setup
from dpsgym.tasks.starts import AtRest, StartTable
from dpsgym_baselines.nominal.corners import corners
from dpsgym_baselines.nominal.economic_targets import aims_of
from dpsgym_baselines.nominal.limits import guarded
from dpsgym_baselines.nominal.scales import output_spreads, settling_samples
from dpsgym_baselines.nominal.stability import grows

USUAL = 0.6  # of the setpoints' ranges, that the usual episodes draw from
ROOM = 0.03  # half-ranges by which a target keeps inside the inputs' bounds and the constraints
SAFE = 0.3  # of each constraint's scale, that a start keeps inside it
BUMP = 0.1  # of each field's half-range


@dataclass(frozen=True)
class _Bumped(AtRest):
    """Off its steady state, since a setpoint that is fixed would not stir the plant."""

    def tabulate(self, solver: Solver) -> StartTable:
        table = super().tabulate(solver)
        grid = solver.grid
        bump = BUMP * solver.plant.field_spreads * np.sin(np.pi * grid.nodes / grid.length) ** 2
        return replace(table, profiles=table.profiles + bump)


def _by_output(problem: Problem, low: Array, high: Array) -> dict[str, Interval]:
    spans = zip(low.tolist(), high.tolist(), strict=True)
    return dict(zip(problem.plant.output_names, spans, strict=True))


def _start(problem: Problem, low: Array, high: Array) -> AtRest:
    kind = AtRest if np.ptp(problem.setpoint_ranges, axis=1).any() else _Bumped
    return kind(_by_output(problem, low, high))


def _environment(problem: Problem, scenario: Scenario) -> PlantEnv:
    middle = np.mean(problem.setpoint_ranges, axis=1)
    spreads = output_spreads(problem)
    ranges = _by_output(problem, middle - spreads, middle + spreads)
    times = problem.sample_time, problem.settling_time
    benchmark = Benchmark(problem.name, problem.plant, *times, {}, ranges)
    steps = math.ceil(scenario.duration / times[0])
    bounds = bounds_of(problem, scenario, ())
    sets = extremes(problem, scenario, bounds)
    problem = replace(problem, starts_at_rest=not isinstance(scenario.start, _Bumped))
    return PlantEnv(Setup(benchmark, "rehearsal", problem, scenario, steps, 1, (), sets, bounds))


def usual_episodes(problem: Problem) -> PlantEnv:
    """With the stated drift, noise and equipment. Setpoints ramp if they are previewed."""
    middle = np.mean(problem.setpoint_ranges, 1)
    reach = np.ptp(problem.setpoint_ranges, 1) / 2
    first = ends = middle - USUAL * reach, middle + USUAL * reach
    if problem.is_economic and problem.plant.constraints:  # which a setpoint might break
        safe = aims_of(problem, SAFE).outputs(np.array(ends))
        first = safe.min(axis=0), safe.max(axis=0)
    scenario = Scenario(
        HOLDS_AN_EPISODE * problem.settling_time,
        _start(problem, *first),
        random_setpoints=_by_output(problem, *ends),
        ramps=bool(problem.preview),
    )
    return _environment(problem, scenario)


def _within_reach(solver: SteadySolver, problem: Problem, wanted: Array) -> Array | None:
    """Setpoints that the solver's plant can hold, from the middle toward the wanted ones."""
    model = solver.model
    middle = np.mean(problem.setpoint_ranges, axis=1)
    centre = model.plant.bounds.mean(axis=0)
    reach = (1 - ROOM) * model.plant.input_spreads
    is_norm = [isinstance(output, norm) for output in model.plant.outputs]
    furthest = None
    for fraction in (0.0, 0.3, 0.6, 0.8, 1.0, -0.5):
        if furthest is not None and fraction < 0:
            break
        solve = solver.for_outputs if furthest is None else solver.step_to
        with contextlib.suppress(NoSteadyState):
            state = solve(tried := middle + fraction * (wanted - middle))
            excesses = model.parts.excesses(model.readings(*model.split(solver.unknowns)))
            if (np.abs(state.inputs - centre) <= reach).all() and (excesses < -ROOM).all():
                furthest = np.where(is_norm, tried, state.outputs)
    return furthest


@dataclass(frozen=True, eq=False)
class CornerTrial:
    """A change of the setpoints from one end of their ranges to the other, with nothing random."""

    problem: Problem
    parameters: dict[str, float]
    first: Array
    last: Array

    def __str__(self) -> str:
        setpoints = ", ".join(f"{setpoint:.4g}" for setpoint in self.last)
        corner = ", ".join(f"{name} = {value:.4g}" for name, value in self.parameters.items())
        return f"the setpoint {setpoints}" + (corner and f", with {corner}")

    @functools.cached_property
    def env(self) -> PlantEnv:
        problem = self.problem
        # A step that nobody would ask for could take an unstable plant out of the inputs' reach.
        samples = settling_samples(problem) if problem.preview and grows(problem) else 1
        path = np.linspace(self.first, self.last, samples + 1).T
        times = (np.arange(samples + 1) + settling_samples(problem, 0.5)) * problem.sample_time
        times[0] = 0.0
        setpoints = {
            name: list(zip(times, row, strict=True))
            for name, row in zip(problem.plant.output_names, path, strict=True)
        }
        scenario = Scenario(
            1e3 * problem.settling_time,
            _start(problem, self.first, self.first),
            setpoints,
            mismatch={name: (value, value) for name, value in self.parameters.items()},
        )
        # A lag or a delay that is drawn has its longest.
        slow = tuple(valve.with_lags(valve.lags[1], valve.lags[1]) for valve in problem.actuators)
        exact = tuple(Instrument(g.name, g.delays[1], g.period) for g in problem.instruments)
        steady = replace(problem, drift=(), dips=(), actuators=slow, instruments=exact)
        return _environment(steady, scenario)


@functools.lru_cache(maxsize=8)
def corner_trials(problem: Problem) -> list[CornerTrial]:
    """Up, down and staying put at each corner, as far as inputs and constraints allow."""
    plant = guarded(problem).plant
    (low, high) = np.transpose(problem.setpoint_ranges)
    trials = []
    solver = SteadySolver(plant)
    found = corners(problem)
    # Opposite corners follow each other, so that the first few trials span the most.
    for k, corner in enumerate(
        found[n // 2 if n % 2 == 0 else -1 - n // 2] for n in range(len(found))
    ):
        solver.model.nominal = plant.values(parameters=corner)
        is_opposed = np.arange(len(low)) * k % 2 == 1  # at every other corner
        ends = np.where(is_opposed, [high, low], [low, high])
        first, last = (_within_reach(solver, problem, end) for end in ends)
        if first is not None and last is not None:
            ways = (
                [(first, last), (last, first), (last, last)]
                if (low < high).any()
                else [(low, last)]
            )
            trials.append([CornerTrial(problem, corner, *way) for way in ways])
    return [trial for row in zip(*trials, strict=True) for trial in row]
