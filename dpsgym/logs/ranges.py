"""Refusing a column that lies far outside its declared range, as one in another unit does."""

import numpy as np

from dpsgym.logs import outliers
from dpsgym.logs.channels import instrument_names
from dpsgym.logs.log import Log
from dpsgym.model import Plant

# These are distances from a declared range, in widths of that range.
FARTHEST_MEDIAN = 2.0
FARTHEST_VALUE = 20.0


def check_ranges(plant: Plant, log: Log) -> None:
    """Raise a ValueError that names a column which cannot be what the plant declares.

    A reading's lone spikes do not count, since a fit sets those aside.
    """
    declared = {quantity.name: quantity for quantity in (*plant.inputs, *plant.fields)}
    for name, column in log.columns.items():
        if name in plant.parameter_names:
            continue
        is_input = name in plant.input_names
        quantity = declared.get(name if is_input else instrument_names(plant, name)[0])
        if quantity is None:  # An output that is not a point has no range of its own.
            continue
        low, high = quantity.range
        distances = np.maximum(low - column, column - high) / (high - low)
        unit = f" {quantity.unit}" if quantity.unit else ""
        against = f"its declared range of {low:g} to {high:g}{unit}"
        if np.nanmedian(distances) > FARTHEST_MEDIAN:
            raise ValueError(
                f"In {log.name}, {name} is about {np.nanmedian(column):.4g}, far outside "
                f"{against}. Convert the column to the plant's unit, or widen that range."
            )
        is_wild = distances > FARTHEST_VALUE
        if is_wild.any() and not is_input:
            is_wild &= ~outliers.spikes(column)
        if is_wild.any():
            raise ValueError(
                f"In {log.name}, {name} is {column[is_wild][0]:g} at the time "
                f"{log.times[is_wild][0]:g}, far outside {against}. If that stands for no reading, "
                "list it in missing."
            )
