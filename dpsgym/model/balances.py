"""Equations of any form, as the general solver takes them: fluxes, wave speeds and diffusion."""

import functools
from collections.abc import Sequence

import numpy as np
import sympy

from dpsgym.model.sampling import Ranges
from dpsgym.model.symbols import Quantity, ddx, local_symbols, locally
from dpsgym.model.transport import Terms, derivatives


class Balances:
    """
    Attributes:
        fluxes, divergences: what stands inside each `ddx`, and a symbol for the whole of it.
        rates: the time derivatives, in those symbols.
        advection: A in  q_t + A q_x = ...,  for nearly flat profiles.
    """

    def __init__(
        self, fields: Sequence[Quantity], rates: Sequence[sympy.Expr], ranges: Ranges
    ) -> None:
        self.fields = fields
        self.ranges = ranges
        calls = sorted({c for rate in rates for c in rate.atoms(ddx)}, key=sympy.default_sort_key)
        self.fluxes = [call.args[0] for call in calls]
        self.divergences = [sympy.Symbol(f"ddx {k}", real=True) for k in range(len(calls))]
        self.rates = [r.xreplace(dict(zip(calls, self.divergences, strict=True))) for r in rates]
        self._gradients = [*derivatives(fields, 1, 2), *self.divergences]
        self.advection = [
            [-self._factor(rate, field, 1, 0.0) for field in fields] for rate in self.rates
        ]

    def without_slopes(self, expression: sympy.Expr) -> sympy.Expr:
        return locally(expression, dict.fromkeys(self._gradients, 0))

    def _factor(
        self, rate: sympy.Expr, field: Quantity, order: int, steepness: float
    ) -> sympy.Expr:
        """Of a field's slope or curvature, where each field rises by so many half-ranges."""
        factor = rate.diff(field.derivative(order))
        for flux, divergence in zip(self.fluxes, self.divergences, strict=True):
            factor += rate.diff(divergence) * flux.diff(field.derivative(order - 1))
        slopes = {f.derivative(1): steepness * f.spread / self.ranges.length for f in self.fields}
        smooth = factor.replace(sympy.DiracDelta, lambda *_: sympy.Integer(0))
        return self.without_slopes(locally(smooth, slopes if steepness else {}))

    def diffusivity(self, row: int, column: int) -> sympy.Expr:
        """At a typical slope, since one that grows with the slope is 0 where that is."""
        return self._factor(self.rates[row], self.fields[column], 2, 1.0)

    @functools.cached_property
    def families(self) -> list[list[int]]:
        """For each field, those whose slopes and its own drive each other, itself included."""
        count = len(self.fields)
        drives = np.array([[a != 0 for a in row] for row in self.advection]) | np.eye(
            count, dtype=bool
        )
        reaches = np.linalg.matrix_power(drives, count)
        return [np.flatnonzero(row).tolist() for row in reaches & reaches.T]

    def _speed(self, row: int) -> sympy.Expr:
        a = self.advection
        family = self.families[row]
        if len(family) == 1:
            return a[row][row]
        # Gershgorin's bound in a form that does not depend on the fields' units.
        bounds = [
            abs(a[i][i]) + sum(sympy.sqrt(abs(a[i][j] * a[j][i])) for j in family if j != i)
            for i in family
        ]
        return sympy.Max(*bounds, evaluate=False)

    @functools.cached_property
    def terms(self) -> tuple[Terms, ...]:
        """Their sources are left in `rates`. The speed of a coupled field bounds its waves'."""
        terms = []
        for row, family in enumerate(self.families):
            speed = self._speed(row)
            diffusivity = self.diffusivity(row, row)
            signs = (
                self.ranges.signs(speed) - {0} if family == [row] and diffusivity == 0 else set()
            )
            direction = signs.pop() if len(signs) == 1 else 0
            terms.append(Terms(speed, diffusivity, sympy.Integer(0), direction))
        return tuple(terms)

    def is_conservative(self, row: int) -> bool:
        """Whether a jump in this field would move at the right speed."""
        values = {self.fields[k].symbol for k in self.families[row]}
        gradients = [*(self.fields[k].derivative(1) for k in self.families[row]), *self.divergences]
        return not any(local_symbols(self.rates[row].diff(g)) & values for g in gradients)

    def check(self) -> None:
        for row, (field, term) in enumerate(zip(self.fields, self.terms, strict=True)):
            if term.diffuses:
                if self.ranges.signs(term.diffusivity) - {0} != {1}:
                    raise ValueError(
                        f"The coefficient of {field.derivative(2)} must be positive over the "
                        f"declared ranges and spreads, and {term.diffusivity} is not. Backward "
                        "diffusion has no solution."
                    )
                continue
            if self.families[row] == [row] and not self.is_conservative(row):
                raise ValueError(
                    f"The speed of {field.name}, {term.speed}, depends on what it carries, so "
                    "shocks can form, and how fast they move depends on what is conserved. Make "
                    "that the field and write its flux in ddx, as -ddx(q**2 / 2) for -q * q.dx."
                )
            for column, other in enumerate(self.fields):
                if not self.terms[column].diffuses and self.diffusivity(row, column) != 0:
                    raise ValueError(
                        f"The equation of {field.name} holds {other.derivative(2)}, but neither "
                        "field diffuses. Write a wave in its velocity and strain, as "
                        "{v: c**2 * s.dx, s: v.dx}."
                    )
