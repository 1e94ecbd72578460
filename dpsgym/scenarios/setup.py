"""From the keywords of `gym.make` to a checked description of the episodes."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dpsgym import checks
from dpsgym.analysis.steady import named_vector
from dpsgym.arrays import Array, Interval
from dpsgym.model import Plant
from dpsgym.scenarios.benchmark import Benchmark
from dpsgym.scenarios.problem import Problem
from dpsgym.scenarios.scenario import Scenario, Schedule, pairs, schedule
from dpsgym.scenarios.sensors import lay_out
from dpsgym.solvers.pointwise import Pointwise
from dpsgym.solvers.resolution import default_grid
from dpsgym.solvers.solver import MAX_REFINE

MAX_STEPS = 10_000_000


@dataclass(frozen=True)
class Keywords:
    """The keywords of `gym.make` and `gym.make_vec`. None leaves the scenario's own value."""

    scenario: object = "track"
    parameters: object = None
    mismatch: object = None
    noise: object = None
    move_penalty: object = 0.0
    sensors: object = None
    setpoints: object = None
    disturbances: object = None
    sample_time: object = None
    duration: object = None
    refine: object = 1


@dataclass(frozen=True, eq=False)
class Setup:
    benchmark: Benchmark
    problem: Problem
    scenario: Scenario  # with every drawn parameter's range in `mismatch`
    steps: int
    refine: int
    move_penalty: float
    parameter_sets: tuple[Array, ...]  # the extremes that the true plant's values can take

    @property
    def reward_scale(self) -> float:
        """The ISM of one default sample at an error of half the setpoints' range."""
        ranges = self.benchmark.scaling_ranges
        return self.benchmark.sample_time * sum(((high - low) / 2) ** 2 for low, high in ranges)


def set_up(benchmark: Benchmark, given: Mapping[str, object]) -> Setup:
    known = [entry.name for entry in dataclasses.fields(Keywords)]
    checks.keywords("keyword", given, [*known, "render_mode"])
    keywords = Keywords(**given)
    scenarios = benchmark.scenarios
    name = checks.choice("scenario", keywords.scenario, scenarios)
    base = scenarios[name]
    sample_time = checks.positive("sample_time", _or(keywords.sample_time, benchmark.sample_time))
    duration = checks.positive("duration", _or(keywords.duration, base.duration))
    if duration / sample_time > MAX_STEPS:
        raise ValueError(
            f"A duration of {duration:g} at a sample_time of {sample_time:g} is over the limit of "
            f"{MAX_STEPS:,} steps. Shorten the duration or lengthen the sample."
        )
    refine = checks.whole("refine", keywords.refine, 1, MAX_REFINE)
    plant = benchmark.plant.with_parameters(keywords.parameters)
    scenario = dataclasses.replace(
        _with_setpoints(_with_true_parameters(base, plant, keywords), plant, keywords.setpoints),
        duration=duration,
        noise=checks.number("noise", _or(keywords.noise, base.noise), 0, 1),
    )
    sensors = _or(keywords.sensors, benchmark.sensors)
    loops = [benchmark.loops[name] for name in plant.input_names if name in benchmark.loops]
    problem = Problem(
        name=benchmark.name,
        version=benchmark.version,
        plant=plant,
        sensors=lay_out(
            plant, sensors, base.measured, benchmark.scaling_ranges, benchmark.unmeasured
        ),
        sample_time=sample_time,
        scenario=name,
        noise=scenario.noise,
        setpoint_ranges=tuple(benchmark.setpoint_ranges.values()),
        settling_time=benchmark.settling_time,
        loops=tuple((plant.field_names.index(name), float(at)) for name, at in loops),
    )
    return Setup(
        benchmark=benchmark,
        problem=problem,
        scenario=scenario,
        steps=max(1, math.ceil(duration / sample_time - 1e-9)),
        move_penalty=checks.number("move_penalty", keywords.move_penalty, low=0),
        refine=refine,
        parameter_sets=_extremes(plant, scenario),
    )


def _or(given: object, default: object) -> object:
    return default if given is None else given


def _with_true_parameters(base: Scenario, plant: Plant, keywords: Keywords) -> Scenario:
    """The user's word on a parameter replaces the scenario's, and leaves the others as they are."""
    names = plant.parameter_names
    mismatch: dict[str, Interval] = {}
    for name, given in checks.by_name("parameter", keywords.mismatch, names, '{"k": 0.2}').items():
        mismatch[name] = checks.span(f"The mismatch of {name}", given)
    named = checks.by_name("parameter", keywords.disturbances, names, '{"k": [[1.0, 0.2]]}')
    schedules = {name: schedule(f"the disturbance {name}", entry) for name, entry in named.items()}
    drawn = {p.name: p.range for p in plant.parameters if base.uncertain and p.spread}
    return dataclasses.replace(
        base,
        mismatch={**drawn, **base.mismatch, **mismatch},
        disturbances={**base.disturbances, **schedules},
        stepped=[name for name in base.stepped if name in drawn.keys() - {*mismatch, *schedules}],
    )


def _with_setpoints(base: Scenario, plant: Plant, given: object) -> Scenario:
    if given is None:
        return base
    names = plant.output_names
    setpoints: dict[str, Schedule]
    if isinstance(given, Mapping):
        named = checks.by_name("output", given, names, "")
        setpoints = {name: schedule(f"the setpoints of {name}", e) for name, e in named.items()}
    else:
        rows = [(t, named_vector("setpoint", v, names)) for t, v in pairs("setpoints", given)]
        setpoints = {name: [(t, v[k]) for t, v in rows] for k, name in enumerate(names)}
    return dataclasses.replace(base, setpoints=setpoints, random_setpoints={})


def _extremes(plant: Plant, scenario: Scenario) -> tuple[Array, ...]:
    spans = list(scenario.mismatch.items())
    for name, entries in scenario.disturbances.items():
        levels = [value for _, value in entries]
        spans.append((name, (min(levels), max(levels))))
    sets = [plant.values(parameters={name: end}) for name, span in spans for end in span]
    for values in (plant.values(), *sets):
        _check_values(plant, values)
    return tuple(sets)


def _check_values(plant: Plant, values: Array) -> None:
    """Refuse parameter values that reverse a flow, make diffusion negative or divide by zero."""
    pointwise = Pointwise(plant, default_grid(plant))
    state = pointwise.typical()
    speeds, diffusivities = pointwise.coefficients(state, values)
    sources, conditions = pointwise.sources(state, values), pointwise.boundary(state, values)
    for k, (name, term) in enumerate(zip(plant.field_names, plant.terms, strict=True)):
        if not all(np.isfinite(part).all() for part in (speeds[k], sources[k], *conditions)):
            problem = f"the equation of {name} is not finite"
        elif (speeds[k] * term.direction < 0).any():
            problem = f"the speed of {name}, {term.speed}, is reversed"
        elif term.diffuses and (diffusivities[k] <= 0).any():
            problem = f"the diffusivity of {name}, {term.diffusivity}, is not positive"
        else:
            continue
        raise ValueError(f"With these parameters {problem}. Choose values nearer the nominal ones.")
