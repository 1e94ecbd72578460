"""The array form of `discretise.fourier`: ETDRK4 on the Fourier modes of a periodic plant.

A spectrum is the real Fourier transform of the profiles, with the shape (fields, modes).
"""

import jax
import jax.numpy as jnp

from dpsgym.backends.jax import etdrk4
from dpsgym.backends.jax.equations import JaxEquations, Values
from dpsgym.backends.jax.stepper import Envelope, JaxStepper, run_substeps
from dpsgym.discretise.fourier import Factors, Propagators
from dpsgym.discretise.scheme import Discretisation


def stepper(discretisation: Discretisation[Factors], envelope: Envelope) -> JaxStepper:
    """Return the stepper of a periodic plant. Its steps do not depend on the envelope."""
    equations = JaxEquations(discretisation.equations, discretisation.tables)
    factors = discretisation.constants
    fields = len(discretisation.plant.fields)
    nodes = discretisation.grid.intervals + 1
    # N reads the profiles and only some of their derivatives. These are the indices of those rows.
    orders = [0, *factors.derivatives]
    row_indices = [order * fields + field for order in orders for field in range(fields)]

    def advance(profiles: jax.Array, values: Values) -> jax.Array:
        propagators = Propagators(*map(jnp.asarray, factors.propagators))

        def nonlinear_term(spectrum: jax.Array) -> jax.Array:
            derivatives = [factor * spectrum for factor in factors.derivatives.values()]
            rows = jnp.fft.irfft(jnp.vstack([spectrum, *derivatives]), nodes)
            rates = equations.rows("rates", dict(zip(row_indices, rows, strict=True)), values)
            return jnp.fft.rfft(jnp.stack(rates))

        def substep(spectrum: jax.Array) -> tuple[jax.Array, jax.Array]:
            spectrum = etdrk4.step(spectrum, propagators, jnp.multiply, nonlinear_term)
            return spectrum, jnp.fft.irfft(spectrum, nodes)

        return run_substeps(substep, jnp.fft.rfft(profiles), profiles, discretisation.substeps)

    return advance
