"""The actuators and instruments between a plant and its log.

They have the equations that they have in an environment, but on the solver's own short steps, since
a log's times may be uneven. A setting that is a range counts by its middle.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dpsgym._support.arrays import Array, Interval
from dpsgym.model import Plant
from dpsgym.tasks import Benchmark
from dpsgym.tasks.equipment import lag_share
from dpsgym.tasks.equipment_keywords import ByName, merge_settings, size_range, whole_samples

# The settings that a log's model heeds, each with the value at which it has no effect.
IDEAL_ACTUATOR = {
    "delay": 0.0,
    "stiction": 0.0,
    "lag": 0.0,
    "rate": math.inf,
    "curve": 0.0,
    "gain": 1.0,
}
IDEAL_INSTRUMENT = {"delay": 0.0, "lag": 0.0, "period": 0.0}


@dataclass(frozen=True, eq=False)
class LogEquipment:
    """The settings by name, as in the keywords `actuators` and `instruments` of `gym.make`."""

    actuators: ByName
    instruments: ByName

    @classmethod
    def of(
        cls, declaration: Plant | Benchmark, actuators: object, instruments: object
    ) -> "LogEquipment":
        """Return a declaration's equipment, with a user's keywords laid over it.

        A benchmark that states no actuators gets typical ones in `operate`. They are no facts about
        the real plant, and so are left out here.
        """
        plant = declaration if isinstance(declaration, Plant) else declaration.plant
        own_actuators: ByName = {}
        own_instruments: ByName = {}
        if isinstance(declaration, Benchmark):
            own_actuators = declaration.operate.get("actuators", {})
            own_instruments = _instruments_of(declaration)
        readable = [*plant.output_names, *plant.field_names, *plant.parameter_names]
        return cls(
            merge_settings("actuators", own_actuators, actuators, plant.input_names),
            merge_settings("instruments", own_instruments, instruments, readable),
        )

    def actuator(self, name: str) -> dict[str, float]:
        """Return every setting of one input's actuator."""
        return _settings(IDEAL_ACTUATOR, self.actuators, [name])

    def instrument(self, names: Sequence[str]) -> dict[str, float]:
        """Return every setting of an instrument. A later name overrides an earlier one."""
        return _settings(IDEAL_INSTRUMENT, self.instruments, names)

    def with_setting(self, is_actuator: bool, name: str, key: str, value: float) -> "LogEquipment":
        """Return the equipment with another value for one setting."""
        part = "actuators" if is_actuator else "instruments"
        by_name = getattr(self, part)
        return replace(self, **{part: {**by_name, name: {**by_name.get(name, {}), key: value}}})


def _instruments_of(benchmark: Benchmark) -> ByName:
    """Return the instruments of `operate`. Its rule for analysers is rounded as an episode's is."""
    instruments = benchmark.scenarios["operate"].instruments
    if "instruments" in benchmark.operate:
        return instruments
    sample_time = benchmark.sample_time
    return {
        name: {
            key: sample_time * whole_samples(key, value, sample_time)
            if key in ("delay", "period")
            else value
            for key, value in settings.items()
        }
        for name, settings in instruments.items()
    }


def _settings(ideal: dict[str, float], by_name: ByName, names: Sequence[str]) -> dict[str, float]:
    settings = dict(ideal)
    for name in names:
        for key, value in by_name.get(name, {}).items():
            if key in ideal:
                least = -1.0 if key == "curve" else 0.0
                settings[key] = sum(size_range(f"The {key} of {name}", value, least=least)) / 2
    return settings


def lagged(values: Array, lag: float, step_time: float, first_output: float) -> Array:
    """Return the output of a continuous first-order lag, for inputs that are one step apart.

    With a = exp(-step / lag) and b = (1 - a) lag / step, it is

        y(n) = a y(n - 1) + (1 - b) u(n) + (b - a) u(n - 1).

    That is exact for samples of an input that is straight between them, and also for the means over
    each step of an input that is held through it.
    """
    if not lag:
        return values
    import scipy.signal  # which is slow to import

    a = math.exp(-step_time / lag)
    b = (1 - a) * lag / step_time
    response = scipy.signal.lfilter([1 - b, b - a], [1, -a], values - values[0])
    return values[0] + response + (first_output - values[0]) * a ** np.arange(len(values))


def actuated(
    commands: Array, start: float, actuator: dict[str, float], step_time: float, bounds: Interval
) -> Array:
    """Return what the plant gets in each step, from an actuator that is at rest at `start`.

    The `commands` have already been delayed.
    """
    stiction = actuator["stiction"]
    if stiction:

        def stuck(held: float, command: float) -> float:
            return command if abs(command - held) >= stiction else held

        commands = np.array(list(itertools.accumulate(commands.tolist(), stuck, initial=start))[1:])

    positions = lagged(np.append(start, commands), actuator["lag"], step_time, start)[1:]
    largest_move = actuator["rate"] * step_time
    if np.abs(np.diff(positions, prepend=start)).max() > largest_move:
        share = lag_share(actuator["lag"], step_time)

        def moved(position: float, command: float) -> float:
            return position + min(max(share * (command - position), -largest_move), largest_move)

        positions = np.array(
            list(itertools.accumulate(commands.tolist(), moved, initial=start))[1:]
        )

    if actuator["gain"] == 1 and not actuator["curve"]:
        return positions
    low, high = bounds
    bend = (positions - start) * (positions + start - low - high) / (high - low)
    inputs = start + actuator["gain"] * (positions + actuator["curve"] * bend - start)
    return np.clip(inputs, np.minimum(low, positions), np.maximum(high, positions))
