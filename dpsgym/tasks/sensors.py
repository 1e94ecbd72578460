"""What an observation holds, and the way between it and physical units."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dpsgym._support import checks
from dpsgym._support.arrays import Array, Interval, Signal
from dpsgym.discretise.schemes import default_grid
from dpsgym.model import Plant
from dpsgym.tasks.equipment import Forecast, Instrument

CLIP = 10.0
MAX_SENSORS = 4096


@dataclass(frozen=True)
class ObservationSlices:
    """The parts of an observation, in order."""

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
    """The observation is: point sensors, measured parameters, setpoints, errors, last inputs, the
    ages of readings, the preview, and the forecasts.

    An error is the setpoint less the measured output. Each entry is (value - centre) / scale.
    """

    points: tuple[tuple[int, float], ...]  # field and position
    parameters: tuple[int, ...]  # as indices into `Plant.values`
    measured_outputs: tuple[int, ...]
    outputs: int
    is_full: bool  # whether `points` are all the nodes of every row of the state
    names: tuple[str, ...]
    centres: tuple[float, ...]
    scales: tuple[float, ...]
    ages: tuple[str, ...] = ()  # the instruments that show theirs
    preview: int = 0  # samples
    forecasts: tuple[Forecast, ...] = ()  # each is of a measured parameter

    @cached_property
    def parts(self) -> ObservationSlices:
        """Where each part lies in an observation."""
        counts = [len(self.points), len(self.parameters), self.outputs, len(self.measured_outputs)]
        later = [
            len(self.ages),
            self.preview * self.outputs,
            sum(f.samples for f in self.forecasts),
        ]
        inputs = len(self.names) - sum(counts) - sum(later)
        edges = itertools.accumulate([*counts, inputs, *later], initial=0)
        return ObservationSlices(*itertools.starmap(slice, itertools.pairwise(edges)))

    @cached_property
    def forecast_parts(self) -> dict[str, slice]:
        """Where each parameter's forecast lies in an observation."""
        counts = [forecast.samples for forecast in self.forecasts]
        edges = itertools.pairwise(itertools.accumulate(counts, initial=self.parts.forecasts.start))
        return {f.name: slice(*ends) for f, ends in zip(self.forecasts, edges, strict=True)}

    @property
    def ranges(self) -> Array:
        """Of each instrument: what its noise and its bias are fractions of."""
        return 2 * np.array(
            self.scales[: self.parts.parameters.stop] + self.scales[self.parts.errors]
        )

    @cached_property
    def _scaling(self) -> tuple[Array, Array]:
        return np.array(self.centres), np.array(self.scales)

    def single(self, obs: ArrayLike) -> NDArray[np.floating]:
        """One observation, which is refused if it has another shape."""
        array = np.asarray(obs)
        if array.shape != (len(self.names),):
            raise ValueError(
                f"An observation here is one vector of {len(self.names)} numbers, not of shape "
                f"{array.shape}. For a batch, use an agent for each copy."
            )
        return array

    def physical(self, obs: ArrayLike) -> Array:
        """An observation, or a batch of them, in physical units."""
        centres, scales = self._scaling
        return np.multiply(obs, scales) + centres

    def observation(self, physical: ArrayLike) -> Signal:
        """The inverse of `physical`."""
        centres, scales = self._scaling
        return np.clip(np.subtract(physical, centres) / scales, -CLIP, CLIP).astype(np.float32)

    def output_sensor_index(self, plant: Plant, output: int) -> int | None:
        """The point sensor that is the same instrument as an output's, if there is one."""
        place = plant.output_point(output)
        return self.points.index(place) if place in self.points else None


def evenly_spaced(count: int, length: float = 1.0, *, backward: bool = False) -> list[float]:
    """`count` positions that end at the outlet: x = length, or x = 0 if the flow is `backward`."""
    return [min(length * (k + (not backward)) / count, length) for k in range(count)]


def _points(plant: Plant, wanted: Mapping[str, object]) -> list[tuple[int, float]]:
    points: list[tuple[int, float]] = []
    for name, positions in wanted.items():
        if plant.fields[plant.field_names.index(name)].is_lumped:
            if not isinstance(positions, bool):
                raise ValueError(f"In sensors, {name} takes True or False: it has no position.")
            positions = [0.0] * positions
        if not checks.is_list(positions):
            raise ValueError(
                f"The sensors of {name} must be a list of positions, not {positions!r}."
            )
        if len(points) + len(positions) > MAX_SENSORS:
            raise ValueError(f"There are more sensors than the limit of {MAX_SENSORS:,}.")
        places = [
            checks.number(f"A sensor's position on {name}", p, 0, plant.length) for p in positions
        ]
        if len(set(places)) < len(places):
            raise ValueError(f"Two sensors of {name} share a position. Give each once.")
        points += [(plant.field_names.index(name), place) for place in places]
    # By field, so that the layout does not depend on the order of a dict that went through JSON.
    return sorted(points, key=lambda point: point[0])


def lay_out(
    plant: Plant,
    wanted: object,
    measured_parameters: Sequence[str],
    setpoint_ranges: Sequence[Interval],
    unmeasured_outputs: Sequence[str],
    forecasts: Sequence[Forecast],
) -> Sensors:
    """`wanted` is "full", or positions by field. Any other name with True measures it, and so
    does a forecast."""
    is_full = isinstance(wanted, str)
    if is_full:
        checks.choice("sensors", wanted, ["full"])
        nodes = default_grid(plant).nodes.round(12 - min(0, round(math.log10(plant.length))))
        wanted = {f.name: f.is_lumped or nodes.clip(0, plant.length) for f in plant.fields}
    names = plant.field_names + plant.parameter_names
    named = checks.by_name("sensor", wanted, names, '{"T": [0.5, 1.0]} or "full"')
    gauges: dict[str, object] = dict.fromkeys(measured_parameters, True)
    gauges |= {name: named.pop(name) for name in plant.parameter_names if name in named}
    if not all(isinstance(flag, bool) for flag in gauges.values()):
        raise ValueError("In sensors, a parameter takes True or False: it has no position.")
    gauges |= {forecast.name: True for forecast in forecasts}
    points = _points(plant, named)
    parameters = [entry for entry in plant.parameters if gauges.get(entry.name)]
    measured = [k for k, name in enumerate(plant.output_names) if name not in unmeasured_outputs]
    middles = np.mean(setpoint_ranges, axis=1)
    spreads = np.ptp(setpoint_ranges, axis=1) / 2
    fields = plant.fields
    outputs = plant.output_names
    entries = [
        (
            fields[k].name if fields[k].is_lumped else f"{fields[k].name}({at:.6g})",
            fields[k].value,
            fields[k].spread,
        )
        for k, at in points
    ]
    entries += [(p.name, p.value, max(p.spread, abs(p.value) / 10) or 1.0) for p in parameters]
    entries += [(f"setpoint:{name}", middles[k], spreads[k]) for k, name in enumerate(outputs)]
    entries += [(f"error:{outputs[k]}", 0.0, spreads[k]) for k in measured]
    entries += [(f"input:{entry.name}", entry.value, entry.spread) for entry in plant.inputs]
    labels, centres, scales = zip(*entries, strict=True)
    return Sensors(
        points=tuple(points),
        parameters=tuple(plant.value_index(entry.name) for entry in parameters),
        measured_outputs=tuple(measured),
        outputs=len(outputs),
        is_full=is_full and not any(field.is_lumped for field in fields),
        names=labels,
        centres=tuple(map(float, centres)),
        scales=tuple(map(float, scales)),
    )


def instrument_names(plant: Plant, sensors: Sensors) -> list[list[str]]:
    """What each point sensor, measured parameter and measured output is known by in the keyword
    `instruments`. A point sensor at an output's place is one instrument with it."""
    points = [[plant.field_names[field]] for field, _ in sensors.points]
    outputs = []
    for output in sensors.measured_outputs:
        index = sensors.output_sensor_index(plant, output)
        outputs.append([] if index is None else points[index])
        outputs[-1].append(plant.output_names[output])
    values = plant.input_names + plant.parameter_names
    return [*points, *([values[index]] for index in sensors.parameters), *outputs]


def extended(
    sensors: Sensors,
    instruments: Sequence[Instrument],
    preview: int,
    forecasts: tuple[Forecast, ...],
    sample_time: float,
) -> Sensors:
    """With an age for each instrument that has a period, `preview` samples of the setpoints, and
    the forecasts."""
    halves = {i.name: (i.delay + i.period) * sample_time / 2 for i in instruments if i.period}
    entries = list(zip(sensors.names, sensors.centres, sensors.scales, strict=True))
    setpoints = entries[sensors.parts.setpoints]
    measured = {entry[0]: entry[1:] for entry in entries[sensors.parts.parameters]}
    entries += [(f"age:{name}", half, half) for name, half in halves.items()]
    entries += [
        (f"preview:{name.removeprefix('setpoint:')}[{k}]", centre, scale)
        for name, centre, scale in setpoints
        for k in range(1, preview + 1)
    ]
    entries += [
        (f"forecast:{forecast.name}[{k}]", *measured[forecast.name])
        for forecast in forecasts
        for k in range(1, forecast.samples + 1)
    ]
    names, centres, scales = zip(*entries, strict=True)
    laid_out = replace(sensors, names=names, centres=centres, scales=scales)
    return replace(laid_out, ages=tuple(halves), preview=preview, forecasts=forecasts)
