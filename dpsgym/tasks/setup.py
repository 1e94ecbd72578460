"""From the keywords of `gym.make` to a checked description of the episodes."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from dpsgym._support import checks
from dpsgym._support.arrays import Array, Interval
from dpsgym._support.scenarios import DEFAULT_SCENARIO
from dpsgym.analysis.steady import named_vector
from dpsgym.backends.numba.schemes import simulator_of
from dpsgym.backends.numba.solver import MAX_REFINE
from dpsgym.discretise.search import resolved
from dpsgym.model import Plant, constraints, norm
from dpsgym.tasks import equipment
from dpsgym.tasks.benchmark import Benchmark
from dpsgym.tasks.equipment import Actuator, ByName, Instrument
from dpsgym.tasks.extremes import bounds_of, check_nominal, extremes
from dpsgym.tasks.problem import Problem
from dpsgym.tasks.scenario import SHIFT, Scenario, Schedule, pairs, schedule
from dpsgym.tasks.sensors import extended, instrument_names, lay_out
from dpsgym.tasks.starts import AtRest, Steady

MAX_STEPS = 10_000_000
_SCENARIO_KEYWORDS = "parameters", "sensors", "sample_time"
_ADVICE = {
    **dict.fromkeys(["delay", "period", "bias"], 'instruments, as in {"T_out": {"delay": 0.3}}'),
    **dict.fromkeys(["lag", "rate"], 'actuators, as in {"u": {"lag": 0.2, "rate": 5}}'),
    "limits": 'constraints, as in {"T": [null, 390]}',
}


@dataclass(frozen=True)
class Keywords:
    """The keywords of `gym.make` and `gym.make_vec`. None leaves the scenario's own value."""

    scenario: object = None
    parameters: object = None
    mismatch: object = None
    noise: object = None
    move_penalty: object = None
    sensors: object = None
    setpoints: object = None
    disturbances: object = None
    sample_time: object = None
    duration: object = None
    refine: object = 1
    preview: object = None
    drift: object = None
    dips: object = None
    actuators: object = None
    instruments: object = None
    constraints: object = None
    constraint_penalty: object = None
    weights: object = None
    zones: object = None
    prices: object = None
    forecast: object = None


@dataclass(frozen=True, eq=False)
class Setup:
    benchmark: Benchmark
    name: str  # the scenario's. In `shift`, the problem has `operate`'s.
    problem: Problem
    scenario: Scenario  # with every drawn parameter's range in `mismatch`
    steps: int
    refine: int
    offsets: tuple[str, ...]  # the parameters that are drawn only outside their spreads
    parameter_sets: tuple[Array, ...]  # the extremes that the true plant's values can take
    bounds: Mapping[str, Interval]  # of the parameters that would otherwise pass them

    @cached_property
    def ties_setpoints(self) -> bool:
        """Whether more setpoints are drawn than the inputs could hold, if each were free."""
        plant = self.problem.plant
        spans = self.scenario.random_setpoints.values()
        has_norm = any(isinstance(output, norm) for output in plant.outputs)
        return sum(low < high for low, high in spans) > len(plant.inputs) and not has_norm

    @cached_property
    def true_actuators(self) -> tuple[Actuator, ...]:
        factor = SHIFT if self.scenario.shifted else 1
        return tuple(
            valve.with_lags(*(factor * lag for lag in valve.lags))
            for valve in self.problem.actuators
        )

    @cached_property
    def true_instruments(self) -> tuple[Instrument, ...]:
        factor = SHIFT if self.scenario.shifted else 1
        return tuple(
            instrument.with_delays(*(math.ceil(factor * delay) for delay in instrument.delays))
            for instrument in self.problem.instruments
        )


def set_up(benchmark: Benchmark, given: Mapping[str, object]) -> Setup:
    known = [entry.name for entry in dataclasses.fields(Keywords)]
    for word in given.keys() & _ADVICE.keys():
        raise TypeError(f"Unknown keyword {word!r}. Use {_ADVICE[word]}.")
    checks.keywords("keyword", given, [*known, "render_mode", "state_in_info"])
    keywords = Keywords(**given)
    scenarios = benchmark.scenarios
    name = checks.choice("scenario", _or(keywords.scenario, DEFAULT_SCENARIO), scenarios)
    base = scenarios[name]
    own = checks.by_name(
        "keyword of a scenario", base.keywords, _SCENARIO_KEYWORDS, '{"sensors": "full"}'
    )
    prices = benchmark.sizes("prices", base.prices or None, keywords.prices)
    plant = benchmark.plant.with_only_costs([cost for cost, price in prices.items() if price])
    plant = plant.with_parameters(own.pop("parameters", None))
    keywords = replace(keywords, **{key: _or(given.get(key), value) for key, value in own.items()})
    sample_time = checks.positive("sample_time", _or(keywords.sample_time, benchmark.sample_time))
    duration = checks.positive("duration", _or(keywords.duration, base.duration))
    if duration / sample_time > MAX_STEPS:
        raise ValueError(
            f"A duration of {duration:g} at a sample_time of {sample_time:g} is over the limit of "
            f"{MAX_STEPS:,} steps. Shorten the duration or lengthen the sample."
        )
    refine = checks.whole("refine", keywords.refine, 1, MAX_REFINE)
    plant = plant.with_parameters(keywords.parameters)
    check_nominal(benchmark.name, plant)
    plant = resolved(plant, sample_time, simulator_of)
    scenario, offsets = _with_true_parameters(base, plant, keywords)
    scenario = _with_setpoints(scenario, plant, keywords.setpoints)
    forecast = equipment.merged(
        "forecast", benchmark.forecast, base.forecast or None, plant.parameter_names
    )
    scenario = replace(scenario, duration=duration, prices=prices, forecast=forecast)
    scenario = _with_operation(scenario, plant, keywords)
    plant = _constrained(plant, scenario.constraints, benchmark.scaling_ranges)
    problem = _problem(
        benchmark, plant, "operate" if base.shifted else name, scenario, keywords, sample_time
    )
    steps = max(1, math.ceil(duration / sample_time - 1e-9))
    bounds = bounds_of(problem, scenario, offsets)
    return Setup(
        benchmark=benchmark,
        name=name,
        problem=replace(problem, steps=steps),
        scenario=scenario,
        steps=steps,
        refine=refine,
        offsets=offsets,
        parameter_sets=extremes(problem, scenario, bounds),
        bounds=bounds,
    )


def _constrained(plant: Plant, given: Mapping[str, object], ranges: Sequence[Interval]) -> Plant:
    stated = {name: entry for name, entry in given.items() if constraints.is_inequality(entry)}
    outputs = zip(plant.output_names, plant.outputs, ranges, strict=True)
    bounded = {name: (output, (high - low) / 2) for name, output, (low, high) in outputs}
    bounded |= {field.name: (field.symbol, field.spread) for field in plant.fields}
    ends = {name: entry for name, entry in given.items() if name not in stated}
    ends = checks.by_name("field or output", ends, bounded, "")
    return plant.with_constraints(constraints.bounds(ends, bounded)).with_inequalities(stated)


def _problem(
    benchmark: Benchmark,
    plant: Plant,
    name: str,
    scenario: Scenario,
    keywords: Keywords,
    sample_time: float,
) -> Problem:
    wanted = _or(keywords.sensors, benchmark.sensors)
    ranges = benchmark.scaling_ranges
    forecasts = equipment.forecasts(plant, cast(ByName, scenario.forecast), sample_time)
    sensors = lay_out(plant, wanted, scenario.measured, ranges, benchmark.unmeasured, forecasts)
    names = instrument_names(plant, sensors)
    for named, entry in (
        keywords.instruments.items() if isinstance(keywords.instruments, Mapping) else ()
    ):
        if entry and not any(named in read for read in names):
            raise ValueError(
                f"instruments names {named}, which no sensor reads. Add it to sensors, or choose "
                f"from: {', '.join(dict.fromkeys(itertools.chain(*names))) or 'none'}."
            )
    instruments = [
        equipment.instrument(scenario.instruments, read, scenario.noise, sample_time)
        for read in names
    ]
    preview = equipment.whole_samples("A preview", scenario.preview, sample_time)
    loops = [benchmark.loops[name] for name in plant.input_names if name in benchmark.loops]
    weights = benchmark.error_weights(scenario.weights, keywords.weights)
    zones = benchmark.sizes("zones", scenario.zones or None, keywords.zones)
    if not (any(weights) or plant.costs):
        raise ValueError("Every weight is 0, so nothing is asked. Give a weight, or a price.")
    problem = Problem(
        name=benchmark.name,
        version=benchmark.version,
        plant=plant,
        sensors=extended(sensors, instruments, preview, forecasts, sample_time),
        sample_time=sample_time,
        scenario=name,
        noise=float(np.mean(scenario.noise)),
        setpoint_ranges=tuple(benchmark.setpoint_ranges.values()),
        settling_time=benchmark.settling_time,
        loops=tuple((plant.field_names.index(name), float(at)) for name, at in loops),
        drift=equipment.drifts(plant, scenario.drift),
        dips=equipment.dips(plant, scenario.dips),
        actuators=equipment.actuators(plant, scenario.actuators),
        instruments=tuple(instruments),
        starts_at_rest=isinstance(scenario.start, Steady | AtRest),
        borrows=() if scenario.shifted else tuple(scenario.borrows),
        move_penalty=scenario.move_penalty,
        constraint_penalty=scenario.constraint_penalty,
        weights=weights,
        zones=tuple(zones.get(name, 0.0) for name in plant.output_names if any(zones.values())),
        prices=tuple(scenario.prices[name] for name in plant.cost_names),
    )
    return replace(problem, reward_scale=float(benchmark.sample_time * problem.unit_loss))


def _with_operation(base: Scenario, plant: Plant, keywords: Keywords) -> Scenario:
    def size(name: str) -> float:
        return checks.number(name, _or(getattr(keywords, name), getattr(base, name)), 0)

    least, most = equipment.sizes("noise", _or(keywords.noise, base.noise), 1)
    bounded = plant.output_names + plant.field_names
    bounds = checks.by_name("field or output", keywords.constraints, bounded, '{"T": [null, 390]}')
    readable = bounded + plant.parameter_names
    return replace(
        base,
        noise=(least, most) if least < most else most,
        preview=size("preview"),
        move_penalty=size("move_penalty"),
        constraint_penalty=size("constraint_penalty"),
        drift=equipment.merged("drift", base.drift, keywords.drift, plant.parameter_names),
        dips=equipment.merged("dips", base.dips, keywords.dips, plant.parameter_names),
        forecast=equipment.merged(
            "forecast", base.forecast, keywords.forecast, plant.parameter_names
        ),
        actuators=equipment.merged(
            "actuators", base.actuators, keywords.actuators, plant.input_names
        ),
        instruments=equipment.merged(
            "instruments", base.instruments, keywords.instruments, readable
        ),
        constraints={**base.constraints, **bounds},
    )


def _or(given: object, default: object) -> object:
    return default if given is None else given


def _with_true_parameters(
    base: Scenario, plant: Plant, keywords: Keywords
) -> tuple[Scenario, tuple[str, ...]]:
    """The user's word on a parameter replaces the scenario's, and leaves the others as they are.

    Also gives the parameters that are shifted.
    """
    names = plant.parameter_names
    mismatch: dict[str, Interval] = {}
    stated = keywords.mismatch
    if isinstance(stated, str):
        checks.choice("mismatch", stated, ["spread"])
        stated = {p.name: p.span for p in plant.parameters if p.spread and not base.uncertain}
    for name, given in checks.by_name("parameter", stated, names, '{"k": 0.2} or "spread"').items():
        mismatch[name] = checks.span(f"The mismatch of {name}", given)
    named = checks.by_name("parameter", keywords.disturbances, names, '{"k": [[1.0, 0.2]]}')
    schedules = {name: schedule(f"the disturbance {name}", entry) for name, entry in named.items()}
    drawn = {p.name: p.span for p in plant.parameters if base.uncertain and p.spread}
    shifted = {
        p.name: (p.value - SHIFT * p.spread, p.value + SHIFT * p.spread)
        for p in plant.parameters
        if base.shifted and p.spread and p.name not in mismatch
    }
    scenario = replace(
        base,
        mismatch={**drawn, **base.mismatch, **shifted, **mismatch},
        disturbances={**base.disturbances, **schedules},
        stepped=[name for name in base.stepped if name in drawn.keys() - {*mismatch, *schedules}],
    )
    return scenario, tuple(shifted)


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
    start = base.start
    if isinstance(start, AtRest):
        first = {name: (steps[0][1],) * 2 for name, steps in setpoints.items() if steps[0][0] == 0}
        start = AtRest({**start.setpoints, **first})
    return replace(base, start=start, setpoints=setpoints, random_setpoints={}, ramps=False)
