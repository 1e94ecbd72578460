"""Whether single precision, which is JAX's default, can hold a plant's numbers."""

import jax
import numpy as np
import sympy

from dpsgym.model import Plant

# Rounding is 6e-8 of a number, so at this level it is 6e-5 of the half-range in each operation.
MOST_LEVEL = 1000.0  # half-ranges from 0
# Past these sizes, a product of two numbers is no longer a finite and normal float of 32 bits.
SMALLEST = 1e-18
LARGEST = 1e18


def check_precision(plant: Plant) -> None:
    """Raise a ValueError if JAX is in single precision, and that would give wrong episodes."""
    if jax.numpy.result_type(float) == np.float64:
        return
    if reason := _why_single_precision_fails(plant):
        raise ValueError(
            f"JAX's single precision would give wrong results, since {reason}. First call "
            'jax.config.update("jax_enable_x64", True), or declare the plant in other units.'
        )


def _why_single_precision_fails(plant: Plant) -> str | None:
    for quantity in (*plant.fields, *plant.inputs):
        if abs(quantity.value) > MOST_LEVEL * quantity.spread:
            return f"the range of {quantity.name} is narrow beside its level of {quantity.value:g}"
        if not SMALLEST < quantity.spread < LARGEST:
            return f"{quantity.name} has a range of {2 * quantity.spread:g}"
    constants = {parameter.name: parameter.value for parameter in plant.parameters}
    for rate in plant.rates:
        constants |= {f"{float(number):g}": float(number) for number in rate.atoms(sympy.Number)}
    for name, value in constants.items():
        if value and np.isfinite(value) and not SMALLEST < abs(value) < LARGEST:
            return f"{name} is too far from 1 in size"
    return None
