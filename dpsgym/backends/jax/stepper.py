"""What the schemes' array forms have in common.

They have no branch that depends on the state, so each fixes its stencils and its counts of steps
beforehand, for an `Envelope`. Well outside that, the state becomes NaN.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp

from dpsgym._support.arrays import Array
from dpsgym.backends.jax.equations import Values
from dpsgym.discretise.grids import Grid, grid_change

MARGIN = 1.25  # on an envelope's speeds and rates
Carry = TypeVar("Carry")


class Envelope(NamedTuple):
    """A stack of profiles that the plant may have, each with extreme `Plant.values`."""

    profiles: Array
    values: Array

    def moved(self, source: Grid, target: Grid) -> "Envelope":
        return self._replace(profiles=self.profiles @ grid_change(source, target))


class Stepper(Protocol):
    def __call__(self, profiles: jax.Array, values: Values) -> jax.Array:
        """The profiles at the start of a sample and after each substep, along a first axis."""


def trace(
    substep: Callable[[Carry], tuple[Carry, jax.Array]], carry: Carry, first: jax.Array, count: int
) -> jax.Array:
    """The `first` profiles, and those that each of some substeps gives."""
    _, later = jax.lax.scan(lambda carry, _: substep(carry), carry, length=count)
    return jnp.concatenate([first[None], later])
