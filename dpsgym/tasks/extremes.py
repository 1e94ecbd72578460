"""The extremes that a scenario takes the true parameters to, and whether the plant bears them."""

import warnings
from collections.abc import Sequence

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.analysis.collocation import lines_on
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.discretise.schemes import default_grid
from dpsgym.model import Plant
from dpsgym.tasks.problem import Problem
from dpsgym.tasks.scenario import Scenario
from dpsgym.tasks.sensors import CLIP


def extremes(problem: Problem, scenario: Scenario) -> tuple[Array, ...]:
    plant, spans = problem.plant, list(scenario.mismatch.items())
    for name, entries in scenario.disturbances.items():
        levels = [value for _, value in entries]
        spans.append((name, (min(levels), max(levels))))
    for drift in problem.drift:
        ends = [end for name, span in spans if name == drift.name for end in span]
        ends.append(plant.values()[plant.value_index(drift.name)])
        spans.append((drift.name, (min(ends) - drift.size, max(ends) + drift.size)))
    for dip in problem.dips:
        nominal = plant.values()[plant.value_index(dip.name)]
        spans.append((dip.name, (nominal, (1 - dip.fraction) * nominal)))
    sets = [plant.values(parameters={name: end}) for name, span in spans for end in span]
    for values in sets:
        _check(problem.name, plant, values, scenario.shifted)
    _warn_of_clipping(problem, sets)
    if scenario.shifted:
        _warn_of_changed_signs(problem, sets)
    return tuple(sets)


def check_nominal(name: str, plant: Plant) -> None:
    _check(name, plant, plant.values(), False)


def _check(name: str, plant: Plant, values: Array, is_shifted: bool) -> None:
    if not (flaw := _flaw(plant, values)):
        return
    names = plant.input_names + plant.parameter_names
    moved = [f"{names[k]} = {values[k]:.4g}" for k in np.flatnonzero(values != plant.values())]
    reach = (
        "In shift, a parameter is off by up to 1.5 spreads plus its drift. " if is_shifted else ""
    )
    raise ValueError(
        f"{name} can have {moved[0] if moved else 'these parameters'}, and then {flaw}. "
        f"{reach}Choose values nearer the nominal ones, or a smaller drift or spread."
    )


def _flaw(plant: Plant, values: Array) -> str | None:
    """Whether the values reverse a flow, make diffusion negative or divide by zero."""
    pointwise = Pointwise(plant, default_grid(plant))
    state = pointwise.typical()
    speeds, diffusivities = pointwise.coefficients(state, values)
    sources, conditions = pointwise.sources(state, values), pointwise.boundary(state, values)
    if not plant.is_local:
        cells = lines_on(plant, pointwise.grid)
        sources = np.full(state.shape, cells.residual(state, values).sum())
        diffusivities = diffusivities[:, 1:-1]
    for k, (name, term) in enumerate(zip(plant.field_names, plant.terms, strict=True)):
        if not all(np.isfinite(part).all() for part in (speeds[k], sources[k], *conditions)):
            return (
                "the equations are not finite"
                if not plant.is_local
                else f"the equation of {name} is not finite"
            )
        if (speeds[k] * term.direction < 0).any():
            return f"the speed of {name}, {term.speed}, is reversed"
        if term.diffuses and (diffusivities[k] <= 0).any():
            return f"the diffusivity of {name}, {term.diffusivity}, is not positive"
    return None


def _warn_of_changed_signs(problem: Problem, sets: Sequence[Array]) -> None:
    """A load may have either sign, but a coefficient that changes it makes a sink a source."""
    plant = problem.plant
    fields = {field.symbol for field in plant.fields}
    for entry in plant.parameters:
        reached = [values[plant.value_index(entry.name)] for values in sets]
        flipped = [value for value in reached if all(value * end < 0 for end in entry.range)]
        if flipped and any(rate.diff(entry.symbol).free_symbols & fields for rate in plant.rates):
            warnings.warn(
                f"In shift, {problem.name} can have {entry.name} = {max(flipped, key=abs):.4g}, "
                f"where it is nominally {entry.value:g}. It is off by up to 1.5 spreads plus its "
                "drift. If it cannot change its sign, give it a smaller drift or spread.",
                stacklevel=2,
            )


def _warn_of_clipping(problem: Problem, sets: Sequence[Array]) -> None:
    sensors, part = problem.sensors, problem.sensors.parts.parameters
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
