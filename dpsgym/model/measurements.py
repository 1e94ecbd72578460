"""Measurements: named expressions that a sensor can read, such as a force."""

from collections.abc import Mapping
from numbers import Real

import sympy

from dpsgym._support import checks
from dpsgym.model.sampling import Ranges
from dpsgym.model.symbols import Quantity, checked_name

EXAMPLE = '{"holdup": integral(c)}, or with a range {"holdup": (integral(c), (0, 1))}'


def declared_measurements(measurements: object) -> tuple[dict[str, sympy.Expr], dict[str, object]]:
    """Check the argument `measurements`, and return its expressions and their ranges by name.

    A range is None where none is stated.
    """
    if not isinstance(measurements, Mapping):
        raise ValueError(f"measurements must be a dict by name, such as {EXAMPLE}.")
    expressions = {}
    stated_ranges = {}
    for name, entry in measurements.items():
        expression, stated_ranges[name] = checks.with_option(entry)
        if not isinstance(expression, sympy.Expr) or isinstance(expression, Real):
            raise ValueError(f"The measurement {name} must be an expression, as in {EXAMPLE}.")
        expressions[checked_name(name)] = expression
    return expressions, stated_ranges


def measured_quantity(name: str, expression: sympy.Expr, span: object, ranges: Ranges) -> Quantity:
    """Return the lumped quantity that holds a measurement in a solver's state.

    Its range is `span`. If that is None, it is what the expression takes over the declared ranges.
    """
    if span is None:
        values = ranges.at_corners(expression)
        if len(values) == 0 or values.min() == values.max():
            raise ValueError(f"Give the measurement {name} a range, as in {EXAMPLE}.")
        # The range keeps twelve digits, since the last ones can differ between machines.
        low = float(f"{values.min():.12g}")
        high = float(f"{values.max():.12g}")
        span = (low, high)
    low, high = checks.interval(f"The range of {name}", span)
    return Quantity(name, (low, high), (low + high) / 2, is_lumped=True)
