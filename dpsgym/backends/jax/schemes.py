"""The function that builds each scheme's stepper in JAX, by the scheme's name."""

from collections.abc import Callable

from dpsgym.backends.jax import characteristics, fourier, spectral, volumes
from dpsgym.backends.jax.stepper import Envelope, JaxStepper
from dpsgym.discretise.scheme import Discretisation

STEPPERS: dict[str, Callable[[Discretisation, Envelope], JaxStepper]] = {
    "characteristics": characteristics.stepper,
    "spectral": spectral.stepper,
    "fourier": fourier.stepper,
    "finite-volume": volumes.stepper,
}
