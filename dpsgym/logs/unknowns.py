"""The numbers that a fit looks for: a plant's parameters, and settings of its equipment."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dpsgym._support import checks
from dpsgym._support.arrays import Array, Interval
from dpsgym.logs.channels import instrument_names
from dpsgym.logs.drive import Drive
from dpsgym.logs.equipment import LogEquipment
from dpsgym.logs.log import Key, Log, key_name
from dpsgym.logs.simulation import LogModel
from dpsgym.model import Plant
from dpsgym.model.symbols import Quantity

ACTUATOR_KEYS = "delay", "lag", "gain"
INSTRUMENT_KEYS = "delay", "lag"
LEAST_GAIN = 0.01
# Further first guesses lie within this factor of the declared value, unless both bounds are finite.
GUESS_FACTOR = 8.0
LONGEST_GUESS = 0.2  # of the longest log's duration, for a delay or a lag


class Unknown(NamedTuple):
    """One number to fit.

    Attributes:
        name: a parameter's name, or that of a piece of equipment and its key, as in "u.lag".
        size: its usual size, by which it is scaled.
        guesses: the range in which a fit that starts badly looks further.
    """

    name: str
    declared: float
    size: float
    bounds: Interval
    guesses: Interval

    def guess(self, fractions: Array) -> Array:
        """Return the values that lie these fractions of the way through `guesses`."""
        low, high = self.guesses
        if low * high > 0:
            return low * (high / low) ** fractions
        # A value whose range reaches 0 may be of any order of size, so small ones are favoured.
        return low * (1 - fractions) ** 3 + high * fractions**3


def parameters_named(
    plant: Plant, keys: Sequence[Key] | Key, logs: Sequence[Log]
) -> list[Quantity]:
    """Return the parameters with these keys, once each. None may be a column of a log."""
    names = [checks.choice("parameter", name, plant.parameter_names) for name in _names(keys)]
    for log in logs:
        for name in names:
            if name in log.columns:
                raise ValueError(f"{name} is a column of {log.name}. To find it, leave that out.")
    return [plant.parameters[plant.parameter_names.index(name)] for name in names]


def _names(keys: Sequence[Key] | Key) -> list[str]:
    return list(dict.fromkeys(map(key_name, keys if checks.is_list(keys) else [keys])))


def of_parameter(parameter: Quantity) -> Unknown:
    """Return a parameter as an unknown."""
    value = parameter.value
    size = abs(value) or parameter.spread or 1.0
    low, high = parameter.bounds
    guesses = low, high
    if not (parameter.stated_bounds and math.isfinite(high - low)):
        least, most = np.sort(
            [value / GUESS_FACTOR, value * GUESS_FACTOR] if value else [-size, size]
        )
        guesses = max(least, low), min(most, high)
    return Unknown(parameter.name, value, size, parameter.bounds, guesses)


def unknowns_named(
    plant: Plant, equipment: LogEquipment, keys: Sequence[Key] | Key, drives: Sequence[Drive]
) -> list[Unknown]:
    """Return the unknowns with these keys, once each."""
    logs = [drive.log for drive in drives]
    unknowns = []
    for name in _names(keys):
        if "." in name:
            unknowns.append(_of_setting(plant, equipment, name, drives))
        else:
            unknowns += map(of_parameter, parameters_named(plant, name, logs))
    return unknowns


def _of_setting(
    plant: Plant, equipment: LogEquipment, name: str, drives: Sequence[Drive]
) -> Unknown:
    """Return a setting of an input's actuator, or of the instrument of a compared column."""
    names_by_instrument: dict[str, list[str]] = {}
    for drive in drives:
        for column in drive.log.columns.keys() - set(drive.names):
            names = instrument_names(plant, column)
            names_by_instrument |= {own: names[: place + 1] for place, own in enumerate(names)}
    valid = [f"{own}.{key}" for own in plant.input_names for key in ACTUATOR_KEYS]
    valid += [f"{own}.{key}" for own in sorted(names_by_instrument) for key in INSTRUMENT_KEYS]
    owner, _, key = checks.choice("setting of the equipment", name, valid).rpartition(".")

    if owner in plant.input_names:
        declared = equipment.actuator(owner)[key]
    else:
        declared = equipment.instrument(names_by_instrument[owner])[key]
    if key == "gain":
        return Unknown(
            name, declared, declared, (LEAST_GAIN, math.inf), (declared / 3, 3 * declared)
        )
    gap = min(float(np.median(drive.usual_gaps)) for drive in drives)
    duration = max(drive.usual_gaps.sum() for drive in drives)
    return Unknown(
        name, declared, max(declared, 3 * gap), (0.0, math.inf), (0.0, LONGEST_GUESS * duration)
    )


def model_with(plant: Plant, model: LogModel, values: dict[str, float]) -> LogModel:
    """Return a model with other values for some unknowns, by name."""
    plant_values = model.values.copy()
    equipment = model.equipment
    for name, value in values.items():
        owner, _, key = name.rpartition(".")
        if owner:
            equipment = equipment.with_setting(owner in plant.input_names, owner, key, value)
        else:
            plant_values[plant.value_index(name)] = value
    return LogModel(plant_values, equipment)
