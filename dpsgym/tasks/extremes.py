"""The extremes that a scenario takes the true parameters to, and whether the plant bears them."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from dpsgym._support.arrays import Array, Interval
from dpsgym.discretise.ill_posed import departures, why_ill_posed
from dpsgym.model import Plant
from dpsgym.model.symbols import UNBOUNDED
from dpsgym.tasks.problem import Problem
from dpsgym.tasks.scenario import Scenario
from dpsgym.tasks.sensors import CLIP

# Pairs of a parameter's name and two values that it moves between. A name can come several times.
_Spans: TypeAlias = list[tuple[str, Interval]]


def _stated_spans(scenario: Scenario) -> _Spans:
    """Return the spans of the scenario's mismatch and of its scheduled disturbances."""
    spans = list(scenario.mismatch.items())
    for name, schedule in scenario.disturbances.items():
        levels = [value for _, value in schedule]
        spans.append((name, (min(levels), max(levels))))
    return spans


def _nominal_value(plant: Plant, name: str) -> float:
    return plant.parameters[plant.parameter_names.index(name)].value


def _dip_spans(problem: Problem) -> _Spans:
    """Return the span from the nominal value to the bottom of the deepest dip, for each dip."""
    spans = []
    for dip in problem.dips:
        nominal = _nominal_value(problem.plant, dip.name)
        spans.append((dip.name, (nominal, (1 - dip.fraction) * nominal)))
    return spans


def _ends_of(parameter: str, spans: _Spans) -> list[float]:
    """Return both ends of every span of one parameter."""
    return [end for name, span in spans if name == parameter for end in span]


def _reached_spans(problem: Problem, scenario: Scenario) -> _Spans:
    """Return the spans that the scenario would take the parameters over, if they had no bounds."""
    spans = _stated_spans(scenario)
    for drift in problem.drift:
        levels = [_nominal_value(problem.plant, drift.name), *_ends_of(drift.name, spans)]
        spans.append((drift.name, (min(levels) - drift.size, max(levels) + drift.size)))
    return spans + _dip_spans(problem)


def bounds_of(
    problem: Problem, scenario: Scenario, shifted: Collection[str]
) -> dict[str, Interval]:
    """Return the bounds of each parameter that a drift or a shift would take past them.

    A value that is asked for outright, by a mismatch, a disturbance or a dip, is refused if it is
    outside the stated bounds. If it only changes the parameter's sign, the sign is not kept.

    Args:
        shifted: the parameters whose mismatch comes from `shift` or the design episodes, and so was
            not asked for.
    """
    reached = _reached_spans(problem, scenario)
    requested = [(name, span) for name, span in _stated_spans(scenario) if name not in shifted]
    requested += _dip_spans(problem)

    bounds = {}
    for parameter in problem.plant.parameters:
        low, high = parameter.bounds
        requested_ends = [parameter.checked(end) for end in _ends_of(parameter.name, requested)]
        is_requested_inside = all(low <= end <= high for end in requested_ends)
        stays_inside = all(low <= end <= high for end in _ends_of(parameter.name, reached))
        if is_requested_inside and not stays_inside:
            bounds[parameter.name] = low, high
    return bounds


def extremes(
    problem: Problem, scenario: Scenario, bounds: Mapping[str, Interval], *, is_design: bool = False
) -> tuple[Array, ...]:
    """Return `Plant.values` with one parameter at a time at each extreme that it can reach.

    This refuses a scenario in which the equations lose their meaning at an extreme, and warns if a
    measured parameter's reading would be clipped at one.
    """
    plant = problem.plant
    value_sets = []
    for name, span in _reached_spans(problem, scenario):
        for end in span:
            bounded = np.clip(end, *bounds.get(name, UNBOUNDED))
            value_sets.append(plant.values(parameters={name: bounded}))
    note = ""
    if scenario.shifted:
        note = "In shift, a parameter is off by up to 1.5 spreads plus its drift. "
    elif is_design:
        note = "In the design episodes, a parameter is off by up to 1.5 spreads times the margins. "
    for values in value_sets:
        _check_values(problem.name, plant, values, note)
    _warn_of_clipping(problem, value_sets)
    return tuple(value_sets)


def check_nominal(name: str, plant: Plant) -> None:
    """Refuse a plant whose equations have no meaning at its nominal values."""
    _check_values(name, plant, plant.values())


def _check_values(name: str, plant: Plant, values: Array, note: str = "") -> None:
    """Refuse values that reverse a flow, make diffusion negative or divide by zero."""
    failure = why_ill_posed(plant, values)
    if not failure:
        return
    moved = departures(plant, values)
    cause = moved[0] if moved else "these parameters"
    raise ValueError(
        f"{name} can have {cause}, and then {failure}. "
        f"{note}Choose values nearer the nominal ones, a smaller drift or spread, or bounds."
    )


def _warn_of_clipping(problem: Problem, value_sets: Sequence[Array]) -> None:
    """Warn of each measured parameter that can leave the range that an observation can show."""
    sensors = problem.sensors
    for entry, value_index in enumerate(sensors.parameters, sensors.parts.parameters.start):
        centre = sensors.centres[entry]
        reach = CLIP * sensors.scales[entry]
        if any(abs(values[value_index] - centre) > reach for values in value_sets):
            warnings.warn(
                f"The measured {sensors.names[entry]} leaves {centre:g} ± {reach:g}, where its "
                "reading is clipped. Give it a larger spread, or move its nominal value with "
                "parameters=.",
                stacklevel=2,
            )
