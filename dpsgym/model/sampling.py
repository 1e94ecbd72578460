"""Sampling the values that an expression takes over the declared ranges, on flat profiles."""

from collections.abc import Collection, Sequence

import numpy as np
import sympy
from numpy.typing import ArrayLike

from dpsgym._support.arrays import Array, Interval
from dpsgym._support.corners import box_corners
from dpsgym.model.numeric import numeric
from dpsgym.model.symbols import (
    HIGHEST_ORDER,
    Quantity,
    integral,
    norm,
    point,
    running_integral,
    without_impulses,
    x,
)

# Every corner is tried for up to this many symbols. For more, 2**MOST_COMBINED corners are drawn.
MOST_COMBINED = 10
# This replaces symbols whose values do not matter. It is unlikely to make a term vanish by chance.
ARBITRARY_VALUE = sympy.Float(0.83)
_POSITION_COUNT = 9  # positions along the plant that are sampled, with both ends among them
_INSIDE_COUNT = 256  # random points inside the box, for a sweep
_MIDPOINT_COUNT = 4  # points of the midpoint rule that replaces an integral


class Ranges:
    """The ranges of a declaration's symbols, which form a box that expressions are sampled over.

    A point value such as `T.at(1)` has its field's range, but varies apart from that field. A
    derivative of order n lies within ±spread (2 / length)**n, so the steepest gradient crosses
    the whole range over the plant's length.
    """

    def __init__(self, quantities: Sequence[Quantity], length: float) -> None:
        self.length = length
        self._spans: dict[sympy.Basic, Interval] = {}
        self._stand_ins: dict[sympy.Basic, sympy.Symbol] = {}
        for quantity in quantities:
            for order in range(1, HIGHEST_ORDER + 1):
                steepest = quantity.spread * (2 / length) ** order
                self._spans[quantity.derivative(order)] = (-steepest, steepest)
        for quantity in quantities:
            self._spans[quantity.symbol] = quantity.span

    def span_of(self, symbol: sympy.Basic) -> Interval:
        """Return the range of a symbol of the declaration, or of a point value's stand-in."""
        return self._spans[symbol]

    def stand_in(self, probe: sympy.Basic) -> sympy.Symbol:
        """Return the plain symbol that stands for a point value."""
        if probe not in self._stand_ins:
            symbol = sympy.Dummy(real=True)
            self._stand_ins[probe] = symbol
            self._spans[symbol] = self._spans[probe.args[0]]
        return self._stand_ins[probe]

    def flat(self, expression: sympy.Expr) -> sympy.Expr:
        """Return the expression for flat profiles, with no point value or integral left in it."""
        stand_ins = {probe: self.stand_in(probe) for probe in expression.atoms(point)}
        flat = expression.xreplace(stand_ins)
        flat = flat.replace(running_integral, lambda integrand: x * integrand)
        flat = flat.replace(norm, lambda profile: sympy.sqrt(integral(profile**2)))
        return flat.replace(integral, self._midpoint_rule)

    def _midpoint_rule(self, integrand: sympy.Expr) -> sympy.Expr:
        positions = (np.arange(_MIDPOINT_COUNT) + 0.5) / _MIDPOINT_COUNT * self.length
        total = sum(integrand.xreplace({x: sympy.Float(position)}) for position in positions)
        return total * self.length / _MIDPOINT_COUNT

    def middling(self, expression: sympy.Expr, kept: Collection[sympy.Basic]) -> sympy.Expr:
        """Return the flat expression, with each symbol but the `kept` at its range's middle."""
        flat = self.flat(expression)
        replaced = flat.free_symbols - set(kept)
        return flat.subs({symbol: np.mean(self._spans[symbol]) for symbol in replaced})

    def _evaluate(self, flat: sympy.Expr, fractions: Array, positions: ArrayLike) -> Array:
        """Return the real values of a flat expression, with the shape (positions, samples).

        `fractions` has the shape (samples, symbols), and says how far through its range each
        symbol other than x is.
        """
        symbols = sorted(flat.free_symbols - {x}, key=sympy.default_sort_key)
        low, high = np.reshape([self._spans[symbol] for symbol in symbols], (-1, 2)).T
        position_column = np.reshape(positions, (-1, 1)).astype(float)
        function = numeric([x, *symbols], without_impulses(flat))
        with np.errstate(all="ignore"):
            samples = low + fractions * (high - low)
            values = function(position_column, *samples.T)
        shape = (len(position_column), len(fractions))
        return np.broadcast_to(np.real(values), shape).astype(float)

    def at_corners(self, expression: sympy.Expr, positions: ArrayLike | None = None) -> Array:
        """Return the expression's finite values at the box's corners and centre, as one vector.

        By default the `positions` are spread all along the plant.
        """
        flat = self.flat(expression)
        symbol_count = len(flat.free_symbols - {x})
        centre = np.full(symbol_count, 0.5)
        if positions is None:
            positions = np.linspace(0, self.length, _POSITION_COUNT)
        corners = box_corners([(0, 1)] * symbol_count, 2**MOST_COMBINED)
        values = self._evaluate(flat, np.vstack([corners, centre]), positions)
        return values[np.isfinite(values)]

    def swept(self, expression: sympy.Expr, probe: point, levels: Array) -> Array:
        """Return an expression that is one number, with a point value at each of some levels.

        The shape is (levels, samples). The samples are the corners of the other symbols' box, some
        points inside it, and last its centre.
        """
        flat = self.flat(expression).xreplace({self.stand_in(probe): x})
        symbol_count = len(flat.free_symbols - {x})
        corners = box_corners([(0, 1)] * symbol_count, 2**MOST_COMBINED)
        inside = np.random.default_rng(0).random((_INSIDE_COUNT, symbol_count))
        fractions = np.vstack([corners, inside, np.full(symbol_count, 0.5)])
        return self._evaluate(flat, fractions, levels)

    def signs(self, expression: sympy.Expr, positions: ArrayLike | None = None) -> set[int]:
        """Return those of the signs -1, 0 and 1 that the expression takes in `at_corners`."""
        if expression.is_number:
            return {int(sympy.sign(expression))}
        return set(np.sign(self.at_corners(expression, positions)).astype(int).tolist())

    def typical(self, expression: sympy.Expr, position: float, fraction: float = 0.5) -> float:
        """Return the value at a position, with every symbol that fraction through its range."""
        if expression.is_number:
            return float(expression)
        flat = self.flat(expression)
        fractions = np.full((1, len(flat.free_symbols - {x})), fraction)
        return float(self._evaluate(flat, fractions, position)[0, 0])
