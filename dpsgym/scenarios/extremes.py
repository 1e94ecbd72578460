"""The extremes that a scenario takes the true parameters to, and whether the plant bears them."""

import warnings
from collections.abc import Sequence

import numpy as np

from dpsgym.arrays import Array
from dpsgym.model import Plant
from dpsgym.scenarios.problem import Problem
from dpsgym.scenarios.scenario import Scenario
from dpsgym.scenarios.sensors import CLIP
from dpsgym.solvers.pointwise import Pointwise
from dpsgym.solvers.resolution import default_grid


def extremes(problem: Problem, scenario: Scenario) -> tuple[Array, ...]:
    plant, spans = problem.plant, list(scenario.mismatch.items())
    for name, entries in scenario.disturbances.items():
        levels = [value for _, value in entries]
        spans.append((name, (min(levels), max(levels))))
    for drift in problem.drift:
        ends = [end for name, span in spans if name == drift.name for end in span]
        ends.append(plant.values()[plant.value_index(drift.name)])
        spans.append((drift.name, (min(ends) - drift.size, max(ends) + drift.size)))
    sets = [plant.values(parameters={name: end}) for name, span in spans for end in span]
    for values in (plant.values(), *sets):
        _check_values(plant, values)
    _warn_of_clipping(problem, sets)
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
        raise ValueError(
            f"With these parameters {problem}. Choose values nearer the nominal ones, "
            "or a smaller drift or spread."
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
