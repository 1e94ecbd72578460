"""Everything that an agent may know besides its observations."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dpsgym._support.arrays import Array, Interval, Signal
from dpsgym.model import Plant
from dpsgym.model.objective import Objective, declare_objective
from dpsgym.tasks.disturbances import Dip, Drift
from dpsgym.tasks.equipment import Actuator, Instrument
from dpsgym.tasks.scenario import Scenario
from dpsgym.tasks.sensors import Sensors


class Reading(NamedTuple):
    """An observation split into its parts, in physical units, as `Problem.read` gives it.

    Attributes:
        points: the readings of the point sensors.
        values: the last inputs and then the parameters, in the order of `Plant.values`. A
            parameter that is not measured has its nominal value.
        setpoints: the setpoint of each output.
        errors: the setpoint minus the measurement, for each measured output.
        inputs: the inputs as they were last applied.
        ages: the age of the reading of each instrument in `sensors.ages`.
        preview: the setpoints at the coming samples, with the shape (samples, outputs).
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
class Course:
    """The nominal course of the episodes: their start, duration and setpoints, and nothing else."""

    scenario: Scenario = field(compare=False, repr=False)
    text: str  # It stands for the scenario, which cannot be hashed.

    @classmethod
    def of(cls, scenario: Scenario) -> "Course":
        """Return that part of a scenario which an agent may know."""
        known = Scenario(
            scenario.duration,
            scenario.start,
            scenario.setpoints,
            scenario.random_setpoints,
            ramps=scenario.ramps,
        )
        return cls(known, repr(known))


@dataclass(frozen=True)
class Problem:
    """What an agent is told of its task: the nominal plant, the equipment and the objective.

    Attributes:
        name, version: the benchmark's name and version.
        plant: the nominal plant, with the scenario's constraints.
        sensors: what the observation holds, and how it is scaled.
        sample_time: how long each action is held.
        scenario: the scenario's name. In `shift` and `worn` it is "operate".
        noise: the sensors' standard deviation, as a fraction of their range.
        setpoint_ranges: where each output's setpoints normally lie.
        settling_time: about how long a controlled setpoint change takes.
        loops: for single-loop control, the field and position that each input watches. It is
            empty if input k watches output k.
        drift, dips: an entry for each parameter that drifts, or that dips.
        actuators: an entry for each input.
        instruments: an entry for each point sensor, measured parameter and measured output, in
            that order.
        move_penalty, constraint_penalty: the weights of the inputs' moves and of broken
            constraints in the reward.
        reward_scale: the loss for which the reward is -1.
        starts_at_rest: whether episodes begin at a steady state.
        borrows: the scenarios whose presets and policies serve where this scenario has none.
        weights: the weight of each output's squared error.
        zones: the error of each output that is free of charge. It is empty if no output has a zone.
        prices: the price of each of `plant.costs`, which holds only the costs that have a price.
        usual_inputs: the inputs to stay near, where several would hold the setpoints.
        margins: the scale of the errors that an agent should be designed to tolerate.
        relative_sample_time: `sample_time` over the benchmark's own, for which the two penalties
            are stated.
        course: how the episodes go, if they do not start at rest. Agents use it only on a plant
            that has no steady state.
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
    margins: float = 1.0
    relative_sample_time: float = 1.0
    course: Course | None = None
    steps: int = field(default=0, compare=False)  # so that all lengths share what is cached

    @property
    def preview(self) -> float:
        """How far ahead the setpoints are shown, in the plant's time unit."""
        return self.sensors.preview * self.sample_time

    @property
    def is_economic(self) -> bool:
        """Whether the objective has a price, a zone, or an output whose error does not count."""
        return bool(self.prices or self.zones or not all(self.weights))

    @cached_property
    def unit_loss(self) -> float:
        """The loss per unit of time that the reward is scaled by.

        It is the loss of an error of one half-range in every output, or the price of half the range
        of every running cost if that is more.
        """
        half_ranges = self.sensors.scales[self.sensors.parts.setpoints]
        error_loss = sum(
            weight * half_range**2
            for weight, half_range in zip(self.weights, half_ranges, strict=True)
        )
        running_loss = sum(
            price * cost.spread for price, cost in zip(self.prices, self.plant.costs, strict=True)
        )
        return max(error_loss, running_loss)

    @property
    def has_ideal_actuators(self) -> bool:
        """Whether each input takes its command at once."""
        return all(actuator.is_instant for actuator in self.actuators)

    @property
    def has_late_readings(self) -> bool:
        """Whether any instrument has a delay, a period or a lag."""
        return any(instrument.is_late for instrument in self.instruments)

    @property
    def aged_instruments(self) -> list[int]:
        """The index in `instruments` of the instrument behind each of the observation's ages."""
        names = [instrument.name if instrument.period else None for instrument in self.instruments]
        return [names.index(name) for name in self.sensors.ages]

    @property
    def env_id(self) -> str:
        """The id that `gym.make` takes."""
        return f"dps/{self.name}-v{self.version}"

    @property
    def layout(self) -> tuple[str, tuple[str, ...], float]:
        """The id, the observation's names and the sample time, which a trained agent must match."""
        return self.env_id, self.sensors.names, self.sample_time

    @cached_property
    def objective(self) -> Objective:
        """The loss per unit of time, as a sum of terms."""
        # The two penalties are in units of reward per step of the benchmark's own sample time, and
        # the objective is in loss per time. At half that sample time, a ramp of an input is made
        # of twice as many moves, each with a quarter of the square, and a broken constraint lasts
        # for twice as many steps. Neither may change what it costs.
        unit = self.reward_scale / self.sample_time
        move_weight = unit * self.move_penalty / self.relative_sample_time
        excess_price = unit * self.constraint_penalty * self.relative_sample_time
        return declare_objective(
            self.plant, self.weights, self.zones, self.prices, move_weight, excess_price
        )

    @cached_property
    def _nominal_values(self) -> Array:
        return self.plant.values()

    @cached_property
    def _action_scaling(self) -> tuple[Array, Array]:
        """The centres and the gains in action = (input - centre) * gain."""
        low, high = self.plant.bounds
        return (low + high) / 2, 2 / (high - low)

    def read(self, obs: ArrayLike) -> Reading:
        """Split an observation into its parts, in physical units."""
        sensors = self.sensors
        parts = sensors.parts
        physical = sensors.physical(sensors.single(obs))

        inputs = physical[parts.inputs]
        values = self._nominal_values.copy()
        values[: len(inputs)] = inputs
        if sensors.parameters:
            values[list(sensors.parameters)] = physical[parts.parameters]

        points = physical[parts.points]
        setpoints = physical[parts.setpoints]
        errors = physical[parts.errors]
        ages = physical[parts.ages]
        preview = physical[parts.preview].reshape(sensors.outputs, -1).T
        forecasts = {name: physical[part] for name, part in sensors.forecast_parts.items()}
        return Reading(points, values, setpoints, errors, inputs, ages, preview, forecasts)

    def action(self, inputs: ArrayLike) -> Signal:
        """Return the action that commands physical `inputs`, clipped to their bounds."""
        centres, gains = self._action_scaling
        scaled = np.subtract(inputs, centres) * gains
        # On so short a vector, this is quicker than np.clip.
        return np.minimum(np.maximum(scaled, -1.0), 1.0).astype(np.float32)

    def holding(self, obs: ArrayLike, last: Signal) -> Signal:
        """Return the action that keeps the applied inputs, or `last` where they are not known."""
        applied = self.sensors.single(obs)[self.sensors.parts.inputs]
        return np.where(np.isfinite(applied), applied, last).clip(-1, 1).astype(np.float32)
