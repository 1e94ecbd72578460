"""SOAP, an optimiser for matrices, as a transformation of optax.

After Vyas and others, "SOAP: improving and stabilizing Shampoo using Adam". It is Adam in the
eigenbases of Shampoo's two factors. For the gradient G of one matrix, and with ← for a running
average:

    L ← G Gᵀ,  R ← Gᵀ G                    whose eigenvectors are U and V
    M ← G
    S ← (Uᵀ G V)², entry by entry
    step = U (Uᵀ M V / √S) Vᵀ
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

MOMENTUM_DECAY = 0.9
SQUARE_DECAY = 0.99  # of S, L and R
REFRESH_PERIOD = 10  # updates, after which the eigenvectors are found again
EPSILON = 1e-8


class MatrixMoments(NamedTuple):
    """The running averages of one matrix's gradient, which has the shape (rows, columns).

    Attributes:
        momentum, squares: M and S, each with the gradient's shape.
        factors, bases: L and R, and U and V, with the shapes (rows, rows) and (columns, columns).
    """

    momentum: jax.Array
    squares: jax.Array
    factors: tuple[jax.Array, jax.Array]
    bases: tuple[jax.Array, jax.Array]


class SoapState(NamedTuple):
    """The number of updates so far, and the moments of each matrix in the parameters' order."""

    updates: jax.Array
    moments: list[MatrixMoments]


def scale_by_soap() -> optax.GradientTransformation:
    """Return the transformation of gradients into SOAP's steps. Every parameter is a matrix."""

    def init(parameters: optax.Params) -> SoapState:
        moments = [_no_moments(matrix) for matrix in jax.tree.leaves(parameters)]
        return SoapState(jnp.zeros((), jnp.int32), moments)

    def update(
        gradients: optax.Updates, state: SoapState, _parameters: optax.Params | None = None
    ) -> tuple[optax.Updates, SoapState]:
        leaves, structure = jax.tree.flatten(gradients)
        pairs = zip(leaves, state.moments, strict=True)
        moments = [_averaged(gradient, last, state.updates) for gradient, last in pairs]
        steps = [_step(of_matrix, state.updates + 1) for of_matrix in moments]
        return jax.tree.unflatten(structure, steps), SoapState(state.updates + 1, moments)

    return optax.GradientTransformation(init, update)


def _no_moments(matrix: jax.Array) -> MatrixMoments:
    # NumPy makes these, since JAX would compile each operation for each shape.
    zeros = np.zeros(matrix.shape, matrix.dtype)
    left, right = (np.eye(size, dtype=matrix.dtype) for size in matrix.shape)
    return jax.device_put(MatrixMoments(zeros, zeros, (0 * left, 0 * right), (left, right)))  # type: ignore[arg-type]


def _averaged(gradient: jax.Array, last: MatrixMoments, updates: jax.Array) -> MatrixMoments:
    """Return the moments with one more gradient in them."""
    products = gradient @ gradient.T, gradient.T @ gradient
    factors = optax.tree.update_moment(products, last.factors, SQUARE_DECAY, 1)
    # In the first updates the factors have a low rank, and so their eigenvectors change fast.
    is_due = (updates % REFRESH_PERIOD == 0) | (updates < REFRESH_PERIOD)
    left, right = jax.lax.cond(
        is_due,
        lambda: jax.tree.map(lambda factor: jnp.linalg.eigh(factor).eigenvectors, factors),
        lambda: last.bases,
    )
    # S is a variance in each old direction, and is carried over to the new ones as such.
    old_left, old_right = last.bases
    squares = (left.T @ old_left) ** 2 @ last.squares @ (old_right.T @ right) ** 2
    return MatrixMoments(
        momentum=optax.tree.update_moment(gradient, last.momentum, MOMENTUM_DECAY, 1),
        squares=optax.tree.update_moment(left.T @ gradient @ right, squares, SQUARE_DECAY, 2),
        factors=factors,
        bases=(left, right),
    )


def _step(moments: MatrixMoments, updates: jax.Array) -> jax.Array:
    left, right = moments.bases
    momentum = optax.tree.bias_correction(moments.momentum, MOMENTUM_DECAY, updates)
    squares = optax.tree.bias_correction(moments.squares, SQUARE_DECAY, updates)
    return left @ (left.T @ momentum @ right / (jnp.sqrt(squares) + EPSILON)) @ right.T
