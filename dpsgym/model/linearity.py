"""Whether a plant is linear in its state and its inputs."""

import functools

import sympy
from sympy.core.relational import Relational

from dpsgym.model.plant import Plant
from dpsgym.model.symbols import ddx, integral, norm, point, running_integral, x
from dpsgym.model.transport import derivatives


@functools.lru_cache(maxsize=128)
def coefficients(plant: Plant) -> tuple[sympy.Expr, ...] | None:
    """Of the state and the inputs, in all that the plant declares. None if it is not linear."""
    if plant.costs:  # which are cut off at 0
        return None
    variables = [
        *derivatives(plant.fields, 0, 1, 2, 3, 4),
        *(entry.symbol for entry in plant.inputs),
    ]
    sides = [equation.lhs - equation.rhs for equation in plant.boundary]
    excesses = [constraint.excess for constraint in plant.constraints]
    found = []
    for expression in (*plant.rates, *sides, *plant.outputs, *excesses):
        if expression.has(norm):
            return None
        points = {probe: sympy.Dummy(real=True) for probe in expression.atoms(point)}
        bare = expression.xreplace(points)
        for operator in (integral, running_integral, ddx):
            bare = bare.replace(operator, lambda operand: x * operand)
        unknowns = [*variables, *points.values()]
        if any(switch.has(*unknowns) for switch in bare.atoms(Relational)):
            return None
        for slope in map(bare.diff, unknowns):
            if slope.has(*unknowns):
                return None
            found.append(slope)
        found += points  # a point's place may be a parameter too
    return tuple(found)


def is_linear(plant: Plant) -> bool:
    return coefficients(plant) is not None


def shapes_response(plant: Plant) -> list[bool]:
    """For each of a linear plant's values: whether its response to the inputs depends on that.

    A load, which is only added to an equation, does not change it.
    """
    present = set().union(*(entry.free_symbols for entry in coefficients(plant) or ()))
    return [symbol in present for symbol in plant.value_symbols]
