"""What an observation holds, and how it is converted to and from physical units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dpsgym._support.arrays import Array, Signal
from dpsgym.model import Plant
from dpsgym.tasks.disturbances import Forecast

# Every entry of an observation is clipped at plus and minus this value.
CLIP = 10.0


@dataclass(frozen=True)
class ObservationSlices:
    """Where each part lies in an observation. The parts follow each other in this order."""

    points: slice
    parameters: slice
    setpoints: slice
    errors: slice
    inputs: slice
    ages: slice
    preview: slice  # by output, and then by sample
    forecasts: slice  # by parameter, and then by sample


@dataclass(frozen=True)
class Sensors:
    """The layout and the scaling of an observation. `sensor_layout.py` builds it.

    An observation holds the point sensors, the measured parameters, the setpoints, the errors, the
    last inputs, the ages of readings, the preview and the forecasts. An error is the setpoint minus
    the measured output. Each entry is (value - centre) / scale.

    Attributes:
        points: the index of the field and the position of each point sensor.
        parameters: the index in `Plant.values` of each measured parameter.
        measured_outputs: the indices of the outputs that have an error in the observation.
        outputs: how many outputs the plant has.
        is_full: whether `points` are all the nodes of every row of the state.
        names, centres, scales: an item for each entry of the observation.
        ages: the names of the instruments that show the age of their reading.
        preview: how many coming samples of the setpoints are shown.
        forecasts: the forecasts, each of which is of a measured parameter.
    """

    points: tuple[tuple[int, float], ...]
    parameters: tuple[int, ...]
    measured_outputs: tuple[int, ...]
    outputs: int
    is_full: bool
    names: tuple[str, ...]
    centres: tuple[float, ...]
    scales: tuple[float, ...]
    ages: tuple[str, ...] = ()
    preview: int = 0
    forecasts: tuple[Forecast, ...] = ()

    @cached_property
    def parts(self) -> ObservationSlices:
        """Where each part lies in an observation."""
        lengths = {
            "points": len(self.points),
            "parameters": len(self.parameters),
            "setpoints": self.outputs,
            "errors": len(self.measured_outputs),
            "inputs": 0,
            "ages": len(self.ages),
            "preview": self.preview * self.outputs,
            "forecasts": sum(forecast.samples for forecast in self.forecasts),
        }
        lengths["inputs"] = len(self.names) - sum(lengths.values())  # They are all that is left.
        return ObservationSlices(**_consecutive_slices(lengths, start=0))

    @cached_property
    def forecast_parts(self) -> dict[str, slice]:
        """Where each parameter's forecast lies in an observation."""
        lengths = {forecast.name: forecast.samples for forecast in self.forecasts}
        return _consecutive_slices(lengths, start=self.parts.forecasts.start)

    @property
    def ranges(self) -> Array:
        """The width of each instrument's range, which its noise and its bias are fractions of."""
        half_ranges = self.scales[: self.parts.parameters.stop] + self.scales[self.parts.errors]
        return 2 * np.array(half_ranges)

    @cached_property
    def _scaling(self) -> tuple[Array, Array]:
        return np.array(self.centres), np.array(self.scales)

    def single(self, obs: ArrayLike) -> NDArray[np.floating]:
        """Return one observation as an array, and refuse anything of another shape."""
        array = np.asarray(obs)
        if array.shape != (len(self.names),):
            raise ValueError(
                f"An observation here is one vector of {len(self.names)} numbers, not of shape "
                f"{array.shape}. For a batch, use an agent for each copy."
            )
        return array

    def physical(self, obs: ArrayLike) -> Array:
        """Return an observation, or a batch of them, in physical units."""
        centres, scales = self._scaling
        return np.multiply(obs, scales) + centres

    def observation(self, physical: ArrayLike) -> Signal:
        """Return the scaled and clipped observation of values in physical units."""
        centres, scales = self._scaling
        return np.clip(np.subtract(physical, centres) / scales, -CLIP, CLIP).astype(np.float32)

    def output_sensor_index(self, plant: Plant, output: int) -> int | None:
        """Return the index of the point sensor that is also an output's instrument, if any is."""
        place = plant.output_point(output)
        return self.points.index(place) if place in self.points else None


def _consecutive_slices(lengths: dict[str, int], start: int) -> dict[str, slice]:
    slices = {}
    for name, length in lengths.items():
        slices[name] = slice(start, start + length)
        start += length
    return slices


def evenly_spaced(count: int, length: float = 1.0, *, backward: bool = False) -> list[float]:
    """Return `count` evenly spaced positions that include the outlet and leave out the inlet.

    The outlet is at x = length, or at x = 0 if the flow is `backward`.
    """
    first = 0 if backward else 1
    # Rounding must not put the last position past the end.
    return [min(length * k / count, length) for k in range(first, first + count)]
