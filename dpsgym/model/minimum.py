"""Searching the declared ranges for the least value of an expression that is one number.

Unlike `Ranges.at_corners`, the search looks inside the ranges, and at profiles that are not flat.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

import numpy as np
import sympy

from dpsgym._support.arrays import Array
from dpsgym._support.corners import box_corners
from dpsgym.model.boundary import written
from dpsgym.model.numeric import numeric
from dpsgym.model.sampling import MOST_COMBINED, Ranges
from dpsgym.model.symbols import integral, locally, point, running_integral, x

_NODE_COUNT = 8  # of the Gauss rule that replaces an integral
_RANDOM_SAMPLES = 1024  # inside the ranges, which are tried besides the corners
# The best sample is then improved along one symbol at a time, within these fractions of its range.
_REACHES = (1.0, 1.0, 0.1, 0.1, 0.01, 0.001)
_LINE_SAMPLES = 65


@dataclass(frozen=True)
class Minimum:
    """The least value that was found of an expression.

    Attributes:
        where: the values at which it is taken, as phrases such as "feed = 4".
        typical_size: the median of the expression's absolute values over the ranges.
    """

    value: float
    where: list[str]
    typical_size: float


def minimum_of(
    expression: sympy.Expr, profiles: Collection[sympy.Symbol], ranges: Ranges
) -> Minimum:
    """Return the least value of an expression over the ranges, leaving out where it has none.

    Args:
        profiles: the symbols of the fields, each of which may vary along the plant in an integral.
    """
    summed = _with_integrals_summed(expression, profiles, ranges.length)
    flat = ranges.flat(summed)
    variables = sorted(summed.atoms(point), key=sympy.default_sort_key)
    symbols = [ranges.stand_in(probe) for probe in variables]
    plain_symbols = sorted(flat.free_symbols - set(symbols), key=sympy.default_sort_key)
    variables += plain_symbols
    symbols += plain_symbols
    low, high = np.reshape([ranges.span_of(symbol) for symbol in symbols], (-1, 2)).T
    function = numeric(symbols, flat)

    def evaluate(fractions: Array) -> Array:
        with np.errstate(all="ignore"):
            values = np.real(function(*(low + fractions * (high - low)).T))
        return np.broadcast_to(np.where(np.isnan(values), np.inf, values), len(fractions))

    inside = np.random.default_rng(0).random((_RANDOM_SAMPLES, len(symbols)))
    samples = np.vstack([box_corners([(0, 1)] * len(symbols), 2**MOST_COMBINED), inside])
    values = evaluate(samples)
    best = _descend(evaluate, samples[values.argmin()])
    levels = dict(zip(variables, low + best * (high - low), strict=True))
    return Minimum(
        value=float(evaluate(best[None])[0]),
        where=_phrases(expression, levels),
        typical_size=float(np.median(np.abs(values[np.isfinite(values)]))),
    )


def _with_integrals_summed(
    expression: sympy.Expr, profiles: Collection[sympy.Symbol], length: float
) -> sympy.Expr:
    """Return the expression with each integral as a weighted sum of point values."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODE_COUNT)

    def gauss_rule(integrand: sympy.Expr) -> sympy.Expr:
        total = sympy.Integer(0)
        for node, weight in zip(nodes, weights, strict=True):
            position = sympy.Float((node + 1) / 2 * length)
            probes = {profile: point(profile, position) for profile in profiles}
            total += float(weight * length / 2) * locally(integrand, {x: position, **probes})
        return total

    local = expression.replace(running_integral, lambda integrand: x * integrand)
    return local.replace(integral, gauss_rule)


def _descend(evaluate: Callable[[Array], Array], start: Array) -> Array:
    """Return a point of the unit cube that is no worse than `start`, by coordinate descent."""
    best = start
    for reach in _REACHES:
        for axis in range(len(best)):
            # Row 0 stays as the best so far, so that it wins a tie.
            line = np.tile(best, (1 + _LINE_SAMPLES, 1))
            lowest = max(best[axis] - reach, 0)
            highest = min(best[axis] + reach, 1)
            line[1:, axis] = np.linspace(lowest, highest, _LINE_SAMPLES)
            best = line[evaluate(line).argmin()]
    return best


def _phrases(expression: sympy.Expr, levels: Mapping[sympy.Expr, float]) -> list[str]:
    """Return a phrase for each symbol and point value, and one for each integrated profile."""
    phrases = []
    profiles = defaultdict(list)
    for variable, level in levels.items():
        if isinstance(variable, point) and not expression.has(variable):
            profiles[variable.args[0]].append(level)
        else:
            phrases.append(f"{written(variable)} = {level:.4g}")
    for field, profile in profiles.items():
        lowest = f"{min(profile):.4g}"
        highest = f"{max(profile):.4g}"
        if lowest == highest:
            phrases.append(f"{field} = {lowest} all along the plant")
        else:
            phrases.append(f"{field} between {lowest} and {highest} along the plant")
    return phrases
