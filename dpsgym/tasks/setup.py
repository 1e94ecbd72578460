"""Joining a benchmark, a scenario and the keywords of `gym.make` into a checked `Setup`."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from dpsgym._support import checks
from dpsgym._support.arrays import Array, Integers, Interval
from dpsgym._support.scenarios import DEFAULT_SCENARIO
from dpsgym.backends.numba.schemes import simulator_of
from dpsgym.backends.numba.solver import MAX_REFINE
from dpsgym.discretise.search import resolved
from dpsgym.model import Plant, constraints, norm
from dpsgym.tasks.benchmark import Benchmark
from dpsgym.tasks.cost_signs import check_cost_signs
from dpsgym.tasks.equipment import EquipmentLayer, Instrument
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
from dpsgym.tasks.margins import MAX_MARGINS, EpisodeKind, design_errors, design_kinds, wear
from dpsgym.tasks.problem import Course, Problem
from dpsgym.tasks.scenario import SHIFT, Scenario
from dpsgym.tasks.sensor_layout import instrument_names, lay_out, with_sensed_parts, with_timing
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
        name: the scenario's name. In `shift` and `worn`, the problem is named "operate" instead.
        scenario: the scenario with the keywords applied, and with the range of every drawn
            parameter in its `mismatch`.
        steps: the length of an episode.
        refine: the factor by which the solver's resolution is refined.
        shifted_parameters: the parameters that `shift` draws only outside their spreads.
        parameter_sets: `Plant.values` at each extreme that the true plant can reach.
        bounds: the bounds of each parameter that would otherwise pass them.
        hidden: the layers of equipment that agents are not told of.
        design_kinds: the kinds of episode if these are the design episodes, and otherwise empty.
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
    hidden: tuple[EquipmentLayer, ...] = ()
    design_kinds: tuple[EpisodeKind, ...] = ()

    @property
    def kinds(self) -> tuple[EpisodeKind, ...]:
        """The kinds that each episode is drawn from."""
        return self.design_kinds or (EpisodeKind(1.0, self.scenario.mismatch),)

    @property
    def is_random(self) -> bool:
        """Whether episodes with different seeds can differ."""
        return self.scenario.is_random or bool(self.design_kinds)

    @cached_property
    def ties_setpoints(self) -> bool:
        """Whether more setpoints are drawn than there are inputs, so that they must be tied."""
        plant = self.problem.plant
        drawn = sum(low < high for low, high in self.scenario.random_setpoints.values())
        has_norm = any(isinstance(output, norm) for output in plant.outputs)
        return drawn > len(plant.inputs) and not has_norm

    @cached_property
    def layers(self) -> tuple[EquipmentLayer, ...]:
        """The true equipment: the declared layer, which `shift` slows, and the hidden ones."""
        actuators = self.problem.actuators
        instruments = self.problem.instruments
        if self.scenario.shifted:
            actuators = tuple(actuator.slowed(SHIFT) for actuator in actuators)
            instruments = tuple(instrument.slowed(SHIFT) for instrument in instruments)
        return EquipmentLayer(actuators, instruments), *self.hidden

    def _longest_delay(self, layer: int, stated: float) -> int:
        """Return the most samples that a layer's stated delay can last in an episode."""
        slowdown = max(kind.slowdown for kind in self.kinds) if layer == 0 else 1
        return math.floor(slowdown * stated + 0.5)

    @cached_property
    def longest_actuator_delays(self) -> Integers:
        """The longest dead times in samples, with the shape (layers, inputs)."""
        return np.array(
            [
                [self._longest_delay(k, one.span("delay_samples")[1]) for one in layer.actuators]
                for k, layer in enumerate(self.layers)
            ]
        )

    @cached_property
    def longest_reading_ages(self) -> Integers:
        """The most samples from taking a reading to replacing it, with the shape (instruments,)."""
        ages = np.zeros(len(self.problem.instruments), int)
        for k, layer in enumerate(self.layers):
            for index, instrument in enumerate(layer.instruments):
                delay = self._longest_delay(k, instrument.span("delay")[1])
                ages[index] += delay + max(instrument.period - 1, 0)
        return ages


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
        scenario=name,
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
    plant, sensors = with_sensed_parts(plant, or_default(keywords.sensors, benchmark.sensors))
    keywords = replace(keywords, sensors=sensors)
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
    told_name = "operate" if base.is_held_out else name
    problem = _problem(benchmark, plant, told_name, scenario, keywords, sample_time)

    # What they are not told.
    hidden = _hidden_layers(benchmark, problem, scenario, keywords)
    kinds: tuple[EpisodeKind, ...] = ()
    if _asks_for_design(name, scenario, keywords) and problem.margins:
        kinds = design_kinds(problem, scenario.mismatch)
        hidden = (design_errors(problem, duration), *hidden)

    bounds, parameter_sets = parameter_extremes(problem, scenario, offsets, kinds)
    check_cost_signs(problem, scenario, bounds)
    return Setup(
        benchmark=benchmark,
        name=name,
        problem=replace(problem, steps=steps),
        scenario=scenario,
        steps=steps,
        refine=refine,
        shifted_parameters=offsets,
        parameter_sets=parameter_sets,
        bounds=bounds,
        hidden=hidden,
        design_kinds=kinds,
    )


def parameter_extremes(
    problem: Problem, scenario: Scenario, shifted: Sequence[str], kinds: Sequence[EpisodeKind]
) -> tuple[Mapping[str, Interval], tuple[Array, ...]]:
    """Return a setup's `bounds` and `parameter_sets`, for its shifted parameters and its kinds."""
    # The last kind of design episode has the widest ranges, which nobody asked for outright.
    widest = replace(scenario, mismatch=kinds[-1].mismatch) if kinds else scenario
    widened = [key for key, span in widest.mismatch.items() if span != scenario.mismatch.get(key)]
    bounds = bounds_of(problem, widest, (*shifted, *widened))
    return bounds, extremes(problem, widest, bounds, is_design=bool(kinds))


def _asks_for_design(name: str, scenario: Scenario, keywords: Keywords) -> bool:
    if not isinstance(keywords.design, bool):
        raise ValueError(f"design is true or false, not {keywords.design!r}.")
    if keywords.design and scenario.is_held_out:
        raise ValueError(
            f"{name} is held out, so it has no design episodes. Use the scenario operate."
        )
    return keywords.design


def _hidden_layers(
    benchmark: Benchmark, problem: Problem, scenario: Scenario, keywords: Keywords
) -> tuple[EquipmentLayer, ...]:
    """Return the wear of `worn` and the equipment of `hidden`, where the scenario has them."""
    layers = []
    if scenario.worn and benchmark.margins:
        layers.append(wear(problem, benchmark.margins, scenario.duration))
    if scenario.hidden:
        names_by_reading = instrument_names(problem.plant, problem.sensors)
        if isinstance(keywords.hidden, Mapping):
            _check_instruments_are_read(keywords.hidden.get("instruments"), names_by_reading)
        sample_time = problem.sample_time
        actuators = parse_actuators(
            problem.plant, scenario.hidden.get("actuators", {}), sample_time
        )
        instruments = tuple(
            parse_instrument(scenario.hidden.get("instruments", {}), names, 0.0, sample_time)
            for names in names_by_reading
        )
        layers.append(EquipmentLayer(actuators, instruments))
    return tuple(layers)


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
    across = {field.name: field for field in plant.declaration.equations if field.quantity.across}
    for name, entry in by_name.items():
        if constraints.is_inequality(entry):
            inequalities[name] = entry
        elif name in across:  # These bounds hold at every radius, as an inequality does.
            for bound in constraints.bounds({name: entry}, {name: (across[name], 1.0)}):
                inequalities[bound.name] = bound.excess <= 0, across[name].quantity.spread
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
    margins = or_default(keywords.margins, benchmark.margins)
    starts_at_rest = isinstance(scenario.start, Steady | AtRest)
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
        loops=tuple(_watched_point(plant, *loop) for loop in loops),
        drift=parse_drifts(plant, scenario.drift),
        dips=parse_dips(plant, scenario.dips),
        actuators=parse_actuators(plant, scenario.actuators, sample_time),
        instruments=instruments,
        starts_at_rest=starts_at_rest,
        course=None if starts_at_rest else Course.of(scenario),
        borrows=() if scenario.is_held_out else tuple(scenario.borrows),
        move_penalty=scenario.move_penalty,
        constraint_penalty=scenario.constraint_penalty,
        weights=weights,
        zones=zones if any(zones) else (),
        prices=tuple(scenario.prices[name] for name in plant.cost_names),
        margins=checks.number("margins", margins, 0, MAX_MARGINS),
        relative_sample_time=sample_time / benchmark.sample_time,
    )
    # With the benchmark's own sample time here, the keyword leaves an episode's return comparable.
    return replace(problem, reward_scale=float(benchmark.sample_time * problem.unit_loss))


def _watched_point(plant: Plant, field: str, position: float) -> tuple[int, float]:
    row = plant.field_names.index(checks.choice("field", field, plant.field_names))
    return row, plant.on_shared_axis(row, float(position))


def _sensing(
    benchmark: Benchmark, plant: Plant, scenario: Scenario, keywords: Keywords, sample_time: float
) -> tuple[Sensors, tuple[Instrument, ...]]:
    """Return the observation's layout, and the instrument behind each of its readings."""
    forecasts = parse_forecasts(plant, cast(ByName, scenario.forecast), sample_time)
    sensors = lay_out(
        plant,
        keywords.sensors,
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
    own_settings = benchmark.scenarios[str(keywords.scenario)].instruments
    usual = [parse_instrument(own_settings, names, 0.0, sample_time) for names in names_by_reading]
    return with_timing(sensors, instruments, usual, preview, forecasts), instruments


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
