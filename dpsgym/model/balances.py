"""Equations of any form, as the finite-volume solver takes them: fluxes, waves and diffusion."""

import functools
from collections.abc import Sequence

import numpy as np
import sympy

from dpsgym.model.sampling import Ranges
from dpsgym.model.symbols import Quantity, ddx, local_symbols, locally, without_impulses
from dpsgym.model.transport import Terms, derivatives


class Balances:
    """A plant's equations, seen as the quasi-linear system  q_t + A q_x = D q_xx + source.

    A `row` is the index of a field and of its equation.

    Attributes:
        fluxes: the argument of each distinct `ddx` in the equations.
        divergences: for each flux, the symbol that stands for `ddx(flux)`.
        rates: the fields' time derivatives, written in those symbols.
        advection: the matrix A for nearly flat profiles, as a list of rows.
    """

    def __init__(
        self, fields: Sequence[Quantity], rates: Sequence[sympy.Expr], ranges: Ranges
    ) -> None:
        self.fields = fields
        self.ranges = ranges
        distinct_calls = {call for rate in rates for call in rate.atoms(ddx)}
        calls = sorted(distinct_calls, key=sympy.default_sort_key)
        self.fluxes = [call.args[0] for call in calls]
        self.divergences = [sympy.Symbol(f"ddx {k}", real=True) for k in range(len(calls))]
        divergence_of = dict(zip(calls, self.divergences, strict=True))
        self.rates = [rate.xreplace(divergence_of) for rate in rates]
        self._derivatives = [*derivatives(fields, 1, 2), *self.divergences]
        self.advection = [
            [-self._coefficient(rate, field, order=1, steepness=0.0) for field in fields]
            for rate in self.rates
        ]

    def on_flat_profiles(self, expression: sympy.Expr) -> sympy.Expr:
        """Return the expression with every local q_x, q_xx and divergence set to 0."""
        return locally(expression, dict.fromkeys(self._derivatives, 0))

    def _coefficient(
        self, rate: sympy.Expr, field: Quantity, order: int, steepness: float
    ) -> sympy.Expr:
        """Return the coefficient of a field's q_x (order 1) or q_xx (order 2) in a rate.

        It includes what the fluxes add by the chain rule. It is taken on straight profiles that
        rise by `steepness` half-ranges over the plant's length.
        """
        coefficient = rate.diff(field.derivative(order))
        for flux, divergence in zip(self.fluxes, self.divergences, strict=True):
            coefficient += rate.diff(divergence) * flux.diff(field.derivative(order - 1))
        gradients = {}
        if steepness:
            for other in self.fields:
                gradients[other.derivative(1)] = steepness * other.spread / self.ranges.length
        return self.on_flat_profiles(locally(without_impulses(coefficient), gradients))

    def diffusivity(self, row: int, column: int) -> sympy.Expr:
        """Return an entry of D.

        It is taken at a typical gradient, since a diffusivity that grows with the gradient is 0
        on a flat profile.
        """
        return self._coefficient(self.rates[row], self.fields[column], order=2, steepness=1.0)

    @functools.cached_property
    def families(self) -> list[list[int]]:
        """For each field, the rows of the fields that share its waves, its own row included.

        Two fields are of one family if the gradient of each drives the other, directly or
        through further fields. So the families are the strongly connected components of A.
        """
        count = len(self.fields)
        drives = np.array([[entry != 0 for entry in row] for row in self.advection])
        reaches = np.linalg.matrix_power(drives | np.eye(count, dtype=bool), count)
        return [np.flatnonzero(row).tolist() for row in reaches & reaches.T]

    def _speed(self, row: int) -> sympy.Expr:
        """Return the speed of a lone field, or a bound on the wave speeds of a larger family."""
        a = self.advection
        family = self.families[row]
        if len(family) == 1:
            return a[row][row]
        # This is Gershgorin's bound, in a form that does not depend on the fields' units.
        bounds = []
        for i in family:
            radius = sum(sympy.sqrt(abs(a[i][j] * a[j][i])) for j in family if j != i)
            bounds.append(abs(a[i][i]) + radius)
        return sympy.Max(*bounds, evaluate=False)

    @functools.cached_property
    def terms(self) -> tuple[Terms, ...]:
        """Each field's speed, diffusivity and direction. The sources are 0, and stay in `rates`.

        For a field that shares its waves with others, the speed is a bound on theirs.
        """
        terms = []
        for row, family in enumerate(self.families):
            speed = self._speed(row)
            diffusivity = self.diffusivity(row, row)
            direction = 0
            if family == [row] and diffusivity == 0:
                signs = self.ranges.signs(speed) - {0}
                if len(signs) == 1:
                    direction = signs.pop()
            terms.append(Terms(speed, diffusivity, sympy.Integer(0), direction))
        return tuple(terms)

    def is_conservative(self, row: int) -> bool:
        """Return whether a jump in this field would move at the right speed.

        It does if no coefficient of a gradient or a divergence depends on the family's fields.
        """
        family = [self.fields[k] for k in self.families[row]]
        symbols = {field.symbol for field in family}
        for gradient in [*derivatives(family, 1), *self.divergences]:
            if local_symbols(self.rates[row].diff(gradient)) & symbols:
                return False
        return True

    def check(self) -> None:
        """Raise a ValueError if an equation is ill-posed, or leaves a shock's speed undefined."""
        for row, term in enumerate(self.terms):
            if term.diffuses:
                self._check_diffusing(row)
            else:
                self._check_hyperbolic(row)

    def _check_diffusing(self, row: int) -> None:
        field = self.fields[row]
        diffusivity = self.terms[row].diffusivity
        if self.ranges.signs(diffusivity) - {0} != {1}:
            raise ValueError(
                f"The coefficient of {field.derivative(2)} must be positive over the "
                f"declared ranges and spreads, and {diffusivity} is not. Backward "
                "diffusion has no solution."
            )

    def _check_hyperbolic(self, row: int) -> None:
        field = self.fields[row]
        speed = self.terms[row].speed
        if self.families[row] == [row] and not self.is_conservative(row):
            raise ValueError(
                f"The speed of {field.name}, {speed}, depends on what it carries, so "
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
