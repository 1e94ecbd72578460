"""What every estimator gives."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

from dpsgym._support.arrays import Array
from dpsgym.tasks.problem import Reading


class Estimate(NamedTuple):
    """The plant now. Profiles are on the grid that the estimator was built for.

    Attributes:
        values: `Plant.values`, as far as they are known or estimated.
        outputs: the measured outputs. A late reading is brought up to the present.
        known_values: `values` with each estimated parameter at its nominal value.
        disturbance: what the model is expected to miss of the profiles in each sample.
        output_offsets: what it is expected to miss of the outputs, at a sample's middle and end.
        steps_left: in the episode, if that is known.
        resting_values: `values` once their drift has died away; by default the nominal ones.
        forecasts: as a `Reading` has them.
    """

    profiles: Array
    values: Array
    outputs: Array
    known_values: Array
    disturbance: Array | None = None
    output_offsets: Array | None = None
    steps_left: int | None = None
    resting_values: Array | None = None
    forecasts: Mapping[str, Array] | None = None


class Estimator(Protocol):
    cost: float  # operations in one update

    def reset(self) -> None: ...

    def update(self, reading: Reading) -> Estimate: ...
