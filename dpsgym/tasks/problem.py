"""All that an agent may know besides its observations."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dpsgym._support.arrays import Array, Interval, Signal
from dpsgym.model import Plant
from dpsgym.model.objective import Objective, declare_objective
from dpsgym.tasks.equipment import Actuator, Dip, Drift, Instrument
from dpsgym.tasks.sensors import Sensors


class Reading(NamedTuple):
    """An observation in physical units, as `Problem.read` gives it.

    Attributes:
        points: the point sensors.
        values: the last inputs, and then the parameters: as measured, or else nominal.
        setpoints: one for each output.
        errors: of the measured outputs: setpoint less measurement.
        inputs: as they were last applied.
        ages: of the readings of the instruments in `sensors.ages`.
        preview: the setpoints at the coming samples, of shape (samples, outputs).
        forecasts: by parameter, its values at the coming samples.
    """

    points: Array
    values: Array
    setpoints: Array
    errors: Array
    inputs: Array
    ages: Array
    preview: Array
    forecasts: dict[str, Array]


@dataclass(frozen=True)
class Problem:
    """The nominal plant, its sensors and their scaling, the sample time and the scenario's name.

    Attributes:
        name, version: the benchmark's.
        noise: the sensors' standard deviation, as a fraction of their range.
        setpoint_ranges: where each output's setpoints normally lie.
        settling_time: about how long a controlled setpoint change takes.
        loops: for single-loop control, the field and position that each input watches. Empty if
            input k watches output k.
        drift, dips: of the parameters that have them.
        actuators: one for each input.
        instruments: one for each point sensor, measured parameter and measured output, in order.
        move_penalty, constraint_penalty: the weights in the reward. `plant` has the constraints.
        reward_scale: the loss for which the reward is -1.
        starts_at_rest: whether episodes begin at a steady state.
        borrows: the scenarios whose presets and policies serve where this has none.
        weights, zones: of each output. `zones` is empty if there is none.
        prices: of each of `plant.costs`, which are only those that have one.
        usual_inputs: where several inputs would hold the setpoints, those to stay near.
        steps: the length of an episode.
    """

    name: str
    plant: Plant
    sensors: Sensors
    sample_time: float
    scenario: str
    noise: float
    setpoint_ranges: tuple[Interval, ...]
    settling_time: float
    loops: tuple[tuple[int, float], ...]
    version: int = 0
    drift: tuple[Drift, ...] = ()
    actuators: tuple[Actuator, ...] = ()
    instruments: tuple[Instrument, ...] = ()
    move_penalty: float = 0.0
    constraint_penalty: float = 0.0
    reward_scale: float = 1.0
    dips: tuple[Dip, ...] = ()
    starts_at_rest: bool = False
    borrows: tuple[str, ...] = ()
    weights: tuple[float, ...] = ()
    zones: tuple[float, ...] = ()
    prices: tuple[float, ...] = ()
    usual_inputs: tuple[float, ...] = ()
    steps: int = field(default=0, compare=False)  # so that all lengths share what is cached

    @property
    def preview(self) -> float:
        """How far ahead the setpoints are shown."""
        return self.sensors.preview * self.sample_time

    @property
    def is_economic(self) -> bool:
        """Whether more is asked, or less, than to follow every setpoint."""
        return bool(self.prices or self.zones or not all(self.weights))

    @cached_property
    def unit_loss(self) -> float:
        """In unit time, of an error of a half-range in every output; or of half the range of every
        running cost, if that is more."""
        halves = self.sensors.scales[self.sensors.parts.setpoints]
        errors = sum(weight * half**2 for weight, half in zip(self.weights, halves, strict=True))
        costs = sum(p * cost.spread for p, cost in zip(self.prices, self.plant.costs, strict=True))
        return max(errors, costs)

    @property
    def has_ideal_actuators(self) -> bool:
        """Whether each input takes its command at once."""
        return all(actuator == Actuator() for actuator in self.actuators)

    @property
    def has_late_readings(self) -> bool:
        """Whether any instrument has a delay or a period."""
        return any(instrument.is_late for instrument in self.instruments)

    @property
    def aged_instruments(self) -> list[int]:
        """The instrument behind each of the observation's ages."""
        names = [instrument.name if instrument.period else None for instrument in self.instruments]
        return [names.index(name) for name in self.sensors.ages]

    @property
    def env_id(self) -> str:
        return f"dps/{self.name}-v{self.version}"

    @property
    def layout(self) -> tuple[str, tuple[str, ...], float]:
        """What an agent cannot do without: the id, the observation's names and the sample time."""
        return self.env_id, self.sensors.names, self.sample_time

    @cached_property
    def objective(self) -> Objective:
        """The loss, as terms."""
        unit = self.reward_scale / self.sample_time  # the penalties are charged at each step
        penalties = unit * self.move_penalty, unit * self.constraint_penalty
        return declare_objective(self.plant, self.weights, self.zones, self.prices, *penalties)

    @cached_property
    def _nominal(self) -> tuple[Array, Array, Array]:
        low, high = self.plant.bounds
        return self.plant.values(), (low + high) / 2, 2 / (high - low)

    def read(self, obs: ArrayLike) -> Reading:
        """Split an observation into its parts, in physical units."""
        physical = self.sensors.physical(self.sensors.single(obs))
        parts = self.sensors.parts
        inputs = physical[parts.inputs]
        parameters = physical[parts.parameters]
        values = self._nominal[0].copy()
        values[: len(inputs)] = inputs
        if len(parameters):
            values[list(self.sensors.parameters)] = parameters
        preview = physical[parts.preview].reshape(self.sensors.outputs, -1).T
        points = physical[parts.points]
        setpoints = physical[parts.setpoints]
        errors = physical[parts.errors]
        ages = physical[parts.ages]
        forecasts = {name: physical[part] for name, part in self.sensors.forecast_parts.items()}
        return Reading(points, values, setpoints, errors, inputs, ages, preview, forecasts)

    def action(self, inputs: ArrayLike) -> Signal:
        """The action that commands physical `inputs`, clipped to their bounds."""
        _, centres, gains = self._nominal
        return np.minimum(np.maximum(np.subtract(inputs, centres) * gains, -1.0), 1.0).astype(
            np.float32
        )

    def holding(self, obs: ArrayLike, last: Signal) -> Signal:
        """The action that keeps the applied inputs, or the `last` one where they are not known."""
        applied = self.sensors.single(obs)[self.sensors.parts.inputs]
        return np.where(np.isfinite(applied), applied, last).clip(-1, 1).astype(np.float32)
