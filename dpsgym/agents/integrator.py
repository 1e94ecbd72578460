"""A policy's integrator, which removes any offset that the network leaves.

Each integrated output has a **trim**, which is added to its setpoint, its preview and its error
before the network sees them. This is the outer loop of a cascade. The network has learned to follow
its setpoints, so that loop has a gain of about 1 on any plant, and needs no model. The network sees
only the trimmed values, and so cannot learn to undo the trim.

With e the true error in half-ranges of the setpoint, each sample does

    trim ← clip(trim + rate × clip(e, ±(LEAST_REACH + |trim|)), ±MOST_TRIM).

The inner clip keeps a brief, large error from winding the trim up, while under a lasting error the
trim grows exponentially. It does not grow while too many inputs are at their bounds. Within those
limits the loop can rest only where e is 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from dpsgym._support.arrays import Integers, Signal

MOST_TRIM = 0.5  # half-ranges of the setpoint
LEAST_REACH = 0.01  # likewise
AT_BOUND = 0.99  # An input counts as being at its bound from this many half-ranges on.


class IntegratorSettings(TypedDict):
    """An integrator, as a policy's file describes it.

    Attributes:
        rate: the fraction of an error that is added to the trim in one sample.
        outputs: the names of the outputs that are integrated.
    """

    rate: float
    outputs: Sequence[str]


@dataclass(frozen=True, eq=False)
class Integrator:
    """The integrator's law, for one layout of the observation. It keeps no state.

    Attributes:
        errors, inputs: where the integrated errors and the inputs are in an observation.
        shifts: what a trim of 1 adds to an observation, with the shape (outputs, entries).
        least_free: the trims may grow while this many inputs are off their bounds.
    """

    rate: float
    errors: Integers
    inputs: Integers
    shifts: Signal
    least_free: int

    @classmethod
    def of(cls, settings: IntegratorSettings, names: Sequence[str]) -> "Integrator":
        """Return the integrator for an observation whose entries have these `names`."""
        outputs = settings["outputs"]
        shifts = np.zeros((len(outputs), len(names)), np.float32)
        for row, output in zip(shifts, outputs, strict=True):
            for index, name in enumerate(names):
                is_previewed = name.startswith(f"preview:{output}[")
                row[index] = is_previewed or name in (f"setpoint:{output}", f"error:{output}")
        inputs = np.flatnonzero([name.startswith("input:") for name in names])
        errors = np.array([names.index(f"error:{output}") for output in outputs], int)
        return cls(settings["rate"], errors, inputs, shifts, min(len(inputs), len(outputs)))

    def advanced(self, trims: Signal, obs: Signal) -> Signal:
        """Return the trims after an observation, as NumPy's arrays or as JAX's.

        The shapes are (..., outputs) and (..., entries).
        """
        xp = trims.__array_namespace__()
        errors = obs.take(self.errors, axis=-1)
        is_free = abs(obs.take(self.inputs, axis=-1)) < AT_BOUND
        may_grow = is_free.sum(axis=-1, keepdims=True) >= self.least_free
        reach = LEAST_REACH + abs(trims)
        steps = self.rate * xp.minimum(xp.maximum(errors, -reach), reach)
        trims = trims + steps * (may_grow | (steps * trims < 0))
        return xp.minimum(xp.maximum(trims, -MOST_TRIM), MOST_TRIM)
