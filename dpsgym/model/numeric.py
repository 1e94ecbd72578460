"""Expressions as NumPy functions."""

from collections.abc import Callable, Sequence

import numpy as np
import sympy
from numpy.typing import ArrayLike

from dpsgym._support.arrays import Array


def erf(z: ArrayLike) -> Array:
    import scipy.special  # late, since a warm start does without SciPy

    return np.asarray(scipy.special.erf(z))


def numeric(symbols: Sequence[sympy.Basic], expression: object) -> Callable[..., Array]:
    return sympy.lambdify(symbols, expression, [{"erf": erf}, "numpy"], dummify=True)
