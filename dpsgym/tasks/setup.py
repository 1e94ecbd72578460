"""Joining a benchmark, a scenario and the keywords of `gym.make` into a checked `Setup`."""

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
from dpsgym.backends.numba.schemes import simulator_of
from dpsgym.backends.numba.solver import MAX_REFINE
from dpsgym.discretise.search import resolved
from dpsgym.model import Plant, constraints, norm
from dpsgym.tasks.benchmark import Benchmark
from dpsgym.tasks.equipment import Actuator, Instrument
from dpsgym.tasks.equipment_keywords import (
    ByName,
    merge_settings,
    parse_actuators,
    parse_dips,
    parse_drifts,
    parse_forecasts,
    parse_instrument,
    whole_samples,
)
from dpsgym.tasks.extremes import bounds_of, check_nominal, extremes
from dpsgym.tasks.keywords import (
    Keywords,
    or_default,
    parse_keywords,
    with_operation,
    with_setpoints,
    with_true_parameters,
)
from dpsgym.tasks.problem import Problem
from dpsgym.tasks.scenario import SHIFT, Scenario
from dpsgym.tasks.sensor_layout import instrument_names, lay_out, with_timing
from dpsgym.tasks.sensors import Sensors
from dpsgym.tasks.starts import AtRest, Steady

MAX_STEPS = 10_000_000
# The keywords of `gym.make` that a scenario can have its own defaults for.
_SCENARIO_KEYWORDS = "parameters", "sensors", "sample_time"


@dataclass(frozen=True, eq=False)
class Setup:
    """The whole description of a task, from which a back end runs its episodes.

    Agents are told only the `problem`. The rest is the truth, which may differ from it.

    Attributes:
        name: the scenario's name. In `shift`, the problem has the name "operate" instead.
        scenario: the scenario with the keywords applied, and with the range of every drawn
            parameter in its `mismatch`.
        steps: the length of an episode.
        refine: the factor by which the solver's resolution is refined.
        shifted_parameters: the parameters that `shift` draws only outside their spreads.
        parameter_sets: `Plant.values` at each extreme that the true plant can reach.
        bounds: the bounds of each parameter that would otherwise pass them.
    """

    benchmark: Benchmark
    name: str
    problem: Problem
    scenario: Scenario
    steps: int
    refine: int
    shifted_parameters: tuple[str, ...]
    parameter_sets: tuple[Array, ...]
    bounds: Mapping[str, Interval]

    @cached_property
    def ties_setpoints(self) -> bool:
        """Whether more setpoints are drawn than there are inputs, so that they must be tied."""
        plant = self.problem.plant
        drawn = sum(low < high for low, high in self.scenario.random_setpoints.values())
        has_norm = any(isinstance(output, norm) for output in plant.outputs)
        return drawn > len(plant.inputs) and not has_norm

    @cached_property
    def true_actuators(self) -> tuple[Actuator, ...]:
        """The true plant's actuators, whose lags in `shift` are longer than the problem says."""
        factor = SHIFT if self.scenario.shifted else 1
        actuators = []
        for actuator in self.problem.actuators:
            low, high = actuator.lags
            actuators.append(actuator.with_lags(factor * low, factor * high))
        return tuple(actuators)

    @cached_property
    def true_instruments(self) -> tuple[Instrument, ...]:
        """The true instruments, whose delays in `shift` are longer than the problem says."""
        factor = SHIFT if self.scenario.shifted else 1
        instruments = []
        for instrument in self.problem.instruments:
            delays = [math.ceil(factor * delay) for delay in instrument.delays]
            instruments.append(instrument.with_delays(*delays))
        return tuple(instruments)


def set_up(benchmark: Benchmark, arguments: Mapping[str, object]) -> Setup:
    """Return the task that the keyword arguments of `gym.make` ask for, with all of them checked.

    A keyword overrides the scenario, which in turn overrides the benchmark.
    """
    keywords = parse_keywords(arguments)
    scenarios = benchmark.scenarios
    name = checks.choice("scenario", or_default(keywords.scenario, DEFAULT_SCENARIO), scenarios)
    base = scenarios[name]
    defaults = checks.by_name(
        "keyword of a scenario", base.keywords, _SCENARIO_KEYWORDS, '{"sensors": "full"}'
    )
    keywords = replace(
        keywords,
        sensors=or_default(keywords.sensors, defaults.get("sensors")),
        sample_time=or_default(keywords.sample_time, defaults.get("sample_time")),
    )

    # The nominal plant, its timing and its resolution. Where the scenario has no prices, they are
    # passed as None, since an empty dict would remove the benchmark's. So it is for zones and
    # forecasts too.
    prices = benchmark.sizes("prices", base.prices or None, keywords.prices)
    plant = benchmark.plant.with_only_costs([cost for cost, price in prices.items() if price])
    plant = plant.with_parameters(defaults.get("parameters"))
    sample_time = checks.positive(
        "sample_time", or_default(keywords.sample_time, benchmark.sample_time)
    )
    duration = checks.positive("duration", or_default(keywords.duration, base.duration))
    steps = _step_count(duration, sample_time)
    refine = checks.whole("refine", keywords.refine, 1, MAX_REFINE)
    plant = plant.with_parameters(keywords.parameters)
    check_nominal(benchmark.name, plant)
    plant = resolved(plant, sample_time, simulator_of)

    # What happens in an episode.
    scenario, offsets = with_true_parameters(base, plant, keywords)
    scenario = with_setpoints(scenario, plant, keywords.setpoints)
    forecast = merge_settings(
        "forecast", benchmark.forecast, base.forecast or None, plant.parameter_names
    )
    scenario = replace(scenario, duration=duration, prices=prices, forecast=forecast)
    scenario = with_operation(scenario, plant, keywords)

    # What agents are told.
    plant = _with_constraints(plant, scenario.constraints, benchmark.scaling_ranges)
    told_name = "operate" if base.shifted else name
    problem = _problem(benchmark, plant, told_name, scenario, keywords, sample_time)

    bounds = bounds_of(problem, scenario, offsets)
    return Setup(
        benchmark=benchmark,
        name=name,
        problem=replace(problem, steps=steps),
        scenario=scenario,
        steps=steps,
        refine=refine,
        shifted_parameters=offsets,
        parameter_sets=extremes(problem, scenario, bounds),
        bounds=bounds,
    )


def _step_count(duration: float, sample_time: float) -> int:
    samples = duration / sample_time
    if samples > MAX_STEPS:
        raise ValueError(
            f"A duration of {duration:g} at a sample_time of {sample_time:g} is over the limit of "
            f"{MAX_STEPS:,} steps. Shorten the duration or lengthen the sample."
        )
    return max(1, math.ceil(samples - 1e-9))  # A rounding error must not add a step.


def _with_constraints(
    plant: Plant, by_name: Mapping[str, object], output_ranges: Sequence[Interval]
) -> Plant:
    """Return the plant with a scenario's constraints, each an inequality or a pair of bounds."""
    inequalities = {}
    bounds = {}
    for name, entry in by_name.items():
        if constraints.is_inequality(entry):
            inequalities[name] = entry
        else:
            bounds[name] = entry

    # The expression of everything that can have bounds, and the scale of its excess.
    boundable = {}
    for k, (low, high) in enumerate(output_ranges):
        boundable[plant.output_names[k]] = plant.outputs[k], (high - low) / 2
    for field in plant.fields:
        boundable[field.name] = field.symbol, field.spread

    bounds = checks.by_name("field or output", bounds, boundable, "")
    plant = plant.with_constraints(constraints.bounds(bounds, boundable))
    return plant.with_inequalities(inequalities)


def _problem(
    benchmark: Benchmark,
    plant: Plant,
    scenario_name: str,
    scenario: Scenario,
    keywords: Keywords,
    sample_time: float,
) -> Problem:
    """Return what agents are told of a scenario to which the keywords have been applied."""
    sensors, instruments = _sensing(benchmark, plant, scenario, keywords, sample_time)
    loops = [benchmark.loops[name] for name in plant.input_names if name in benchmark.loops]
    weights = benchmark.error_weights(scenario.weights, keywords.weights)
    zones_by_name = benchmark.sizes("zones", scenario.zones or None, keywords.zones)
    zones = tuple(zones_by_name.get(name, 0.0) for name in plant.output_names)
    if not (any(weights) or plant.costs):
        raise ValueError("Every weight is 0, so nothing is asked. Give a weight, or a price.")
    problem = Problem(
        name=benchmark.name,
        version=benchmark.version,
        plant=plant,
        sensors=sensors,
        sample_time=sample_time,
        scenario=scenario_name,
        noise=float(np.mean(scenario.noise)),
        setpoint_ranges=tuple(benchmark.setpoint_ranges.values()),
        settling_time=benchmark.settling_time,
        loops=tuple((plant.field_names.index(field), float(position)) for field, position in loops),
        drift=parse_drifts(plant, scenario.drift),
        dips=parse_dips(plant, scenario.dips),
        actuators=parse_actuators(plant, scenario.actuators),
        instruments=instruments,
        starts_at_rest=isinstance(scenario.start, Steady | AtRest),
        borrows=() if scenario.shifted else tuple(scenario.borrows),
        move_penalty=scenario.move_penalty,
        constraint_penalty=scenario.constraint_penalty,
        weights=weights,
        zones=zones if any(zones) else (),
        prices=tuple(scenario.prices[name] for name in plant.cost_names),
    )
    # With the benchmark's own sample time here, the keyword leaves an episode's return comparable.
    return replace(problem, reward_scale=float(benchmark.sample_time * problem.unit_loss))


def _sensing(
    benchmark: Benchmark, plant: Plant, scenario: Scenario, keywords: Keywords, sample_time: float
) -> tuple[Sensors, tuple[Instrument, ...]]:
    """Return the observation's layout, and the instrument behind each of its readings."""
    forecasts = parse_forecasts(plant, cast(ByName, scenario.forecast), sample_time)
    sensors = lay_out(
        plant,
        or_default(keywords.sensors, benchmark.sensors),
        scenario.measured,
        benchmark.scaling_ranges,
        benchmark.unmeasured,
        forecasts,
    )
    names_by_reading = instrument_names(plant, sensors)
    _check_instruments_are_read(keywords.instruments, names_by_reading)
    instruments = tuple(
        parse_instrument(scenario.instruments, names, scenario.noise, sample_time)
        for names in names_by_reading
    )
    preview = whole_samples("A preview", scenario.preview, sample_time)
    return with_timing(sensors, instruments, preview, forecasts, sample_time), instruments


def _check_instruments_are_read(instruments: object, names_by_reading: list[list[str]]) -> None:
    """Refuse a user's settings for something that no sensor reads, which would have no effect."""
    if not isinstance(instruments, Mapping):
        return
    read = dict.fromkeys(itertools.chain(*names_by_reading))  # each name once, in order
    for name, settings in instruments.items():
        if settings and name not in read:
            raise ValueError(
                f"instruments names {name}, which no sensor reads. Add it to sensors, or choose "
                f"from: {', '.join(read) or 'none'}."
            )
