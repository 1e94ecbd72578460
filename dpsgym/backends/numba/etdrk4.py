"""The exponential Runge-Kutta step of fourth order (ETDRK4), for q_t = L q + N(q).

The method is Cox and Matthews's, in the notation of Kassam and Trefethen. The linear part L is
integrated exactly. With the step h, the functions φk of h L and the same functions ψk of h L / 2,

    a  = ψ0 q + (h/2) ψ1 N(q)
    b  = ψ0 q + (h/2) ψ1 N(a)
    c  = ψ0 a + (h/2) ψ1 (2 N(b) - N(q))
    q⁺ = φ0 q + h (φ1 - 3 φ2 + 4 φ3) N(q) + h (2 φ2 - 4 φ3) (N(a) + N(b)) + h (4 φ3 - φ2) N(c)

where φ0(z) = exp(z) and φ(k+1)(z) = (φk(z) - 1/k!) / z. The six factors are the propagators. The
spectral scheme applies them as matrices, and the Fourier scheme as convolutions.
"""

from collections.abc import Callable
from typing import Protocol, TypeVar

from dpsgym.backends.numba.equations import Equations
from dpsgym.backends.numba.native.algebra import combine
from dpsgym.backends.numba.native.jit import inlined
from dpsgym.backends.numba.native.pointers import Pointer, at

# The propagators, in the order of `discretise.fourier.Propagators`.
HALF = 0  # ψ0
HALF_SOURCE = 1  # h ψ1 / 2
WHOLE = 2  # φ0
FIRST = 3  # h (φ1 - 3 φ2 + 4 φ3)
MIDDLE = 4  # h (2 φ2 - 4 φ3)
LAST = 5  # h (4 φ3 - φ2)
PROPAGATOR_COUNT = 6

STAGE_VECTORS = 9  # the vectors of a state's size that a step needs in the workspace


class ExponentialScheme(Protocol):
    """The fields that the step reads from a scheme's block."""

    @property
    def equations(self) -> Equations: ...

    @property
    def stages(self) -> int:
        """Where the `STAGE_VECTORS` start in the workspace."""


SchemeT = TypeVar("SchemeT", bound=ExponentialScheme)


def make_step(
    propagate: Callable[[SchemeT, Pointer, int, Pointer, Pointer, Pointer], None],
    nonlinear_term: Callable[[SchemeT, Pointer, Pointer, Pointer, Pointer], None],
) -> Callable[[SchemeT, Pointer, Pointer, Pointer, Pointer], None]:
    """Return a scheme's compiled step, `step(scheme, q, values, work, offset)`.

    The step advances the state `q` in place. It adds `offset` to each stage and to the result,
    which lets a scheme put back its boundary values. Both arguments are compiled into the step, so
    they cost no indirect call. All steps share one qualified name, by which the disk cache could
    not tell them apart, so a step is inlined and is cached only within its scheme's routine.

    Args:
        propagate: `propagate(scheme, work, propagator, vector, start, out)` sets
            out = start + propagator vector. `out` may be `start`, but is never `vector`.
        nonlinear_term: `nonlinear_term(scheme, q, values, work, out)` sets out = N(q).
    """

    @inlined
    def step(scheme: SchemeT, q: Pointer, values: Pointer, work: Pointer, offset: Pointer) -> None:
        size = scheme.equations.fields * scheme.equations.stride
        stages = at(work, scheme.stages)
        a = at(stages, 0)
        b = at(stages, size)
        c = at(stages, 2 * size)
        n_q = at(stages, 3 * size)
        n_a = at(stages, 4 * size)
        n_b = at(stages, 5 * size)
        n_c = at(stages, 6 * size)
        n_blend = at(stages, 7 * size)
        partial_sum = at(stages, 8 * size)

        nonlinear_term(scheme, q, values, work, n_q)

        # a = ψ0 q + (h/2) ψ1 N(q)
        propagate(scheme, work, HALF, q, offset, partial_sum)
        propagate(scheme, work, HALF_SOURCE, n_q, partial_sum, a)
        nonlinear_term(scheme, a, values, work, n_a)

        # b = ψ0 q + (h/2) ψ1 N(a), where the partial sum still holds ψ0 q
        propagate(scheme, work, HALF_SOURCE, n_a, partial_sum, b)
        nonlinear_term(scheme, b, values, work, n_b)

        # c = ψ0 a + (h/2) ψ1 (2 N(b) - N(q))
        combine(2.0, n_b, -1.0, n_q, size, n_blend)
        propagate(scheme, work, HALF, a, offset, partial_sum)
        propagate(scheme, work, HALF_SOURCE, n_blend, partial_sum, c)
        nonlinear_term(scheme, c, values, work, n_c)

        # q⁺ = φ0 q + FIRST N(q) + MIDDLE (N(a) + N(b)) + LAST N(c)
        combine(1.0, n_a, 1.0, n_b, size, n_blend)
        propagate(scheme, work, WHOLE, q, offset, partial_sum)
        propagate(scheme, work, FIRST, n_q, partial_sum, partial_sum)
        propagate(scheme, work, MIDDLE, n_blend, partial_sum, partial_sum)
        propagate(scheme, work, LAST, n_c, partial_sum, q)

    return step


def step_operations(nonlinear_operations: int, propagator_operations: int) -> int:
    """Return the operations in a step, which evaluates N four times and propagates nine times."""
    return 4 * nonlinear_operations + 9 * propagator_operations
