"""What the schemes' array forms have in common.

A traced function cannot branch on the state. So each scheme fixes its stencils and its counts of
steps beforehand, for an `Envelope` of states. Well outside that envelope, the state becomes NaN.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp

from dpsgym._support.arrays import Array
from dpsgym.backends.jax.equations import Values
from dpsgym.discretise.grids import Grid, grid_change

MARGIN = 1.25  # the factor by which speeds and rates may exceed those of the envelope
Carry = TypeVar("Carry")


class Envelope(NamedTuple):
    """The extreme cases that a stepper must be able to handle.

    Attributes:
        profiles: states that the plant may have, with the shape (cases, fields, nodes).
        values: extreme `Plant.values` for each state, with the shape (cases, values).
    """

    profiles: Array
    values: Array

    def moved(self, source: Grid, target: Grid) -> "Envelope":
        """Return the envelope with its profiles carried from one grid to another."""
        return self._replace(profiles=self.profiles @ grid_change(source, target))


class JaxStepper(Protocol):
    """A pure function that advances a plant by one sample."""

    def __call__(self, profiles: jax.Array, values: Values) -> jax.Array:
        """Return the profiles at the sample's start and after each substep.

        `profiles` has the shape (fields, nodes), and the result (substeps + 1, fields, nodes).
        """


def run_substeps(
    substep: Callable[[Carry], tuple[Carry, jax.Array]], carry: Carry, first: jax.Array, count: int
) -> jax.Array:
    """Run `count` substeps, and return their profiles stacked after the `first` profiles.

    A substep takes what the scheme carries between substeps. It returns the next such carry, and
    its profiles.
    """
    _, later = jax.lax.scan(lambda carry, _: substep(carry), carry, length=count)
    return jnp.concatenate([first[None], later])
