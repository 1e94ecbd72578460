"""Declaring an array of identical actuators at once."""

import math
from collections.abc import Sequence

import sympy

from dpsgym._support import checks
from dpsgym._support.arrays import Interval
from dpsgym.model.symbols import Input, x

MOST_ACTUATORS = 512


def actuator_array(
    name: str,
    bounds: Interval,
    positions: Sequence[float],
    shape: sympy.Expr,
    *,
    period: float | None = None,
    unit: str = "",
) -> sympy.Expr:
    """Return the sum of `input_k * shape(x - positions[k])`, with a new input for each position.

    The inputs are numbered from 0 in the order of `positions`, as in a0 to a3 or a00 to a79.

    Args:
        name, bounds, unit: as for `Input`.
        shape: the effect of an actuator that stands at x = 0, such as `exp(-x**2 / 2)`.
        period: the length of a periodic plant, so that each effect wraps around the ends.
    """
    if not checks.is_list(positions):
        raise ValueError(f"positions must be a list of numbers, not {positions!r}.")
    count = checks.whole("The number of positions", len(positions), 1, MOST_ACTUATORS)
    if not isinstance(shape, sympy.Expr) or not shape.has(x):
        raise ValueError(f"shape must be an expression of x, such as exp(-x**2), not {shape!r}.")
    digits = len(str(count - 1))
    terms = []
    for k, position in enumerate(positions):
        offset = x - checks.number("A position", position)
        if period is not None:
            # atan(tan(...)) wraps the offset into ±period / 2, which is the shorter way round.
            wavenumber = math.pi / checks.positive("period", period)
            offset = sympy.atan(sympy.tan(wavenumber * offset)) / wavenumber
        actuator = Input(f"{name}{k:0{digits}}", bounds, unit, f"the actuator at x = {position:g}")
        terms.append(actuator * shape.xreplace({x: offset}))
    return sympy.Add(*terms)
