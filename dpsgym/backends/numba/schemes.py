"""Turning a discretisation into a compiled model, with the kernel of its scheme."""

import importlib

from dpsgym.backends.numba.simulator import DiscreteModel, Simulator
from dpsgym.discretise.scheme import Discretisation

# The module that has each scheme's `stepper`. It is loaded only when a plant needs it.
MODULES = {
    "characteristics": "characteristics",
    "spectral": "spectral.stepping",
    "fourier": "fourier",
    "finite-volume": "volumes.stepping",
}


def compile_model(discretisation: Discretisation) -> DiscreteModel:
    """Return the model that advances the discretised plant by one sample."""
    module = importlib.import_module(f"{__package__}.{MODULES[discretisation.scheme.name]}")
    stepper = module.stepper(discretisation)
    return DiscreteModel(
        discretisation.plant, discretisation.grid, discretisation.sample_time, stepper
    )


def simulator_of(discretisation: Discretisation) -> Simulator:
    """Return a simulator, which steps the discretised plant from Python."""
    return Simulator(compile_model(discretisation))
