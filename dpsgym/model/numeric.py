"""Turning SymPy expressions into NumPy functions."""

from collections.abc import Callable, Sequence

import numpy as np
import sympy
from numpy.typing import ArrayLike

from dpsgym._support.arrays import Array


def erf(z: ArrayLike) -> Array:
    """Return the error function of each entry, which NumPy lacks."""
    import scipy.special  # imported late, since a start from a warm cache needs no SciPy

    return np.asarray(scipy.special.erf(z))


def numeric(symbols: Sequence[sympy.Basic], expression: object) -> Callable[..., Array]:
    """Return a NumPy function of the symbols that evaluates an expression, or a list of them."""
    return sympy.lambdify(symbols, expression, [{"erf": erf}, "numpy"], dummify=True)
