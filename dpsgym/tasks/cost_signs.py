"""Refusing a task in which a running cost can be negative.

Losses are compared by ratios and logarithms, so they must not be negative. Charging 0 in place of a
negative rate would move the optimum, and is right only where the declaration asks for it.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dpsgym._support.arrays import Interval
from dpsgym.model.minimum import minimum_of
from dpsgym.model.sampling import Ranges
from dpsgym.model.symbols import UNBOUNDED, Quantity
from dpsgym.tasks.problem import Problem
from dpsgym.tasks.scenario import Scenario

# A rate counts as 0 within this fraction of its typical size, which allows for rounding.
_TOLERANCE = 1e-9


def check_cost_signs(problem: Problem, scenario: Scenario, bounds: Mapping[str, Interval]) -> None:
    """Raise a ValueError if a cost that has a price can be negative, and is not cut off at 0.

    The fields and inputs may be anywhere in their ranges. The parameters may all at once be
    anywhere in their spreads, or wherever else the scenario takes them.

    Args:
        bounds: the bounds that episodes clip parameters to, as in `Setup.bounds`.
    """
    plant = problem.plant
    costs = [cost for cost in plant.costs if not cost.is_cut_off]
    if not costs:
        return
    parameters = []
    for parameter in plant.parameters:
        reached = _reached_span(parameter, problem, scenario)
        ends = [*parameter.span, *np.clip(reached, *bounds.get(parameter.name, UNBOUNDED))]
        parameters.append(replace(parameter, range=(min(ends), max(ends)), stated_bounds=None))
    ranges = Ranges([*plant.fields, *plant.inputs, *parameters], plant.length)
    profiles = [field.symbol for field in plant.fields]

    for cost in costs:
        least = minimum_of(cost.rate, profiles, ranges)
        if least.value < -_TOLERANCE * least.typical_size:
            raise ValueError(
                f"The cost {cost.name} can be negative, and a loss cannot: it is {least.value:.4g} "
                f"at {', '.join(least.where)}. The declared ranges and spreads, or this scenario, "
                "allow those values. Add a constant to the rate, which changes no decision, or "
                "write Max(rate, 0) if nothing is earned there."
            )


def _reached_span(parameter: Quantity, problem: Problem, scenario: Scenario) -> Interval:
    """Return the least and the greatest value that episodes would give an unbounded parameter.

    A drift is added to the drawn or scheduled value, and a dip takes a fraction of that sum.
    """
    name = parameter.name
    levels = [parameter.value, *scenario.mismatch.get(name, ())]
    levels += [level for _, level in scenario.disturbances.get(name, ())]
    for drift in problem.drift:
        if drift.name == name:
            levels = [min(levels) - drift.size, max(levels) + drift.size]
    for dip in problem.dips:
        if dip.name == name:
            levels += [(1 - dip.fraction) * level for level in levels]
    return min(levels), max(levels)
