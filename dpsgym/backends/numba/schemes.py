"""The compiled kernel of each scheme."""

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
    module = importlib.import_module(f"{__package__}.{MODULES[discretisation.scheme.name]}")
    plant = discretisation.plant
    grid = discretisation.grid
    time = discretisation.sample_time
    return DiscreteModel(plant, grid, time, module.stepper(discretisation))


def simulator_of(discretisation: Discretisation) -> Simulator:
    return Simulator(compile_model(discretisation))
