"""The discrete algebraic Riccati equation, which gives both the regulator and the filter of `lqg`.

Both designs are discounted a little. So a design exists even if the plant has a mode on the unit
circle that no input moves, or that no sensor shows.
"""

import numpy as np
import scipy.linalg

from dpsgym._support.arrays import Array

DISCOUNT_TIME = 100  # the discount's time constant, in settling times


def solve_riccati(a: Array, b: Array, q: Array, r: Array) -> Array:
    """Return P = Aᵀ P A - Aᵀ P B (R + Bᵀ P B)⁻¹ Bᵀ P A + Q, with Q made symmetric first."""
    return scipy.linalg.solve_discrete_are(a, b, (q + q.T) / 2, r)


def regulator_gain(a: Array, b: Array, q: Array, r: Array) -> Array:
    """Return the K of the law u = -K x that minimises Σ xᵀ Q x + uᵀ R u, for x⁺ = A x + B u."""
    cost_to_go = solve_riccati(a, b, q, r)
    return np.asarray(np.linalg.solve(r + b.T @ cost_to_go @ b, b.T @ cost_to_go @ a))
