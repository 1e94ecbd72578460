"""Deciding whether a plant is linear in its state and its inputs."""

import functools

import sympy
from sympy.core.relational import Relational

from dpsgym.model.plant import Plant
from dpsgym.model.symbols import ddx, integral, norm, point, root, running_integral, x
from dpsgym.model.transport import derivatives


def is_linear(plant: Plant) -> bool:
    """Return whether the equations, boundary conditions, outputs and constraints are all affine."""
    return _plant_coefficients(plant) is not None


def shapes_response(plant: Plant) -> list[bool]:
    """Return, for each of `Plant.values`, whether a linear plant's input response depends on it.

    A load, which is only added to an equation, does not change that response.
    """
    symbols: set[sympy.Basic] = set()
    for coefficient in _plant_coefficients(plant) or ():
        symbols |= coefficient.free_symbols
    return [symbol in symbols for symbol in plant.value_symbols]


@functools.lru_cache(maxsize=128)
def _plant_coefficients(plant: Plant) -> tuple[sympy.Expr, ...] | None:
    """Return every coefficient of the state and the inputs, or None if the plant is nonlinear."""
    if plant.costs:  # a running cost is cut off at 0
        return None
    variables = derivatives(plant.fields, 0, 1, 2, 3, 4) + [entry.symbol for entry in plant.inputs]
    residuals = [equation.lhs - equation.rhs for equation in plant.boundary]
    excesses = [constraint.excess for constraint in plant.constraints]
    all_coefficients = []
    formulas = plant.algebraic_formulas.values()
    for expression in (*plant.rates, *residuals, *plant.outputs, *excesses, *formulas):
        coefficients = _coefficients(expression, variables)
        if coefficients is None:
            return None
        all_coefficients += coefficients
    return tuple(all_coefficients)


def _coefficients(expression: sympy.Expr, variables: list[sympy.Symbol]) -> list[sympy.Expr] | None:
    """Return the coefficients of the variables and point values, or None if it is not affine."""
    if expression.has(norm, root):
        return None
    stand_ins = {probe: sympy.Dummy(real=True) for probe in expression.atoms(point)}
    algebraic = expression.xreplace(stand_ins)
    # These operators are linear, so a product with x serves in their place.
    for operator in (integral, running_integral, ddx):
        algebraic = algebraic.replace(operator, lambda operand: x * operand)
    unknowns = [*variables, *stand_ins.values()]
    if any(switch.has(*unknowns) for switch in algebraic.atoms(Relational)):
        return None
    coefficients = []
    for unknown in unknowns:
        coefficient = algebraic.diff(unknown)
        if coefficient.has(*unknowns):
            return None
        coefficients.append(coefficient)
    # The point values are listed too, in case a position is a parameter.
    return [*coefficients, *stand_ins]
