"""Named expressions that a sensor can read, such as a force."""

from collections.abc import Mapping
from numbers import Real

import sympy

from dpsgym._support import checks
from dpsgym.model.sampling import Ranges
from dpsgym.model.symbols import Quantity, State

EXAMPLE = '{"holdup": integral(c)}, or with a range {"holdup": (integral(c), (0, 1))}'


def declared_measurements(given: object) -> dict[str, tuple[sympy.Expr, object]]:
    """Each expression by name, with its range or None."""
    if not isinstance(given, Mapping):
        raise ValueError(f"measurements must be a dict by name, such as {EXAMPLE}.")
    found = {}
    for name, entry in given.items():
        expression, span = entry if checks.is_list(entry) and len(entry) == 2 else (entry, None)
        if not isinstance(expression, sympy.Expr) or isinstance(expression, Real):
            raise ValueError(f"The measurement {name} must be an expression, as in {EXAMPLE}.")
        found[name] = expression, span
    return found


def measurement(name: str, expression: sympy.Expr, span: object, ranges: Ranges) -> Quantity:
    """By default its range is what it takes over the ranges of what it holds."""
    if span is None:
        values = ranges.at_corners(expression)
        if not len(values) or values.min() == values.max():
            raise ValueError(f"Give the measurement {name} a range, as in {EXAMPLE}.")
        span = float(f"{values.min():.12g}"), float(f"{values.max():.12g}")
    return State(name, checks.interval(f"The range of {name}", span)).quantity
