"""What an estimator is, and what it gives."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

from dpsgym._support.arrays import Array
from dpsgym.tasks.problem import Reading


class Estimate(NamedTuple):
    """What an estimator believes of the plant now.

    Attributes:
        profiles: the fields on the grid that the estimator was built for, with the shape
            (fields, nodes).
        values: `Plant.values`, as far as they are known or estimated. Its inputs have their loads.
        outputs: the measured outputs. A late reading is brought up to the present.
        known_values: `values` with each estimated parameter at its nominal value. If none is
            estimated, this is the very same array as `values`.
        disturbance: what the model is expected to miss of the profiles in each sample, in their
            shape.
        output_offsets: what the model is expected to miss of each output.
        loads: what is added to each input, beyond what its actuator's position gives.
        actuator_error: how late or too strong the actuators are, as `severity` measures it.
        steps_left: the samples until the episode ends, if that is known.
        resting_values: `values` once their drift has died away; by default the nominal ones.
        forecasts: by parameter, its values at the coming samples; by default the reading's.
    """

    profiles: Array
    values: Array
    outputs: Array
    known_values: Array
    disturbance: Array | None = None
    output_offsets: Array | None = None
    loads: Array | float = 0.0
    actuator_error: float = 0.0
    steps_left: int | None = None
    resting_values: Array | None = None
    forecasts: Mapping[str, Array] | None = None


class Estimator(Protocol):
    """Anything that turns an episode's readings into estimates.

    Attributes:
        cost: the operations of one update.
    """

    cost: float

    def reset(self) -> None:
        """Forget the episode."""

    def update(self, reading: Reading) -> Estimate:
        """Take in one sample's reading, and return the estimate of the plant now."""
