"""A plant's lowered expressions, evaluated by JAX so that their gradients stay finite."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import sympy
from jax.typing import ArrayLike

from dpsgym._support.arrays import Array
from dpsgym.backends.jax.roots import find_root
from dpsgym.discretise.lowering import Lowered
from dpsgym.discretise.pointwise import code_of
from dpsgym.discretise.printer import Printer
from dpsgym.model.symbols import Nonlocal

# The rows that the expressions read, indexed as `Lowered.rows`. Unused rows may be left out.
Rows: TypeAlias = jax.Array | Sequence[jax.Array] | Mapping[int, jax.Array]
# The inputs and parameters as separate scalars, so that JAX differentiates only by those it must.
Values: TypeAlias = Sequence[jax.Array]


def gated(is_used: ArrayLike, value: ArrayLike) -> jax.Array:
    """Return the value, with its gradient stopped wherever it is not used.

    Whatever is computed from an unused value may then be NaN, without spoiling the gradient.
    """
    return jnp.where(is_used, value, jax.lax.stop_gradient(value))


def _sqrt(base: ArrayLike) -> jax.Array:
    """Return the square root. Its derivative at 0 is infinite, and is taken to be 0."""
    return jnp.sqrt(gated(base != 0, base))


def _power(base: ArrayLike, exponent: ArrayLike) -> jax.Array:
    """Return the power. Where its derivative by the base is infinite, that is taken to be 0."""
    has_finite_derivative = (base != 0) | jnp.greater_equal(exponent, 1)
    return jnp.power(gated(has_finite_derivative, base), exponent)


# The functions that the printed expressions call, apart from the integrals, which need a grid.
_FUNCTIONS = {
    "exp": jnp.exp,
    "log": jnp.log,
    "sin": jnp.sin,
    "cos": jnp.cos,
    "asin": jnp.asin,
    "acos": jnp.acos,
    "atan": jnp.atan,
    "erf": jax.scipy.special.erf,
    "fabs": jnp.fabs,
    "sqrt": _sqrt,
    "power": _power,
    "where": jnp.where,
    "gated": gated,
    "root": find_root,
    "larger": jnp.maximum,
    "smaller": jnp.minimum,
    "end_value": lambda row, side: row[-1 if side else 0],
    "probe": lambda row, weights: jnp.sum(row * weights),
}


class _GatingPrinter(Printer):
    """A printer that gates whatever a case of a Piecewise reads by whether that case is taken.

    JAX evaluates every case, and a NaN in one that is not taken would still reach the gradient.
    """

    _gate: str | None = None  # code that is nonzero where the case being printed is taken

    def _print_under(self, gate: str | None, expression: sympy.Basic) -> str:
        """Print an expression under another gate, or under none."""
        outer_gate = self._gate
        self._gate = gate
        code = self._print(expression)
        self._gate = outer_gate
        return code

    def _print(self, expr: sympy.Basic, **settings: object) -> str:
        if self._gate and isinstance(expr, sympy.Symbol | Nonlocal):
            return f"gated({self._gate}, {self._print_under(None, expr)})"
        return super()._print(expr, **settings)

    def _print_Piecewise(self, expr: sympy.Basic) -> str:
        """Print nested calls of `where`. A case is taken if it holds and no earlier case does."""
        openings = []
        is_undecided = "1.0" if self._gate is None else self._gate
        for value, condition in expr.args:
            holds = self._print_under(None, condition)
            value_code = self._print_under(f"{is_undecided} * {holds}", value)
            openings.append(f"where({holds}, {value_code}, ")
            is_undecided = f"{is_undecided} * (1.0 - {holds})"
        return "".join(openings) + "0.0" + ")" * len(openings)


class JaxEquations:
    """The groups of expressions of a `Lowered`, as JAX functions on one grid.

    Each method takes a group's name, the rows, and the values in the order of `Lowered.values`.

    Args:
        tables: the tabulated functions of x, with the shape (tables, nodes). The first holds the
            quadrature's weights.
    """

    def __init__(self, lowered: Lowered, tables: Array) -> None:
        self._lowered = lowered
        self._tables = tables

    def evaluate(self, group: str, rows: Rows, values: Values) -> list[ArrayLike]:
        """Return each expression's value, which is a scalar unless it varies along the plant."""
        weights = self._tables[0]
        names = {
            "q": rows,
            "v": values,
            "p": self._tables,
            "integral": lambda row: jnp.sum(weights * row),
            "face_integral": lambda row: jnp.cumsum(weights * row),
            "running_integral": lambda row: jnp.cumsum(weights * row) - weights * row / 2,
        }
        return eval(code_of(self._lowered, group, _GatingPrinter), _FUNCTIONS | names)

    def rows(self, group: str, rows: Rows, values: Values) -> list[jax.Array]:
        """Return a row with the shape (nodes,) for each expression."""
        zeros = jnp.zeros(self._tables.shape[1])
        return [zeros + result for result in self.evaluate(group, rows, values)]

    def numbers(self, group: str, rows: Rows, values: Values) -> jax.Array:
        """Return a group of scalar expressions as one array with the shape (expressions,)."""
        return jnp.array(self.evaluate(group, rows, values), float)
