"""The array form of each scheme."""

from collections.abc import Callable

from dpsgym.backends.jax import characteristics, fourier, spectral, volumes
from dpsgym.backends.jax.stepper import Envelope, Stepper
from dpsgym.discretise.scheme import Discretisation

STEPPERS: dict[str, Callable[[Discretisation, Envelope], Stepper]] = {
    "characteristics": characteristics.stepper,
    "spectral": spectral.stepper,
    "fourier": fourier.stepper,
    "finite-volume": volumes.stepper,
}
