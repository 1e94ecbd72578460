"""Whether a plant is linear in its state and its inputs."""

import functools

import sympy
from sympy.core.relational import Relational

from dpsgym.model.plant import Plant
from dpsgym.model.symbols import ddx, integral, norm, point, running_integral, x
from dpsgym.model.transport import derivatives


@functools.lru_cache(maxsize=128)
def is_linear(plant: Plant) -> bool:
    variables = [*derivatives(plant.fields, 0, 1, 2), *(entry.symbol for entry in plant.inputs)]
    sides = [equation.lhs - equation.rhs for equation in plant.boundary]
    excesses = [constraint.excess for constraint in plant.constraints]
    for expression in (*plant.rates, *sides, *plant.outputs, *excesses):
        if expression.has(norm):
            return False
        points = {probe: sympy.Dummy(real=True) for probe in expression.atoms(point)}
        bare = expression.xreplace(points)
        for operator in (integral, running_integral, ddx):
            bare = bare.replace(operator, lambda operand: x * operand)
        unknowns = [*variables, *points.values()]
        if any(switch.has(*unknowns) for switch in bare.atoms(Relational)):
            return False
        if any(bare.diff(unknown).has(*unknowns) for unknown in unknowns):
            return False
    return True
