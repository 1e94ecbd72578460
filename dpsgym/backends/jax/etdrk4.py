"""The exponential Runge-Kutta step of fourth order (ETDRK4), for q_t = L q + N(q).

The method is Cox and Matthews's, in the notation of Kassam and Trefethen. The linear part L is
integrated exactly. With the step h, φk stands for φk(h L) and ψk for φk(h L / 2), where
φ0(z) = exp(z) and φ(k+1)(z) = (φk(z) - 1/k!) / z.
"""

from collections.abc import Callable

import jax

from dpsgym.discretise.fourier import Propagators


def step(
    q: jax.Array,
    propagators: Propagators[jax.Array],
    apply: Callable[[jax.Array, jax.Array], jax.Array],
    nonlinear_term: Callable[[jax.Array], jax.Array],
) -> jax.Array:
    """Return the state one step after `q`.

    Args:
        propagators: the six combinations of φk and ψk that the formulas below use.
        apply: `apply(propagator, state)` is their product. The spectral scheme multiplies by a
            matrix, and the Fourier scheme by a factor for each mode.
        nonlinear_term: the function N.
    """
    n_q = nonlinear_term(q)
    half_propagated = apply(propagators.half, q)

    # a = ψ0 q + (h/2) ψ1 N(q)
    a = half_propagated + apply(propagators.half_source, n_q)
    n_a = nonlinear_term(a)

    # b = ψ0 q + (h/2) ψ1 N(a)
    b = half_propagated + apply(propagators.half_source, n_a)
    n_b = nonlinear_term(b)

    # c = ψ0 a + (h/2) ψ1 (2 N(b) - N(q))
    c = apply(propagators.half, a) + apply(propagators.half_source, 2 * n_b - n_q)
    n_c = nonlinear_term(c)

    # q⁺ = φ0 q + h (φ1 - 3 φ2 + 4 φ3) N(q) + h (2 φ2 - 4 φ3) (N(a) + N(b)) + h (4 φ3 - φ2) N(c)
    # The small terms are summed first, which keeps more of their digits in single precision.
    forced_response = (
        apply(propagators.first, n_q)
        + apply(propagators.middle, n_a + n_b)
        + apply(propagators.last, n_c)
    )
    return apply(propagators.whole, q) + forced_response
