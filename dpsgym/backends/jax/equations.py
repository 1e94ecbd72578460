"""A plant's lowered expressions, evaluated by JAX so that their gradients stay finite."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import sympy
from jax.typing import ArrayLike

from dpsgym._support.arrays import Array
from dpsgym.discretise.lowering import Lowered
from dpsgym.discretise.pointwise import code_of
from dpsgym.discretise.printer import Printer
from dpsgym.model.symbols import Nonlocal

Rows: TypeAlias = jax.Array | Sequence[jax.Array] | Mapping[int, jax.Array]
# One by one, so that no gradient is worked out by those that need none.
Values: TypeAlias = Sequence[jax.Array]


def gated(is_used: ArrayLike, value: ArrayLike) -> jax.Array:
    """The value, with no gradient where it is not used. What follows there may then be NaN."""
    return jnp.where(is_used, value, jax.lax.stop_gradient(value))


def _sqrt(base: ArrayLike) -> jax.Array:
    """A root's slope at 0 is infinite, and is taken to be 0."""
    return jnp.sqrt(gated(base != 0, base))


def _power(base: ArrayLike, exponent: ArrayLike) -> jax.Array:
    return jnp.power(gated((base != 0) | jnp.greater_equal(exponent, 1), base), exponent)


_FUNCTIONS = {
    **{name: getattr(jnp, name) for name in ("exp", "log", "sin", "cos", "fabs", "where")},
    **{name: getattr(jnp, name) for name in ("asin", "acos", "atan")},
    "erf": jax.scipy.special.erf,
    "sqrt": _sqrt,
    "power": _power,
    "gated": gated,
    "larger": jnp.maximum,
    "smaller": jnp.minimum,
    "end_value": lambda row, side: row[-1 if side else 0],
    "probe": lambda row, weights: jnp.sum(row * weights),
}


class _GatingPrinter(Printer):
    """Whatever a case of a Piecewise reads is `gated` by whether that case is taken."""

    _gate: str | None = None

    def _under(self, gate: str | None, expression: sympy.Basic) -> str:
        outer = self._gate
        self._gate = gate
        text = self._print(expression)
        self._gate = outer
        return text

    def _print(self, expr: sympy.Basic, **settings: object) -> str:
        if self._gate and isinstance(expr, sympy.Symbol | Nonlocal):
            return f"gated({self._gate}, {self._under(None, expr)})"
        return super()._print(expr, **settings)

    def _print_Piecewise(self, expr: sympy.Basic) -> str:
        cases = []
        is_open = self._gate or "1.0"
        for value, condition in expr.args:
            holds = self._under(None, condition)
            cases.append(f"where({holds}, {self._under(f'{is_open} * {holds}', value)}, ")
            is_open = f"{is_open} * (1.0 - {holds})"
        return "".join(cases) + "0.0" + ")" * len(cases)


class Equations:
    """The groups of a `Lowered`, on a grid's `tables`. `values` is in the order of its values."""

    def __init__(self, lowered: Lowered, tables: Array) -> None:
        self._lowered = lowered
        self._tables = tables

    def evaluate(self, group: str, rows: Rows, values: Values) -> list[ArrayLike]:
        weights = self._tables[0]
        names = {
            "q": rows,
            "v": values,
            "p": self._tables,
            "integral": lambda row: jnp.sum(weights * row),
            "face_integral": lambda row: jnp.cumsum(weights * row),
            "running_integral": lambda row: jnp.cumsum(weights * row) - weights * row / 2,
        }
        return eval(code_of(self._lowered, group, _GatingPrinter), _FUNCTIONS, names)

    def rows(self, group: str, rows: Rows, values: Values) -> list[jax.Array]:
        """A row along the plant for each expression."""
        zeros = jnp.zeros(self._tables.shape[1])
        return [zeros + result for result in self.evaluate(group, rows, values)]

    def numbers(self, group: str, rows: Rows, values: Values) -> jax.Array:
        return jnp.array(self.evaluate(group, rows, values), float)
