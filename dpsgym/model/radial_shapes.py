"""How many points across it takes to see what the equations say of the radius.

Collocation reads a function of r, such as the activity of an egg-shell catalyst, only at its nodes.
Two small counts of nodes could both miss a thin shell, and would then agree on a wrong result.
"""

from collections.abc import Iterator

import numpy as np
import sympy

from dpsgym._support.arrays import Array
from dpsgym.model.boundary import written
from dpsgym.model.declared import Declaration
from dpsgym.model.numeric import numeric
from dpsgym.model.radial_grid import radial_grid
from dpsgym.model.resolution import MAX_ACROSS
from dpsgym.model.symbols import Field, Parameter

TOLERANCE = 0.005  # on a function's mean over the body, as a fraction of its mean size
_FINE_RADII = (np.arange(20_000) + 0.5) / 20_000
_MOST_NEEDED = 16  # so that the search for a resolution has a finer count to compare with


def fewest_points_across(declaration: Declaration) -> int:
    """Return the count of points from which every function of r has the right mean."""
    fewest = 2
    for field in declaration.equations:
        if field.quantity.across:
            for expression in declaration.expressions:
                for shape in _functions_of(field.r, expression):
                    fewest = max(fewest, _points_for(shape, field.r))
    return fewest


def _functions_of(radius: Field, expression: sympy.Basic) -> Iterator[sympy.Basic]:
    """Yield the largest parts of an expression that hold the radius and otherwise parameters."""
    if not expression.has(radius):
        return
    others = expression.atoms(sympy.Symbol) - {radius}
    is_plain = all(isinstance(one, Parameter) for one in others)
    if is_plain and isinstance(expression, sympy.Expr | sympy.Rel):
        yield expression
    else:
        for part in expression.args:
            yield from _functions_of(radius, part)


def _points_for(shape: sympy.Basic, radius: Field) -> int:
    body = radius.quantity.across
    assert body is not None
    scaled = shape.xreplace({radius: radius * body.size})
    nominal = scaled.xreplace({one: one.quantity.value for one in scaled.atoms(Parameter)})
    function = numeric([radius], nominal)

    def values_at(radii: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.broadcast_to(function(radii), radii.shape).astype(float)

    volumes = _FINE_RADII ** (body.dimension - 1)
    mean = np.average(values_at(_FINE_RADII), weights=volumes)
    size = np.average(np.abs(values_at(_FINE_RADII)), weights=volumes)
    for points in range(MAX_ACROSS, 1, -1):
        grid = radial_grid(body.dimension, points, False)
        if not abs(grid.weights[:-1] @ values_at(grid.radii[:-1]) - mean) <= TOLERANCE * size:
            if points >= _MOST_NEEDED:
                raise ValueError(
                    f"{written(shape)} jumps, or changes too sharply, across the body. Smooth it, "
                    "as with tanh, or declare a thin shell as a Sheet of its own."
                )
            return points + 1
    return 2
