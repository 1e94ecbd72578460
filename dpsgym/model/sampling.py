"""What values an expression takes over the declared ranges, with the fields taken as flat."""

import itertools
from collections.abc import Collection, Sequence

import numpy as np
import sympy
from numpy.typing import ArrayLike

from dpsgym._support.arrays import Array, Interval
from dpsgym.model.numeric import numeric
from dpsgym.model.symbols import HIGHEST_ORDER, Quantity, integral, norm, point, running_integral, x

MOST_COMBINED = 10  # symbols whose corners are all tried; past that, as many are drawn


class Ranges:
    """Of the symbols of a declaration. Each point value gets one of its own."""

    def __init__(self, quantities: Sequence[Quantity], length: float) -> None:
        self.length = length
        self._spans: dict[sympy.Basic, Interval] = {}
        self._points: dict[sympy.Basic, sympy.Symbol] = {}
        for entry, order in itertools.product(quantities, range(1, HIGHEST_ORDER + 1)):
            steepest = entry.spread * (2 / length) ** order
            self._spans[entry.derivative(order)] = -steepest, steepest
        self._spans |= {entry.symbol: entry.span for entry in quantities}

    def stand_in(self, probe: sympy.Basic) -> sympy.Symbol:
        """The plain symbol for a point value."""
        if probe not in self._points:
            self._points[probe] = sympy.Dummy(real=True)
            self._spans[self._points[probe]] = self._spans[probe.args[0]]
        return self._points[probe]

    def flat(self, expression: sympy.Expr) -> sympy.Expr:
        """With no point value or integral left in it."""

        def whole(integrand: sympy.Expr) -> sympy.Expr:
            places = (np.arange(4) + 0.5) / 4 * self.length
            return sum(integrand.xreplace({x: sympy.Float(p)}) for p in places) * self.length / 4

        flat = expression.xreplace({p: self.stand_in(p) for p in expression.atoms(point)})
        flat = flat.replace(running_integral, lambda integrand: x * integrand)
        flat = flat.replace(norm, lambda inside: sympy.sqrt(integral(inside**2)))
        return flat.replace(integral, whole)

    def middling(self, expression: sympy.Expr, kept: Collection[sympy.Basic]) -> sympy.Expr:
        """Flat, with all symbols but the `kept` at the middle of their ranges."""
        flat = self.flat(expression)
        return flat.subs({s: np.mean(self._spans[s]) for s in flat.free_symbols - {*kept}})

    def _values(self, flat: sympy.Expr, fractions: Array, positions: ArrayLike) -> Array:
        """By position and row of `fractions`, which has a column for each symbol."""
        symbols = sorted(flat.free_symbols - {x}, key=sympy.default_sort_key)
        low, high = np.reshape([self._spans[symbol] for symbol in symbols], (-1, 2)).T
        places = np.reshape(positions, (-1, 1)).astype(float)
        smooth = flat.replace(sympy.DiracDelta, lambda *_: sympy.Integer(0))
        formula = numeric([x, *symbols], smooth)
        with np.errstate(all="ignore"):
            found = formula(places, *(low + fractions * (high - low)).T)
        return np.broadcast_to(np.real(found), (len(places), len(fractions))).astype(float)

    def at_corners(self, expression: sympy.Expr, positions: ArrayLike | None = None) -> Array:
        """Its finite values at the corners of the ranges; by default all along the plant."""
        flat = self.flat(expression)
        count = len(flat.free_symbols - {x})
        corners = np.array([*itertools.product((0.0, 1.0), repeat=min(count, MOST_COMBINED))])
        if count > MOST_COMBINED:
            corners = np.random.default_rng(0).integers(0, 2, (len(corners), count)).astype(float)
        places = np.linspace(0, self.length, 9) if positions is None else positions
        found = self._values(flat, np.vstack([corners, np.full(count, 0.5)]), places)
        return found[np.isfinite(found)]

    def signs(self, expression: sympy.Expr, positions: ArrayLike | None = None) -> set[int]:
        if expression.is_number:
            return {int(sympy.sign(expression))}
        return set(np.sign(self.at_corners(expression, positions)).astype(int).tolist())

    def typical(self, expression: sympy.Expr, position: float, fraction: float = 0.5) -> float:
        """With every symbol that far through its range."""
        if expression.is_number:
            return float(expression)
        flat = self.flat(expression)
        fractions = np.full((1, len(flat.free_symbols - {x})), fraction)
        return float(self._values(flat, fractions, position)[0, 0])
