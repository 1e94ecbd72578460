"""Whether a plant is linear in its state and its inputs."""

import functools

from dpsgym.model.plant import Plant
from dpsgym.model.symbols import integral, point
from dpsgym.model.transport import derivatives


@functools.lru_cache(maxsize=128)
def is_linear(plant: Plant) -> bool:
    variables = [*derivatives(plant.fields, 0, 1, 2), *(entry.symbol for entry in plant.inputs)]
    sides = [equation.lhs - equation.rhs for equation in plant.boundary]
    for expression in (*plant.rates, *sides, *plant.outputs):
        bare = expression.replace(point, lambda q, _: q).replace(integral, lambda q: q)
        if any(bare.diff(variable).has(*variables) for variable in variables):
            return False
    return True
