"""SymPy expressions as a numerical function that can be pickled."""

from collections.abc import Sequence

import sympy

from dpsgym._support.arrays import Array


class Formulas:
    """A function that evaluates several expressions, and returns a list of their values.

    The result of `sympy.lambdify` cannot be pickled, so this pickles the expressions instead.
    """

    def __init__(self, arguments: Sequence[object], expressions: Sequence[sympy.Expr]) -> None:
        self._definition = arguments, expressions
        self._function = sympy.lambdify(arguments, expressions, cse=True, dummify=True)

    def __call__(self, *values: object) -> list[Array]:
        return self._function(*values)

    def __reduce__(self) -> tuple[object, ...]:
        return Formulas, self._definition
