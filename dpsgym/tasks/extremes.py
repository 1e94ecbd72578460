"""The extremes that a scenario takes the true parameters to, and whether the plant bears them."""

import warnings
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from dpsgym._support.arrays import Array, Interval
from dpsgym.discretise.flaws import departures, flaw_of
from dpsgym.model import Plant
from dpsgym.model.symbols import UNBOUNDED
from dpsgym.tasks.problem import Problem
from dpsgym.tasks.scenario import Scenario
from dpsgym.tasks.sensors import CLIP


def _stated_spans(scenario: Scenario) -> list[tuple[str, Interval]]:
    spans = list(scenario.mismatch.items())
    for name, entries in scenario.disturbances.items():
        levels = [value for _, value in entries]
        spans.append((name, (min(levels), max(levels))))
    return spans


def reached_spans(problem: Problem, scenario: Scenario) -> list[tuple[str, Interval]]:
    """What the scenario would take parameters to, if they had no bounds."""
    nominal = {entry.name: entry.value for entry in problem.plant.parameters}
    spans = _stated_spans(scenario)
    for drift in problem.drift:
        ends = [nominal[drift.name], *(e for name, s in spans if name == drift.name for e in s)]
        spans.append((drift.name, (min(ends) - drift.size, max(ends) + drift.size)))
    for dip in problem.dips:
        spans.append((dip.name, (nominal[dip.name], (1 - dip.fraction) * nominal[dip.name])))
    return spans


def bounds_of(
    problem: Problem, scenario: Scenario, shifted: Collection[str]
) -> dict[str, Interval]:
    """Those that come into play, by parameter. A sign that is told to change is not kept."""
    found = {}
    reached = reached_spans(problem, scenario)
    asked = [(name, span) for name, span in _stated_spans(scenario) if name not in shifted]
    asked += reached[len(reached) - len(problem.dips) :]
    for entry in problem.plant.parameters:
        low, high = entry.bounds
        ends = [entry.checked(end) for name, span in asked if name == entry.name for end in span]
        if all(low <= end <= high for end in ends) and any(
            not low <= end <= high for name, span in reached if name == entry.name for end in span
        ):
            found[entry.name] = low, high
    return found


def extremes(
    problem: Problem, scenario: Scenario, bounds: Mapping[str, Interval]
) -> tuple[Array, ...]:
    plant = problem.plant
    sets = [
        plant.values(parameters={name: np.clip(end, *bounds.get(name, UNBOUNDED))})
        for name, span in reached_spans(problem, scenario)
        for end in span
    ]
    for values in sets:
        _check(problem.name, plant, values, scenario.shifted)
    _warn_of_clipping(problem, sets)
    return tuple(sets)


def check_nominal(name: str, plant: Plant) -> None:
    _check(name, plant, plant.values(), False)


def _check(name: str, plant: Plant, values: Array, is_shifted: bool) -> None:
    if not (flaw := flaw_of(plant, values)):
        return
    moved = departures(plant, values)
    reach = (
        "In shift, a parameter is off by up to 1.5 spreads plus its drift. " if is_shifted else ""
    )
    raise ValueError(
        f"{name} can have {moved[0] if moved else 'these parameters'}, and then {flaw}. "
        f"{reach}Choose values nearer the nominal ones, a smaller drift or spread, or bounds."
    )


def _warn_of_clipping(problem: Problem, sets: Sequence[Array]) -> None:
    sensors = problem.sensors
    part = problem.sensors.parts.parameters
    for index, name, centre, scale in zip(
        sensors.parameters,
        sensors.names[part],
        sensors.centres[part],
        sensors.scales[part],
        strict=True,
    ):
        if any(abs(values[index] - centre) > CLIP * scale for values in sets):
            warnings.warn(
                f"The measured {name} leaves {centre:g} ± {CLIP * scale:g}, where its reading is "
                "clipped. Give it a larger spread, or move its nominal value with parameters=.",
                stacklevel=2,
            )
