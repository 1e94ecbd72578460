"""The array form of `discretise.fourier`. Capitals are the transforms of profiles."""

import jax
import jax.numpy as jnp

from dpsgym.backends.jax.equations import Equations, Values
from dpsgym.backends.jax.stepper import Envelope, Stepper, trace
from dpsgym.discretise.fourier import Factors, Propagators
from dpsgym.discretise.scheme import Discretisation


def stepper(discretisation: Discretisation[Factors], envelope: Envelope) -> Stepper:
    equations = Equations(discretisation.equations, discretisation.tables)
    derivatives = discretisation.constants.derivatives
    fields = len(discretisation.plant.fields)
    nodes = discretisation.grid.intervals + 1
    entries = [order * fields + k for order in (0, *derivatives) for k in range(fields)]

    def advance(profiles: jax.Array, values: Values) -> jax.Array:
        phi = Propagators(*map(jnp.asarray, discretisation.constants.propagators))

        def N(Q: jax.Array) -> jax.Array:
            rows = jnp.fft.irfft(jnp.vstack([Q, *(d * Q for d in derivatives.values())]), nodes)
            rates = equations.rows("rates", dict(zip(entries, rows, strict=True)), values)
            return jnp.fft.rfft(jnp.stack(rates))

        def substep(Q: jax.Array) -> tuple[jax.Array, jax.Array]:
            N_Q = N(Q)
            N_A = N(A := phi.half * Q + phi.half_source * N_Q)
            N_B = N(phi.half * Q + phi.half_source * N_A)
            N_C = N(phi.half * A + phi.half_source * (2 * N_B - N_Q))
            Q = phi.whole * Q + phi.first * N_Q + phi.middle * (N_A + N_B) + phi.last * N_C
            return Q, jnp.fft.irfft(Q, nodes)

        return trace(substep, jnp.fft.rfft(profiles), profiles, discretisation.substeps)

    return advance
